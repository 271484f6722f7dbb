"""Reading a compression from its Zarr group."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from csistore.channel import Bases, Link, Network, Sampling, Shape
from csistore.channel.averaging import Averaging
from csistore.channel.linalg import Array
from csistore.errors import FormatVersionError
from csistore.formats.answers import Piece, zipped_files
from csistore.store.arrays import CheckedStore, RowReader
from csistore.store.layout import FORMAT_VERSION, RAGGED, Layout, link_checksum, unpack, unzigzag
from csistore.store.objects import Objects, damaged
from csistore.tucker.quantisation.integers import basis_from

SERIES_ATTRIBUTES = "segment_length", "has_delays", "has_dopplers"

_RAGGED_NAMES = [ragged.name for ragged in RAGGED]


class Compressed(Network):
    """A compression's links, read on demand. `files` maps each of its files to a checksum.

    `errors` are those of each link's worst segment.
    """

    def __init__(
        self, objects: Objects, prefix: str, files: Mapping[str, int], segment: int = 0
    ) -> None:
        self.objects, self.prefix, self.files, self._segment = objects, prefix, files, segment
        self._store = CheckedStore(objects, prefix, files)
        group = zarr.open_group(self._store, mode="r", zarr_format=3, use_consolidated=False)
        attributes: dict[str, Any] = dict(group.attrs)
        check_version(attributes["csistore_format"], prefix)
        self.shape = Shape(**attributes["shape"])
        coordinates = (self._whole(x) if self._has(x) else None for x in ("frequencies", "times"))
        series = {name: attributes[name] for name in SERIES_ATTRIBUTES if name in attributes}
        self.sampling = Sampling(next(coordinates), next(coordinates), **series)
        averaged = attributes.get("averaging", {})
        self.averaging = Averaging(*(averaged.get(name, 0.0) for name in Averaging._fields))
        self.serving = self._whole("serving").astype(np.int64)
        self.errors = (
            self._whole("link_error").reshape(len(self.serving), -1, self.shape.stations).max(1)
        )
        self._checksums = self._whole("link_crc32c")
        absent = np.zeros(self._checksums.shape, np.int32)
        tables = [self._whole(name) if self._has(name) else absent for name in Layout._fields]
        self._layouts = np.stack(tables, -1)  # (user, column, field)
        self._arrays = {r.name: self._store.array(r.name) for r in RAGGED if self._has(r.name)}
        self._antennas = (
            None if self._has("rx_basis") or self._has("rx_basis_codes") else self.shape
        )
        # Filled as they are needed, and shared with the other segments.
        self._spans, self._sizes, self._bases = dict[int, Array](), dict[int, int](), list[Bases]()
        largest = Layout(*self._layouts.max((0, 1)).tolist())
        self._ranks = self.shape[2:4] if self._antennas else (largest.rx_rank, largest.tx_rank)

    def __reduce__(self) -> tuple[Any, ...]:
        return Compressed, (self.objects, self.prefix, self.files, self._segment)

    def segment(self, number: int) -> "Compressed":
        part = object.__new__(Compressed)
        vars(part).update(vars(self), _segment=number)
        return part

    @property
    def bases(self) -> Bases | None:
        if self._antennas:
            return None
        if not self._bases:
            self._bases.append(Bases(self._basis("rx_basis"), self._basis("tx_basis")))
        return self._bases[0]

    @property
    def ranks(self) -> tuple[int, int]:
        return self._ranks

    @property
    def nbytes(self) -> int:
        """The memory that the links of this segment take when decoded."""
        if self._segment not in self._sizes:
            own = self._layouts[:, self._column(0) : self._column(self.shape.stations)]
            layouts = [Layout(*x) for x in own.reshape(-1, own.shape[2]).tolist()]
            _, _, rx, tx, _ = self.shape
            bases = sum(rx * x.rx_rank + tx * x.tx_rank for x in layouts if not x.rx_ports)
            size = sum(x.decoded_bytes for x in layouts) + 8 * bases * bool(self._antennas)
            self._sizes[self._segment] = size
        return self._sizes[self._segment]

    def link(self, user: int, station: int) -> Link:
        return self._read(user, station, self._readers(station))

    def column(self, users: Array, station: int) -> Iterator[tuple[int, Link]]:
        readers = self._readers(station)
        for user in sorted(users.tolist()):
            yield user, self._read(user, station, readers)

    def link_bytes(self, station: int) -> Array:
        """About how many bytes each of the station's links takes in this segment.

        Links share chunks, so the size of a row is shared out by the bits of each link's items.
        """
        sizes, users = np.zeros(self.shape.users), range(self.shape.users)
        for name, reader in self._readers(station).items():
            edges = self._offsets(station)[:, _RAGGED_NAMES.index(name)]
            bits = np.diff(edges).astype(float)
            if name == "codes":
                bits = np.array(
                    [np.log2(1.1 + 4.0 * reader.read(*edges[u : u + 2])).sum() for u in users]
                )
            stored = self.objects.sizes(f"{self.prefix}{name}/c/{self._column(station)}/")
            sizes += sum(stored.values()) * bits / (bits.sum() or 1)
        return sizes

    def _column(self, station: int) -> int:
        return self._segment * self.shape.stations + station

    def _offsets(self, station: int) -> Array:
        """(user + 1, ragged array): a link spans from its user's entry to the next one's."""
        if (column := self._column(station)) not in self._spans:
            lengths = [
                Layout(*x).lengths(self._antennas) for x in self._layouts[:, column].tolist()
            ]
            self._spans[column] = np.pad(np.cumsum(lengths, 0), [(1, 0), (0, 0)])
        return self._spans[column]

    def _readers(self, station: int) -> dict[str, RowReader]:
        column = self._column(station)
        return {
            ragged.name: RowReader(self._arrays[ragged.name], ragged, self.prefix, column)
            for ragged in RAGGED
            if ragged.name in self._arrays
        }

    def _read(self, user: int, station: int, readers: Mapping[str, RowReader]) -> Link:
        spans = zip(RAGGED, self._offsets(station)[user : user + 2].T.tolist(), strict=True)
        rows = {
            r.name: readers[r.name].read(start, stop) if stop > start else np.empty(0, r.dtype)
            for r, (start, stop) in spans
        }
        if link_checksum(rows) != self._checksums[user, self._column(station)]:
            self._blame(station)
        layout = Layout(*self._layouts[user, self._column(station)].tolist())
        link = unpack(layout, self.shape, bool(self._antennas), rows)
        if layout.rx_ports and self.bases:
            return replace(link, core=link.core.project(*self.bases.of(user, station)))
        return link

    def _blame(self, station: int) -> None:
        for name, crc in self.files.items():
            if f"/c/{self._column(station)}/" in name:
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
