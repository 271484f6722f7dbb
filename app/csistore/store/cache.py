"""The catalogue's sources and compressions as networks, kept open from one query to the next."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple

from cachetools import LRUCache

from csistore.channel import Runner
from csistore.channel.linalg import Array
from csistore.errors import ConflictError, DamagedError
from csistore.store import compressions, datasets
from csistore.store.catalogue.records import Compression, Dataset
from csistore.store.catalogue.revisions import is_current
from csistore.store.decoded_cache import DecodedCache
from csistore.store.reader import Compressed
from csistore.store.source import Source, check_complete, check_kept, missing_links
from csistore.store.store import Store


class _Opened(NamedTuple):
    record: Compression
    network: Compressed
    energies: Callable[[], Array]  # reads the catalogue only the first time


class _Listed(NamedTuple):
    record: Dataset
    source: Source
    missing: Array  # (link, 2): the user and the station of each link that is not uploaded


class NetworkCache:
    """Callers look a record up for every query, so nothing deleted is served from the cache.

    Attributes:
        decoded: The links of these networks, where they are in memory.
    """

    def __init__(self, store: Store, runner: Runner) -> None:
        self._store, self._lock = store, threading.Lock()
        self._compressions = LRUCache[str, _Opened](maxsize=32)
        self._sources = LRUCache[str, _Listed](maxsize=8)
        self.decoded = DecodedCache(store.settings.cache_bytes, runner)

    def dataset(self, id: str) -> Dataset:
        """The record of a data set. It is read whole only if it has changed."""
        with self._lock:
            known = self._sources.get(id)
        if known:
            with self._store.database.reading() as connection:
                if is_current(connection, known.record):
                    return known.record
        return datasets.find(self._store, id)

    def finished(self, id: str) -> Compression:
        """The record of a compression. Once done it never changes, but it may be deleted."""
        with self._lock:
            known = self._compressions.get(id)
        if known and compressions.status(self._store, id) == "done":
            return known.record
        return compressions.finished(self._store, id)

    @contextmanager
    def compressed(self, compression: Compression) -> Iterator[Compressed]:
        """The compression as it is stored."""
        try:
            with self._lock:
                opened = self._compressions.get(compression.id)
            if opened is None:
                files = compressions.find(self._store, compression.id).files
                network = Compressed(self._store.objects, compression.group, files or {})
                energies = cache(partial(datasets.energies, self._store, compression.dataset_id))
                opened = _Opened(compression, network, energies)
                with self._lock:
                    self._compressions[compression.id] = opened
            yield opened.network
        except DamagedError:
            compressions.find(self._store, compression.id)  # deleted meanwhile is not damaged
            raise

    def energies(self, compression: Compression) -> Array:
        """The squared norm of every link of the compression's data set, as (user, station)."""
        with self._lock:
            opened = self._compressions.get(compression.id)
        if opened is None:
            return datasets.energies(self._store, compression.dataset_id)
        return opened.energies()

    @contextmanager
    def source(self, dataset: Dataset, pair: tuple[int, int] | None = None) -> Iterator[Source]:
        """The source as it is stored. It must be complete, or at least hold the link `pair`."""
        check_kept(dataset)
        _, source, missing = self._listed(dataset)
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

    def _listed(self, dataset: Dataset) -> _Listed:
        """Listing a source's blocks takes longer than a small query does."""
        with self._lock:
            known = self._sources.get(dataset.id)
        if known and known.record.revision == dataset.revision:
            listed = known._replace(record=dataset)  # which may have been sealed since
        else:
            links = datasets.links(self._store, dataset.id)
            now = datasets.find(self._store, dataset.id)  # what was deleted meanwhile is not silent
            links = [link for link in links if link.first < dataset.snapshots]
            source = Source.of(self._store.objects, dataset, links)
            listed = _Listed(dataset, source, missing_links(dataset, links))
            if now.revision != dataset.revision:
                return listed
        with self._lock:
            self._sources[dataset.id] = listed
        return listed

    def forget(self, *ids: str) -> None:
        """Free the memory of these data sets and compressions."""
        self.decoded.forget(*ids)
        with self._lock:
            for id in ids:
                self._compressions.pop(id, None)
                self._sources.pop(id, None)

    @property
    def cached_bytes(self) -> int:
        """The memory that the decoded networks take."""
        return self.decoded.cached_bytes

    @property
    def lookups(self) -> dict[str, int]:
        """How often a decoded network was looked for, by result."""
        return self.decoded.lookups
