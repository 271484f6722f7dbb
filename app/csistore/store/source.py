"""A data set's uploaded links as a network."""

import threading
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from cachetools import LRUCache

from csistore.channel import Link, Network
from csistore.channel.blocks import BLOCK_BYTES, LinkBlock
from csistore.channel.linalg import Array
from csistore.channel.samples.joining import joined_block, joined_link
from csistore.channel.waves.blocks import SeparatedBlock, WaveBlock
from csistore.errors import ConflictError
from csistore.store.block_files import link_energies, read_block
from csistore.store.catalogue.block_records import BlockRow, LinkTotals
from csistore.store.catalogue.records import Dataset
from csistore.store.objects import Objects
from csistore.wording import counted

_MOST_ENERGIES_SENT = 1 << 14  # to another process, which reads more than these for itself


class _Recent:
    """The values that were used last, up to so many bytes. Threads may share it."""

    def __init__(self, room: int) -> None:
        self._values = LRUCache[Any, tuple[Any, int]](room, getsizeof=lambda entry: entry[1])
        self._lock = threading.Lock()

    def get(self, key: object) -> Any:
        with self._lock:
            return self._values.get(key, (None,))[0]

    def put(self, key: object, value: Array | SeparatedBlock | LinkBlock) -> None:
        if (nbytes := value.nbytes) <= self._values.maxsize:
            with self._lock:
                self._values[key] = value, nbytes


_READ_ENERGIES = _Recent(48 << 20)  # of this process, so that not every task reads them


