"""Reading a compression from its Zarr group, a block of links at a time."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import zarr

from csistore.channel import Bases, Link, Network, Sampling, Shape
from csistore.channel.averaging import Averaging
from csistore.channel.blocks import BLOCK_BYTES, LinkBlock
from csistore.channel.linalg import Array
from csistore.errors import FormatVersionError
from csistore.store.arrays import CheckedStore, RowReader, WholeShardReader
from csistore.store.layout import FORMAT_VERSION, OPTIONAL_TABLES, RAGGED, link_checksums
from csistore.store.objects import Objects, damaged
from csistore.tucker.packing.layout import Antennas, Layout, PackedLinks, starts_of, unzigzag
from csistore.tucker.packing.unpack import unpack
from csistore.tucker.quantisation.integers import basis_from

SERIES_ATTRIBUTES = "segment_length", "has_delays", "has_dopplers"

_INDEX_BYTES = 200  # the sizes and offsets of a link in a block
_READ_WHOLE = 1 / 8  # for this share of a column's links or more, its files are read whole


class _ColumnIndex(NamedTuple):
    """Where the links of one column are, for those that are not silent."""

    users: Array  # (link,), ascending
    starts: dict[str, Array]  # for each ragged array in the group, (link,): the first item of each


class Compressed(Network):
    """A compression's links, read on demand. Opening it reads only the tables.

    Attributes:
        files: The checksum of each file of the group, by its name after `prefix`.
        errors: float32 (user, station), the relative error in each link's worst segment.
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
        frequencies = self.array("frequencies") if self._has("frequencies") else None
        times = self.array("times") if self._has("times") else None
        series = {name: attributes[name] for name in SERIES_ATTRIBUTES if name in attributes}
        self.sampling = Sampling(frequencies, times, **series)
        averaged = attributes.get("averaging", {})
        self.averaging = Averaging(*(averaged.get(name, 0.0) for name in Averaging._fields))
        self.serving = self.array("serving").astype(np.int64)
        users, stations, rx, tx, _ = self.shape
        self.errors = self.array("link_error").reshape(users, -1, stations).max(1)
        self._checksums = self.array("link_crc32c")
        self._tables = {  # each (user, column)
            name: _narrowed(self.array(name))
            for name in Layout._fields
            if name not in OPTIONAL_TABLES or self._has(name)
        }
        self._arrays = {r.name: self._store.array(r.name) for r in RAGGED if self._has(r.name)}
        shares_bases = self._has("rx_basis") or self._has("rx_basis_codes")
        self._antennas = Antennas(rx, tx)
        self._own_bases = None if shares_bases else self._antennas
        if shares_bases:
            rx, tx = int(self._tables["rx_rank"].max()), int(self._tables["tx_rank"].max())
        self._ranks = rx, tx
        # These are filled as they are needed, and shared with the other segments.
        self._bases = list[Bases]()
        self._indexes = dict[int, _ColumnIndex]()  # by column
        self._sizes = dict[int, tuple[int, int]]()  # by segment: `nbytes` and `link_count`

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (self.objects, self.prefix, tuple(self.files.items()), self._segment)

    def segment(self, number: int) -> "Compressed":
        part = object.__new__(Compressed)
        vars(part).update(vars(self), _segment=number)
        return part

    @property
    def bases(self) -> Bases | None:
        if self._own_bases:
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
        return self._segment_sizes()[0]

    @property
    def link_count(self) -> int:
        """How many links of this segment are not silent."""
        return self._segment_sizes()[1]

    def link(self, user: int, station: int) -> Link:
        ((_, link),) = self.column(np.array([user]), station)
        return link

    def column(self, users: Array, station: int) -> Iterator[tuple[int, Link]]:
        """The links from one station, by ascending user. A user who is named twice comes twice."""
        waiting, silent = np.sort(users), Link.silent(0, 0)
        for block in self.blocks(station, np.unique(users)):
            reached, waiting = np.split(waiting, [waiting.searchsorted(block.users[-1], "right")])
            yield from ((user, block.link_of(user) or silent) for user in reached.tolist())
        yield from ((user, silent) for user in waiting.tolist())

    def blocks(self, station: int, users: Array | None = None) -> Iterator[LinkBlock]:
        for packed in self._packed(station, users):
            yield unpack(station, packed, self._antennas, self.bases)

    def link_bytes(self, station: int) -> Array:
        """(user,): about how many bytes each of the station's links takes in this segment.

        Links share chunks, so the size of a row is shared out by the bits of each link's items.
        """
        column, sizes = self._column(station), np.zeros(self.shape.users)
        users, starts = self._index(column)
        lengths = self._layout(users, column).lengths(self._own_bases)
        for name, reader in self._readers(column, share=1).items():
            bits = lengths[name].astype(float)
            if name == "codes":
                quantised = np.flatnonzero(bits)
                for links in _in_parts(quantised, 4 * lengths[name][quantised]):
                    counts = lengths[name][links]
                    codes = reader.read_spans(starts[name][links].astype(np.int64), counts)
                    by_code = np.log2(1.1 + 4 * codes.astype(np.float32))
                    bits[links] = np.add.reduceat(by_code, starts_of(counts), dtype=np.float64)
            stored = self.objects.sizes(f"{self.prefix}{name}/c/{column}/")
            sizes[users] += sum(stored.values()) * bits / (bits.sum() or 1)
        return sizes

    def array(self, name: str) -> Array:
        """The whole of one of the group's arrays."""
        return np.asarray(self._store.array(name)[...])

    def entries(self) -> tuple[Array, Array, Layout]:
        """The users, the columns and the layout of all entries of the tables that are not all 0."""
        users, columns = np.nonzero(np.any([table != 0 for table in self._tables.values()], 0))
        return users, columns, self._layout(users, columns)

    def _packed(self, station: int, users: Array | None) -> Iterator[PackedLinks]:
        """The stored links that are not silent, checked, in parts that each decode to a block."""
        column = self._column(station)
        index = self._index(column)
        if users is None:
            chosen = np.arange(len(index.users))
        else:
            found = index.users.searchsorted(users)
            chosen = found[index.users.searchsorted(users, "right") > found]
        if not len(chosen):
            return
        readers = self._readers(column, share=len(chosen) / len(index.users))
        layout = self._layout(index.users[chosen], column)
        # Plane waves are decoded as path factors over all antennas, and only then projected.
        as_factors = 16 * sum(self._antennas) * layout.path_count * (layout.rx_ports > 0)
        nbytes = np.maximum(layout.decoded_bytes(self._own_bases), as_factors) + _INDEX_BYTES
        for part in _in_parts(np.arange(len(chosen)), nbytes):
            links, own = chosen[part], layout.take(part)
            lengths = own.lengths(self._own_bases)
            items = {ragged.name: np.zeros(0, ragged.dtype) for ragged in RAGGED}
            for name, reader in readers.items():
                starts = index.starts[name][links].astype(np.int64)
                items[name] = reader.read_spans(starts, lengths[name])
            packed = PackedLinks(index.users[links], own, lengths, items)
            if (link_checksums(packed) != self._checksums[packed.users, column]).any():
                self._blame(station)
            yield packed

    def _column(self, station: int) -> int:
        return self._segment * self.shape.stations + station

    def _layout(self, users: Array, column: Array | int) -> Layout:
        return Layout.of(len(users), **{name: x[users, column] for name, x in self._tables.items()})

    def _index(self, column: int) -> _ColumnIndex:
        if column not in self._indexes:
            # A link with no paths can still have items: its own bases, if it has an rx rank.
            has_items = self._tables["path_count"][:, column] | self._tables["rx_rank"][:, column]
            layout = self._layout(users := np.flatnonzero(has_items), column)
            lengths = layout.lengths(self._own_bases)
            is_link = layout.slices * layout.rx_rank * layout.tx_rank > 0
            starts = {name: _narrowed(starts_of(lengths[name])[is_link]) for name in self._arrays}
            self._indexes[column] = _ColumnIndex(users[is_link], starts)
        return self._indexes[column]

    def _segment_sizes(self) -> tuple[int, int]:
        if self._segment not in self._sizes:
            nbytes = count = 0
            for column in range(self._column(0), self._column(self.shape.stations)):
                users = self._index(column).users
                nbytes += int(self._layout(users, column).decoded_bytes(self._own_bases).sum())
                count += len(users)
            self._sizes[self._segment] = nbytes, count
        return self._sizes[self._segment]

    def _readers(self, column: int, share: float) -> dict[str, RowReader]:
        """A reader for each ragged array, with which this share of the column's links is read."""
        readers = dict[str, RowReader]()
        for ragged in RAGGED:
            if (array := self._arrays.get(ragged.name)) is None:
                continue
            if share >= _READ_WHOLE:
                readers[ragged.name] = WholeShardReader(array, ragged, self._store, column)
            else:
                readers[ragged.name] = RowReader(array, ragged, self.prefix, column)
        return readers

    def _blame(self, station: int) -> None:
        """Raise the error for a link that fails its checksum, naming the file if one is bad."""
        for name, crc in self.files.items():
            if f"/c/{self._column(station)}/" in name:
                self.objects.read(self.prefix + name, crc)
        raise damaged(self.prefix, f"holds a link of station {station} that fails its checksum")

    def _basis(self, name: str) -> Array:
        if self._has(name):
            return self.array(name)
        return basis_from(unzigzag(self.array(f"{name}_codes")).mT)

    def _has(self, name: str) -> bool:
        return f"{name}/zarr.json" in self.files


