"""Prometheus metrics. Jobs and bytes come from the catalogue, so replicas agree on them."""

from collections.abc import Iterator, Mapping
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from csistore.store.cache import NetworkCache
from csistore.store.catalogue import rows
from csistore.store.catalogue.records import Status
from csistore.store.store import Store


class Metrics(Collector):
    """The `registry` that /metrics shows."""

    def __init__(self, store: Store, networks: NetworkCache) -> None:
        self._store, self._networks, self.registry = store, networks, CollectorRegistry()
        self._requests = Counter(
            "csistore_requests",
            "Requests answered.",
            ["method", "route", "status"],
            registry=self.registry,
        )
        self._seconds = Histogram(
            "csistore_request_seconds",
            "Time to answer.",
            ["method", "route"],
            registry=self.registry,
        )
        ProcessCollector(registry=self.registry)
        self.registry.register(self)

    def observe(self, method: str, route: str, status: int, seconds: float) -> None:
        """Count a request that was answered. `route` is its pattern, not its path."""
        self._requests.labels(method, route, status).inc()
        self._seconds.labels(method, route).observe(seconds)

    def collect(self) -> Iterator[Metric]:
        """The figures of the catalogue and the cache, read at each scrape."""
        with self._store.database.reading() as connection:
            jobs = dict.fromkeys(get_args(Status), 0) | rows.status_counts(connection)
            stored = rows.stored_bytes(connection)
        yield GaugeMetricFamily(
            "csistore_queue_length", "Jobs that wait for a worker.", jobs["queued"]
        )
        yield _by(GaugeMetricFamily("csistore_jobs", "Compressions.", labels=["status"]), jobs)
        yield _by(
            GaugeMetricFamily("csistore_stored_bytes", "Bytes in the store.", labels=["kind"]),
            stored,
        )
        yield GaugeMetricFamily(
            "csistore_cache_bytes", "Decoded links in memory.", self._networks.cached_bytes
        )
        lookups = CounterMetricFamily("csistore_cache_lookups", "Queries.", labels=["result"])
        yield _by(lookups, self._networks.lookups)


def _by(family: GaugeMetricFamily | CounterMetricFamily, values: Mapping[str, int]) -> Metric:
    for label, value in values.items():
        family.add_metric([label], value)
    return family