class Source(Network):
    """A data set's links, read from the store on demand. What is missing is silent.

    It is sent to every task of a compression. So a pickle has no table over the links of a large
    network, and that of a `segment` or of `for_station` lists only their own files.

    Attributes:
        number: Of the segment that `link` and `blocks` read.
        stored_bytes: What all files of the source take.
    """

    def __init__(self, objects: Objects, totals: LinkTotals) -> None:
        dataset = totals.dataset
        self.objects, self.dataset_id, self.shape = objects, dataset.id, dataset.shape
        self.averaging, self.number, self.stored_bytes = dataset.averaging, 0, totals.bytes
        self.sampling = replace(
            dataset.sampling, has_delays=totals.has_delays, has_dopplers=totals.has_dopplers
        )
        self.serving = np.array(totals.serving)
        self._stations = range(dataset.stations)
        self._energies: Array | None = totals.energies / max(self.sampling.channels, 1)
        self._files: dict[int, dict[int, list[BlockRow]]] = {}  # by segment and station
        for row in totals.blocks:
            if row.energy:
                segment = self._files.setdefault(row.first // dataset.segment_length, {})
                segment.setdefault(row.station, []).append(row._replace(norms=None))
        self._recent = _Recent(3 * BLOCK_BYTES)
        self._last_file: str | None = None
        self._packed_serving = zlib.compress(self.serving.astype(self._station_dtype).data, 1)

    @classmethod
    def of(cls, objects: Objects, dataset: Dataset, links: Sequence[BlockRow]) -> "Source":
        """The source that these blocks make up, as `datasets.links` lists them."""
        return cls(objects, LinkTotals(dataset, links))

    def segment(self, number: int) -> "Source":
        """It knows no other segment's files, which is less to send to another process."""
        return self._with(number=number, _files={number: self._files.get(number, {})})

    def for_station(self, station: int) -> "Source":
        """It knows no other station's links, and has NaN for their `energies`."""
        own = self._stations.index(station)
        return self._with(
            _stations=range(station, station + 1),
            _files={number: {station: x.get(station, [])} for number, x in self._files.items()},
            _energies=None if self._energies is None else self._energies[:, own : own + 1],
        )

    @cached_property
    def energies(self) -> Array:
        """The squared norm of every link for one channel, as float64 (user, station)."""
        known = self._energies
        if known is None:
            known = np.stack([self._read_energies(station) for station in self._stations], 1)
        if len(self._stations) == self.shape.stations:
            return known
        energies = np.full(self.shape[:2], np.nan)
        energies[:, self._stations] = known
        return energies

    @cached_property
    def nbytes(self) -> int:
        """At most the memory that the arrays of this segment's links take when decoded."""
        rows = (row for own in self._files.get(self.number, {}).values() for row in own)
        return sum(map(self._decoded_bytes, rows))

    @cached_property
    def link_count(self) -> int:
        """How many links of this segment are not silent."""
        stations = self._files.get(self.number, {}).values()
        return sum(int(np.count_nonzero(self._bytes_by_user(own))) for own in stations)

    @property
    def largest_link(self) -> int:
        """At most the bytes of one link in one segment, when decoded."""
        largest = 0
        for own in (own for segment in self._files.values() for own in segment.values()):
            sums = np.zeros(self.shape.users, np.int64)
            for row in own:
                sums[row.stored_users] += row.largest_link
            largest = max(largest, int(sums.max()))
        return largest

    def link(self, user: int, station: int) -> Link:
        """One link of this segment. Its neighbours are cheap next, since the last files stay."""
        (rx, tx), span = self.shape[2:4], self.sampling.span(self.number)
        runs = {
            row.first - span.start: link
            for row in self._rows(station)
            if row.user <= user and row.stores(user) and (link := self._link_in(row, user))
        }
        if self.sampling.is_series:
            return joined_link(runs, len(span), rx, tx)
        return runs.get(0) or Link.silent(rx, tx)

    def column(self, users: Array, station: int) -> Iterator[tuple[int, Link]]:
        """The links from one station to `users`, each with its user."""
        if (np.diff(users) <= 0).any():
            yield from super().column(users, station)
            return
        (rx, tx), snapshots = self.shape[2:4], len(self.sampling.span(self.number))
        is_series = self.sampling.is_series
        silent = joined_link({}, snapshots, rx, tx) if is_series else Link.silent(rx, tx)
        waiting = iter(users.tolist())
        for block in self.blocks(station, users):
            for stored_user, link in block:
                while (user := next(waiting)) != stored_user:
                    yield user, silent
                yield user, link
        yield from ((user, silent) for user in waiting)

    def blocks(self, station: int, users: Array | None = None) -> Iterator[LinkBlock]:
        """As `Network.blocks`. Small files are joined, and each file is read once."""
        span, rows = self.sampling.span(self.number), self._rows(station)
        is_wanted = np.full(self.shape.users, users is None)
        if users is not None and len(users):
            is_wanted[users] = True
            rows = [x for x in rows if x.user <= users[-1] and users[0] < x.user + x.users]
        starts = np.array([row.user for row in rows], np.int64)
        stops = starts + np.array([row.users for row in rows], np.int64)
        held: dict[int, SeparatedBlock] = {}  # the files that reach into the next block
        for start, stop in _user_ranges(self._bytes_by_user(rows) * is_wanted, starts):
            runs = []
            for index in np.flatnonzero((starts < stop) & (stops > start)).tolist():
                own = rows[index].stored_users
                if len(own := own[(own >= start) & (own < stop) & is_wanted[own]]):
                    held[index] = held.get(index) or self._read(rows[index])
                    runs.append(
                        (rows[index].first - span.start, held[index].of_users(own).rebuilt())
                    )
            held = {index: links for index, links in held.items() if stops[index] > stop}
            if self.sampling.is_series:
                yield joined_block(runs, len(span))
            else:
                yield WaveBlock.joined([block for _, block in runs])

    def _rows(self, station: int) -> list[BlockRow]:
        if station not in self._stations:
            raise LookupError(f"This part of the source has no links of station {station}.")
        return self._files.get(self.number, {}).get(station, [])

    def _read(self, row: BlockRow) -> SeparatedBlock:
        links: SeparatedBlock | None = self._recent.get(row.file)
        if links is None:
            links = read_block(self.objects, self.dataset_id, row, self.shape).links
            if row.users > 1:
                self._recent.put(row.file, links)
        return links

    def _link_in(self, row: BlockRow, user: int) -> Link | None:
        """Plane waves are rebuilt for one link, but for all if a file is asked twice in a row."""
        whole: LinkBlock | None = self._recent.get((row.file, "rebuilt"))
        if whole is None:
            links, is_again = self._read(row), row.file == self._last_file
            self._last_file = row.file
            if not (links.rays and is_again and row.users > 1):
                return links.link(user)
            self._recent.put((row.file, "rebuilt"), whole := links.rebuilt())
        return whole.link_of(user)

    def _decoded_bytes(self, row: BlockRow) -> int:
        """Of the links that were not replaced."""
        if row.replaced is None:
            return row.decoded_bytes
        return min(row.decoded_bytes, len(row.stored_users) * row.largest_link)

    def _bytes_by_user(self, rows: Sequence[BlockRow]) -> Array:
        """(user,): about the decoded size of the links in these files, and 0 for the others."""
        sizes = np.zeros(self.shape.users, np.int64)
        for row in rows:
            users = row.stored_users
            sizes[users] += max(self._decoded_bytes(row) // len(users), 1)
        return sizes

    def _read_energies(self, station: int) -> Array:
        """(user,), from the links of a source that has a single segment."""
        key = self.objects, self.dataset_id, self.sampling.channels, tuple(self._rows(station))
        energies: Array | None = _READ_ENERGIES.get(key)
        if energies is None:
            energies = np.zeros(self.shape.users)
            for block in self.blocks(station):
                energies[block.users] = link_energies(block) / self.sampling.channels
            _READ_ENERGIES.put(key, energies)
        return energies

    @property
    def _station_dtype(self) -> np.dtype[Any]:
        return np.min_scalar_type(self.shape.stations)

    @property
    def _fields(self) -> dict[str, Any]:
        """The attributes, without what is cached."""
        cached = "energies", "nbytes", "link_count"
        return {name: value for name, value in vars(self).items() if name not in cached}

    def _with(self, **changes: Any) -> "Source":
        part = object.__new__(type(self))
        vars(part).update(self._fields | changes)
        return part

    def __getstate__(self) -> dict[str, Any]:
        state, energies = self._fields, self._energies
        del state["serving"], state["_recent"]
        is_whole = self.sampling.segments == 1  # or else the energies are over other files too
        if is_whole and energies is not None and energies.size > _MOST_ENERGIES_SENT:
            state["_energies"] = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        serving = np.frombuffer(zlib.decompress(self._packed_serving), self._station_dtype)
        self.serving, self._recent = serving.astype(np.int64), _Recent(3 * BLOCK_BYTES)


def _user_ranges(sizes: Array, file_starts: Array) -> Iterator[tuple[int, int]]:
    """The first user and the stop of each block, for links of `sizes` (user,) in bytes.

    A block ends where a file starts, if it can. It then is a view of one file and no copy.
    """
    users, file_starts = np.flatnonzero(sizes), np.sort(file_starts)
    ends, position = sizes[users].cumsum(), 0
    while position < len(users):
        start = int(users[position])
        room = ends[position] - sizes[start] + 1.25 * BLOCK_BYTES
        beyond = max(int(ends.searchsorted(room, side="right")), position + 1)
        stop = int(users[beyond]) if beyond < len(users) else len(sizes)
        last_start = int(file_starts[file_starts.searchsorted(stop, side="right") - 1])
        if beyond < len(users) and last_start > start:
            stop = last_start
        yield start, stop
        position = int(users.searchsorted(stop))


def missing_links(dataset: Dataset, links: Sequence[BlockRow]) -> Array:
    """The (user, station) pairs that were never uploaded, or not for every snapshot: (link, 2)."""
    return np.argwhere(LinkTotals(dataset, links).is_missing).astype(np.int32)


def check_complete(missing: Array, remedy: str) -> None:
    """Refuse to go on if there are `missing_links`."""
    if len(missing):
        user, station = missing[0]
        count = counted(len(missing), "link is missing,", "links are missing, the first")
        raise ConflictError(f"{count} from station {station} to user {user}. {remedy}")


def check_kept(dataset: Dataset) -> None:
    """Refuse a data set that has no source to read."""
    if dataset.state == "source_deleted":
        raise ConflictError(
            f"The source of data set {dataset.id} was deleted. "
            "Query one of its compressions, or upload it again as a new data set."
        )
    if dataset.times == []:
        raise ConflictError(f"Data set {dataset.id} has no snapshots yet. Append some first.")
