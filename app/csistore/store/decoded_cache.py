"""Networks decoded in memory, within a budget of bytes. It knows nothing of the catalogue."""

import threading
from typing import NamedTuple, TypeAlias

from cachetools import LRUCache

from csistore.channel import Network, Runner
from csistore.channel.samples.segments import Segmented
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
        lookups: How often a segment was in memory, had to be decoded, or did not fit.
    """

    def __init__(self, most_bytes: int, runner: Runner) -> None:
        self._runner = runner
        self._decoded = LRUCache[_Key, Network](most_bytes, lambda x: x.resident_bytes)
        self.lookups = {"hit": 0, "miss": 0, "too_large": 0}
        self._lock, self._loading = threading.Lock(), threading.Lock()

    @property
    def cached_bytes(self) -> int:
        """The memory that the decoded networks take."""
        return int(self._decoded.currsize)

    def decoded(self, version: Version, stored: Stored) -> Network:
        """The network in memory if it fits, and else `stored`. A series goes segment by segment."""
        if stored.sampling.segments == 1:
            return self._segment((version, 0), stored)
        return Segmented(stored, lambda x: self._segment((version, x), stored.segment(x)))

    def forget(self, *ids: str) -> None:
        """Free the memory of these data sets and compressions."""
        with self._lock:
            for key in [key for key in self._decoded if key[0].id in ids]:
                del self._decoded[key]

    def _segment(self, key: _Key, stored: Stored) -> Network:
        if network := self._cached(key):
            self.lookups["hit"] += 1
            return network
        if _needed(stored) > self._decoded.maxsize:
            self.lookups["too_large"] += 1
            return stored
        self.lookups["miss"] += 1
        with self._loading:  # one at a time, so that many first queries decode only once
            return self._cached(key) or self._load(key, stored)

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


def _needed(stored: Stored) -> int:
    return Decoded.most_bytes(stored, stored.nbytes)
