"""Taking links out of their blocks, because an upload replaces them. No file is rewritten."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from csistore.channel.linalg import Array
from csistore.errors import ConflictError, DamagedError
from csistore.store.block_files import block_key, read_block
from csistore.store.catalogue import block_rows, garbage
from csistore.store.catalogue.block_records import BlockRow, packed
from csistore.store.catalogue.records import LINK_MAXIMA, Dataset
from csistore.store.store import Store


class Region(NamedTuple):
    """The links that an upload brings, and their snapshots."""

    users: range
    stations: range
    snapshots: range


class Replacement:
    """Made before the upload's transaction, so that files are read while nothing is locked."""

    def __init__(self, store: Store, dataset: Dataset, region: Region) -> None:
        self._objects, self._dataset, self._region = store.objects, dataset, region
        self._figures: dict[str | None, Array] = {}  # by file
        if any(getattr(dataset, name) for name in LINK_MAXIMA):
            with store.database.reading() as connection:
                found = block_rows.overlapping(connection, dataset.id, *region)
            for row in found:
                self._remainder(row)

    def apply(self, connection: sa.Connection) -> list[BlockRow]:
        """Take the links out, and give the blocks that held any, as they were.

        The data set must be locked. A file is discarded with the last of its links.
        """
        id, changed, emptied = self._dataset.id, [], []
        for row in block_rows.overlapping(connection, id, *self._region):
            if (remainder := self._remainder(row)) == row:
                continue
            changed.append(row)
            if remainder is None:
                emptied.append(row)
            else:
                block_rows.update(connection, id, row, remainder)
            if row.file and not (remainder and remainder.file):
                garbage.discard(connection, block_key(id, row))
        block_rows.delete(connection, id, emptied)
        return changed

    def _remainder(self, row: BlockRow) -> BlockRow | None:
        """The row without the links of the region, or None if that leaves none."""
        users, _, snapshots = self._region
        is_current = row.is_current
        inside = is_current[max(users.start - row.user, 0) : users.stop - row.user]
        if not inside.any():
            return row
        if row.span.start < snapshots.start or row.span.stop > snapshots.stop:
            which = "this link" if len(users) * len(self._region.stations) == 1 else "these links"
            raise ConflictError(
                f"Snapshots {row.span.start} to {row.span[-1]} of {which} came together, "
                "and can only be replaced together."
            )
        inside[:] = False
        if not is_current.any():
            return None
        if not (is_kept := is_current[row.is_in_file]).any():  # only silent links are left
            return BlockRow(*row[:6], replaced=packed(~is_current))
        return self._with_maxima_of(row._replace(replaced=packed(~is_current)), is_kept)

    def _with_maxima_of(self, row: BlockRow, is_kept: Array) -> BlockRow:
        """`is_kept` is (link in the file,). If that is damaged, the old maxima stay as bounds."""
        if row.file not in self._figures and any(getattr(row, name) for name in LINK_MAXIMA):
            with suppress(DamagedError):
                self._figures[row.file] = self._read_figures(row)
        if (figures := self._figures.get(row.file)) is None:
            return row
        for name, of_link in zip(LINK_MAXIMA, figures, strict=True):
            if (largest := float(of_link[is_kept].max())) < of_link.max():
                row = row._replace(**{name: largest})  # type: ignore[arg-type]
        return row

    def _read_figures(self, row: BlockRow) -> Array:
        """Each of the `LINK_MAXIMA` for each link in the block's file, as (figure, link)."""
        links, averaging = read_block(self._objects, self._dataset.id, row, self._dataset.shape)
        fastest, rest = np.zeros(row.users), links.rest
        parts = [(x.users, x.dopplers) for x in links.rays if x.dopplers is not None]
        parts += [(rest.users.repeat(rest.sizes.lengths()["dopplers"]), rest.arrays["dopplers"])]
        for users, dopplers in parts:
            np.maximum.at(fastest, users - row.user, np.abs(dopplers))
        return np.vstack([fastest[row.is_in_file], averaging.T])