_Files = tuple[tuple[str, int], ...]


def _reopened(objects: Objects, prefix: str, files: _Files, segment: int) -> Compressed:
    """A compression that was sent to this process. The tasks of a pass share its tables."""
    return _last_opened(objects, prefix, files).segment(segment)


@lru_cache(maxsize=1)
def _last_opened(objects: Objects, prefix: str, files: _Files) -> Compressed:
    return Compressed(objects, prefix, dict(files))


def _narrowed(values: Array) -> Array:
    """Whole numbers in the smallest type that holds them. Only a damaged table has one below 0."""
    if values.min(initial=0) < 0:
        return values
    return values.astype(np.min_scalar_type(values.max(initial=0)))


def _in_parts(links: Array, nbytes: Array) -> Iterator[Array]:
    """Links of these sizes (link,), in runs of at most `BLOCK_BYTES`, or of one larger link."""
    ends, start = nbytes.cumsum(), 0
    while start < len(links):
        limit = ends[start] - nbytes[start] + BLOCK_BYTES
        stop = max(int(ends.searchsorted(limit, "right")), start + 1)
        yield links[start:stop]
        start = stop


def check_version(version: int, what: str) -> None:
    """Refuse a store or a group of a newer format. `what` names it in the error."""
    if version > FORMAT_VERSION:
        raise FormatVersionError(
            f"{what} has format version {version}, and this csistore reads up to "
            f"{FORMAT_VERSION}. Upgrade csistore."
        )
