"""Networks to answer queries from: decoded in memory where they fit, streamed otherwise."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from cachetools import LRUCache

from csistore.channel import Network, Runner
from csistore.channel.stacked import StackedNetwork
from csistore.errors import ConflictError, DamagedError
from csistore.store import compressions, datasets
from csistore.store.catalogue.records import Compression, Dataset
from csistore.store.home import Store
from csistore.store.reader import Compressed
from csistore.store.source import Source, check_complete, check_kept


class Networks:
    """Callers look a record up for every query, so nothing deleted is served from the cache."""

    def __init__(self, store: Store, runner: Runner) -> None:
        self._store, self._runner = store, runner
        self._opened = LRUCache[str, Compressed](maxsize=32)
        self._decoded = LRUCache[tuple[str, int], Network](
            maxsize=store.settings.cache_bytes, getsizeof=lambda network: network.resident_bytes
        )
        self.lookups = {"hit": 0, "miss": 0, "too_large": 0}
        self._lock, self._loading = threading.Lock(), threading.Lock()

    @contextmanager
    def compressed(self, compression: Compression) -> Iterator[Compressed]:
        """The compression as it is stored."""
        try:
            with self._lock:
                network = self._opened.get(compression.id)
            if network is None:
                network = Compressed(
                    self._store.objects, compression.group, compression.files or {}
                )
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
        links = datasets.links(self._store, dataset.id)
        datasets.find(self._store, dataset.id)  # links that were deleted meanwhile are not silent
        source = Source.of(self._store.objects, dataset, links)
        if dataset.state == "open" and pair is None:
            check_complete(dataset, links, "Upload them first.")
        elif dataset.state == "open" and not source.files["upload"][pair]:
            raise ConflictError("That link is missing. Upload it first.")
        try:
            yield source
        except DamagedError:
            check_kept(now := datasets.find(self._store, dataset.id))
            if now.revision != dataset.revision:
                raise ConflictError("A link was replaced during the query. Ask again.") from None
            raise

    def decoded(self, id: str, revision: int, stored: Compressed | Source) -> Network:
        """The network in memory, if it fits the cache."""
        if _needed(stored) > self._decoded.maxsize:
            self.lookups["too_large"] += 1
            return stored
        cached = partial(self._cached, (id, revision))
        network = cached()
        self.lookups["hit" if network else "miss"] += 1
        if network:
            return network
        with self._loading:  # one at a time, so that many first queries decode only once
            return cached() or self._load((id, revision), stored)

    @property
    def cached_bytes(self) -> int:
        return int(self._decoded.currsize)

    def forget(self, *ids: str) -> None:
        with self._lock:
            for key in [key for key in self._decoded if key[0] in ids]:
                del self._decoded[key]

    def _cached(self, key: tuple[str, int]) -> Network | None:
        with self._lock:
            return self._decoded.get(key)

    def _load(self, key: tuple[str, int], stored: Compressed | Source) -> Network:
        self.forget(key[0])
        with self._lock:
            while self._decoded.currsize + _needed(stored) > self._decoded.maxsize:
                self._decoded.popitem()
        network = StackedNetwork(stored, self._runner)
        with self._lock:
            self._decoded[key] = network
        return network


def _needed(stored: Compressed | Source) -> int:
    return StackedNetwork.most_bytes(stored, stored.nbytes)
