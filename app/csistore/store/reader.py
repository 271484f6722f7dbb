"""Reading a compression from its Zarr group."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from csistore.channel import Bases, Link, Network, Shape
from csistore.channel.linalg import Array
from csistore.errors import FormatVersionError
from csistore.formats.answers import Piece, zipped_files
from csistore.store.arrays import CheckedStore, RowReader
from csistore.store.layout import FORMAT_VERSION, RAGGED, Layout, link_checksum, unpack, unzigzag
from csistore.store.objects import Objects, damaged
from csistore.tucker.coding.integers import basis_from


class Compressed(Network):
    """A compression's links, read on demand. `files` maps each of its files to a checksum."""

    def __init__(self, objects: Objects, prefix: str, files: Mapping[str, int]) -> None:
        self.objects, self.prefix, self.files = objects, prefix, files
        self._store = CheckedStore(objects, prefix, files)
        group = zarr.open_group(self._store, mode="r", zarr_format=3, use_consolidated=False)
        attributes: dict[str, Any] = dict(group.attrs)
        check_version(attributes["csistore_format"], prefix)
        self.shape = Shape(**attributes["shape"])
        self.serving = self._whole("serving").astype(np.int64)
        self.errors, self._checksums = self._whole("link_error"), self._whole("link_crc32c")
        self._layouts = np.stack([self._whole(name) for name in Layout._fields], -1)
        self._arrays = {r.name: self._store.array(r.name) for r in RAGGED if self._has(r.name)}
        self._antennas = (
            None if self._has("rx_basis") or self._has("rx_basis_codes") else self.shape
        )
        lengths = [
            [Layout(*x).lengths(self._antennas) for x in row] for row in self._layouts.tolist()
        ]
        # (user + 1, station, ragged array): a link spans from its user's entry to the next one's
        self._offsets = np.pad(np.cumsum(lengths, 0), [(1, 0), (0, 0), (0, 0)])

    def __reduce__(self) -> tuple[Any, ...]:
        return Compressed, (self.objects, self.prefix, self.files)

    @cached_property
    def bases(self) -> Bases | None:
        if self._antennas:
            return None
        return Bases(self._basis("rx_basis"), self._basis("tx_basis"))

    @cached_property
    def ranks(self) -> tuple[int, int]:
        if self._antennas:
            return self.shape.rx, self.shape.tx
        layouts = Layout(*self._layouts.max((0, 1)).tolist())
        return layouts.rx_rank, layouts.tx_rank

    @property
    def nbytes(self) -> int:
        """The memory that the links take when decoded."""
        items = dict(zip((r.name for r in RAGGED), self._offsets[-1].sum(0).tolist(), strict=True))
        return int(24 * items["paths"] + 8 * items["values"] + 4 * items["codes"])

    def link(self, user: int, station: int) -> Link:
        return self._read(user, station, self._readers(station))

    def column(self, users: Array, station: int) -> Iterator[tuple[int, Link]]:
        readers = self._readers(station)
        for user in sorted(users.tolist()):
            yield user, self._read(user, station, readers)

    def link_bytes(self, station: int) -> Array:
        """About how many bytes each of the station's links takes.

        Links share chunks, so the size of a row is shared out by the bits of each link's items.
        """
        sizes, users = np.zeros(self.shape.users), range(self.shape.users)
        for name, reader in self._readers(station).items():
            edges = self._offsets[:, station, [ragged.name for ragged in RAGGED].index(name)]
            bits = np.diff(edges).astype(float)
            if name == "codes":
                bits = np.array(
                    [np.log2(1.1 + 4.0 * reader.read(*edges[u : u + 2])).sum() for u in users]
                )
            stored = sum(self.objects.sizes(f"{self.prefix}{name}/c/{station}/").values())
            sizes += stored * bits / (bits.sum() or 1)
        return sizes

    def _readers(self, station: int) -> dict[str, RowReader]:
        return {
            ragged.name: RowReader(self._arrays[ragged.name], ragged, self.prefix, station)
            for ragged in RAGGED
            if ragged.name in self._arrays
        }

    def _read(self, user: int, station: int, readers: Mapping[str, RowReader]) -> Link:
        spans = dict(zip(RAGGED, self._offsets[user : user + 2, station].T.tolist(), strict=True))
        rows = {
            r.name: readers[r.name].read(start, stop) if stop > start else np.empty(0, r.dtype)
            for r, (start, stop) in spans.items()
        }
        if link_checksum(rows) != self._checksums[user, station]:
            self._blame(station)
        return unpack(Layout(*self._layouts[user, station].tolist()), self._antennas, rows)

    def _blame(self, station: int) -> None:
        for name, crc in self.files.items():
            if f"/c/{station}/" in name:
                self.objects.read(self.prefix + name, crc)
        raise damaged(self.prefix, f"holds a link of station {station} that fails its checksum")

    def _basis(self, name: str) -> Array:
        if self._has(name):
            return self._whole(name)
        return np.stack([basis_from(codes.T) for codes in unzigzag(self._whole(f"{name}_codes"))])

    def _has(self, name: str) -> bool:
        return f"{name}/zarr.json" in self.files

    def _whole(self, name: str) -> Array:
        return np.asarray(self._store.array(name)[...])


def check_version(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise FormatVersionError(
            f"{what} has format version {version}, and this csistore reads up to "
            f"{FORMAT_VERSION}. Upgrade csistore."
        )


def archive(objects: Objects, prefix: str, files: Mapping[str, int]) -> Iterator[Piece]:
    """The group as a zip. Files are checked first, while an error can still be an answer."""
    for name, crc in files.items():
        objects.read(prefix + name, crc)
    return zipped_files((name, objects.read(prefix + name, crc)) for name, crc in files.items())
