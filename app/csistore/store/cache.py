"""Networks to answer queries from: decoded in memory where they fit, streamed otherwise."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

from cachetools import LRUCache

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array
from csistore.channel.samples.segments import Segmented
from csistore.errors import ConflictError, DamagedError
from csistore.sinr.decoded import Decoded
from csistore.store import compressions, datasets
from csistore.store.catalogue.records import Compression, Dataset
from csistore.store.reader import Compressed
from csistore.store.source import Source, check_complete, check_kept, missing_links
from csistore.store.store import Store

_Key: TypeAlias = tuple[str, int, int]  # id, revision and segment


class NetworkCache:
    """Callers look a record up for every query, so nothing deleted is served from the cache."""

    def __init__(self, store: Store, runner: Runner) -> None:
        self._store, self._runner = store, runner
        self._finished = LRUCache[str, Compression](maxsize=32)
        self._opened = LRUCache[str, Compressed](maxsize=32)
        self._sources = LRUCache[tuple[str, int], tuple[Source, Array]](maxsize=8)
        self._decoded = LRUCache[_Key, Network](
            maxsize=store.settings.cache_bytes, getsizeof=lambda network: network.resident_bytes
        )
        self.lookups = {"hit": 0, "miss": 0, "too_large": 0}
        self._lock, self._loading = threading.Lock(), threading.Lock()

    def finished(self, id: str) -> Compression:
        """The record of a compression. Once done it never changes, but it may be deleted."""
        with self._lock:
            known = self._finished.get(id)
        if known and compressions.status(self._store, id) == "done":
            return known
        found = compressions.finished(self._store, id)
        with self._lock:
            self._finished[id] = found
        return found

    @contextmanager
    def compressed(self, compression: Compression) -> Iterator[Compressed]:
        """The compression as it is stored."""
        try:
            with self._lock:
                network = self._opened.get(compression.id)
            if network is None:
                files = compressions.find(self._store, compression.id).files
                network = Compressed(self._store.objects, compression.group, files or {})
                with self._lock:
                    self._opened[compression.id] = network
            yield network
        except DamagedError:
            compressions.find(self._store, compression.id)  # deleted meanwhile is not damaged
            raise

    @contextmanager
    def source(self, dataset: Dataset, pair: tuple[int, int] | None = None) -> Iterator[Source]:
        """The source as it is stored. It must be complete, or at least hold the link `pair`."""
        check_kept(dataset)
        source, missing = self._listed(dataset)
        if dataset.state == "open" and pair is None:
            check_complete(missing, "Upload what is missing first.")
        elif dataset.state == "open" and (missing == pair).all(1).any():
            raise ConflictError("That link is missing. Upload it first.")
        try:
            yield source
        except DamagedError:
            check_kept(now := datasets.find(self._store, dataset.id))
            if now.revision != dataset.revision:
                raise ConflictError("A link was replaced during the query. Ask again.") from None
            raise

    def _listed(self, dataset: Dataset) -> tuple[Source, Array]:
        """The source and its missing links. Listing them takes longer than a small query does."""
        with self._lock:
            found = self._sources.get((dataset.id, dataset.revision))
        if found is None:
            links = datasets.links(self._store, dataset.id)
            now = datasets.find(self._store, dataset.id)  # what was deleted meanwhile is not silent
            links = [link for link in links if link.first < dataset.snapshots]
            found = Source.of(self._store.objects, dataset, links), missing_links(dataset, links)
            if now.revision == dataset.revision:
                with self._lock:
                    for stale in [key for key in self._sources if key[0] == dataset.id]:
                        del self._sources[stale]
                    self._sources[dataset.id, dataset.revision] = found
        return found

    def decoded(self, id: str, revision: int, stored: Compressed | Source) -> Network:
        """The network in memory, if it fits the cache. A series is decoded segment by segment."""
        if stored.sampling.segments == 1:
            return self._segment((id, revision, 0), stored)
        return Segmented(stored, lambda x: self._segment((id, revision, x), stored.segment(x)))

    def _segment(self, key: _Key, stored: Compressed | Source) -> Network:
        if network := self._cached(key):
            self.lookups["hit"] += 1
            return network
        if _needed(stored) > self._decoded.maxsize:
            self.lookups["too_large"] += 1
            return stored
        self.lookups["miss"] += 1
        with self._loading:  # one at a time, so that many first queries decode only once
            return self._cached(key) or self._load(key, stored)

    @property
    def cached_bytes(self) -> int:
        return int(self._decoded.currsize)

    def forget(self, *ids: str) -> None:
        with self._lock:
            for key in [key for key in self._decoded if key[0] in ids]:
                del self._decoded[key]

    def _cached(self, key: _Key) -> Network | None:
        with self._lock:
            return self._decoded.get(key)

    def _load(self, key: _Key, stored: Compressed | Source) -> Network:
        with self._lock:
            for stale in [x for x in self._decoded if x[0] == key[0] and x[1] != key[1]]:
                del self._decoded[stale]
            while self._decoded.currsize + _needed(stored) > self._decoded.maxsize:
                self._decoded.popitem()
        network = Decoded(stored, self._runner)
        with self._lock:
            self._decoded[key] = network
        return network


def _needed(stored: Compressed | Source) -> int:
    return Decoded.most_bytes(stored, stored.nbytes)
