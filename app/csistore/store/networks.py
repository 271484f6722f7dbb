"""Networks to answer queries from: decoded in memory where they fit, streamed otherwise."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from cachetools import LRUCache

from csistore.channel import Link, MemoryNetwork, Network, Runner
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
        self._decoded = LRUCache[tuple[str, int], tuple[Network, int]](
            maxsize=store.settings.cache_bytes, getsizeof=lambda entry: entry[1]
        )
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
        if stored.nbytes > self._decoded.maxsize:
            return stored
        cached = partial(self._cached, (id, revision))
        if network := cached():
            return network
        with self._loading:  # one at a time, so that many first queries decode only once
            return cached() or self._load((id, revision), stored)

    def forget(self, *ids: str) -> None:
        with self._lock:
            for key in [key for key in self._decoded if key[0] in ids]:
                del self._decoded[key]

    def _cached(self, key: tuple[str, int]) -> Network | None:
        with self._lock:
            entry = self._decoded.get(key)
        return entry[0] if entry else None

    def _load(self, key: tuple[str, int], stored: Compressed | Source) -> Network:
        self.forget(key[0])
        with self._lock:
            while self._decoded.currsize + stored.nbytes > self._decoded.maxsize:
                self._decoded.popitem()
        users, stations = stored.shape[:2]

        def column(station: int) -> dict[tuple[int, int], Link]:
            return {(int(u), station): link for u, link in stored.column(np.arange(users), station)}

        tasks: Iterator[Callable[[], dict[tuple[int, int], Link]]] = (
            partial(column, s) for s in range(stations)
        )
        links = {k: v for part in self._runner.run(tasks, stations) for k, v in part.items()}
        network = MemoryNetwork(stored.shape, links, stored.serving, stored.bases)
        with self._lock:
            self._decoded[key] = network, stored.nbytes
        return network
