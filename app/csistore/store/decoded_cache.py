"""Networks decoded in memory, within a budget of bytes. It knows nothing of the catalogue."""

import math
import threading
from typing import NamedTuple, TypeAlias

from cachetools import LRUCache

from csistore.channel import Network, Runner
from csistore.channel.blocks import BLOCK_BYTES
from csistore.channel.samples.segments import Segmented
from csistore.errors import DamagedError
from csistore.sinr.decoded import Decoded
from csistore.store.reader import Compressed
from csistore.store.source import Source

Stored: TypeAlias = Compressed | Source


class Version(NamedTuple):
    """A stored network that does not change: a compression, or one revision of a source."""

    id: str
    revision: int = 0


_Key: TypeAlias = tuple[Version, int]  # and a segment


class DecodedCache:
    """Keeps the networks that were used last, in `most_bytes`. The runner's threads decode them.

    Attributes:
        lookups: How often a segment was in memory, was decoded, did not fit, or was left in the
            store because few of its links were wanted.
    """

    def __init__(self, most_bytes: int, runner: Runner) -> None:
        self._runner = runner
        self._decoded = LRUCache[_Key, Network](most_bytes, lambda x: x.resident_bytes)
        self._blocks_read = LRUCache[_Key, int](maxsize=4096)  # of networks that are not decoded
        self.lookups = {"hit": 0, "miss": 0, "too_large": 0, "few_links": 0}
        self._lock, self._loading = threading.Lock(), threading.Lock()

    @property
    def cached_bytes(self) -> int:
        """The memory that the decoded networks take."""
        return int(self._decoded.currsize)

    def decoded(
        self, version: Version, stored: Stored, wanted: tuple[int, int] | None = None
    ) -> Network:
        """The network in memory, or else `stored`. A time series goes segment by segment.

        Args:
            wanted: How many users and stations a query asks for, if it can do with their links
                alone. A few links do not wait for all others to be decoded: they are read from the
                store, until such queries have together read half as much as decoding does.
        """
        if stored.sampling.segments == 1:
            return self._segment((version, 0), stored, wanted)
        return Segmented(stored, lambda x: self._segment((version, x), stored.segment(x), wanted))

    def forget(self, *ids: str) -> None:
        """Free the memory of these data sets and compressions."""
        with self._lock:
            for key in [key for key in self._decoded if key[0].id in ids]:
                del self._decoded[key]

    def _segment(self, key: _Key, stored: Stored, wanted: tuple[int, int] | None) -> Network:
        if network := self._cached(key):
            self.lookups["hit"] += 1
            return network
        if _needed(stored) > self._decoded.maxsize:
            self.lookups["too_large"] += 1
            return stored
        if wanted and not self._is_worth_decoding(key, stored, *wanted):
            self.lookups["few_links"] += 1
            return stored
        self.lookups["miss"] += 1
        try:
            with self._loading:  # one at a time, so that many first queries decode only once
                return self._cached(key) or self._load(key, stored)
        except DamagedError:
            if wanted is None:
                raise
            return stored  # the links that are wanted may be sound

    def _is_worth_decoding(self, key: _Key, stored: Stored, users: int, stations: int) -> bool:
        """If it is not, the blocks that hold the query's links are counted as read."""
        all_users, all_stations = stored.shape[:2]
        if min(users, all_users) * min(stations, all_stations) >= all_users * all_stations / 2:
            return True
        with self._lock:
            read = self._blocks_read.pop(key, 0)
            if read >= blocks_holding(stored, all_users, all_stations) / 2:
                return True
            self._blocks_read[key] = read + blocks_holding(stored, users, stations)
        return False

    def _cached(self, key: _Key) -> Network | None:
        with self._lock:
            return self._decoded.get(key)

    def _load(self, key: _Key, stored: Stored) -> Network:
        version, _ = key
        with self._lock:
            for stale in [x for x in self._decoded if x[0].id == version.id and x[0] != version]:
                del self._decoded[stale]
            while self._decoded.currsize + _needed(stored) > self._decoded.maxsize:
                self._decoded.popitem()
        network = Decoded(stored, self._runner)
        with self._lock:
            self._decoded[key] = network
        return network


def blocks_holding(stored: Stored, users: int, stations: int) -> int:
    """In about how many blocks of one segment the links of so many users and stations lie."""
    all_users, all_stations = stored.shape[:2]
    of_station = max(1, math.ceil(stored.nbytes / all_stations / BLOCK_BYTES))
    return min(stations, all_stations) * min(users, all_users, of_station)


def _needed(stored: Stored) -> int:
    """The memory that decoding takes. Silent links take next to none."""
    return Decoded.most_bytes(stored, stored.nbytes, stored.link_count)
