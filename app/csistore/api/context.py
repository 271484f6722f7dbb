"""What every route works with."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Annotated

from fastapi import Depends, Request

from csistore.api.metrics import Metrics
from csistore.api.middleware.access import Access
from csistore.api.warm_up import WarmUp
from csistore.channel import Runner
from csistore.formats.answers import Format
from csistore.queries.context import Context
from csistore.queries.queried import Accuracy, Queried
from csistore.store import compressions
from csistore.store.cache import NetworkCache
from csistore.store.catalogue.records import Compression, Dataset, repeated
from csistore.store.decoded_cache import Version
from csistore.store.store import Store


class Service:
    """The store, the rules of access, and the threads and caches of queries."""

    def __init__(self, store: Store, access: Access) -> None:
        self.store, self.settings, self.access = store, store.settings, access
        self.threads = ThreadPoolExecutor(self.settings.cores, "query")
        self.runner = Runner(self.threads, self.settings.cores)
        self.networks = NetworkCache(store, self.runner)
        self.metrics = Metrics(store, self.networks)
        # More queries at once would only queue for the cores, and slow the probes.
        self.computing = threading.Semaphore(2 * self.settings.cores)
        self.warm_up = WarmUp()
        self.draining = False

    def context(self, form: Format) -> Context:
        """The limits and threads of a query whose answer will be written in this format."""
        return Context(self.settings, self.runner, self.computing, as_json=form == "json")

    @contextmanager
    def queried(
        self, record: Compression | Dataset, pair: tuple[int, int] | None = None
    ) -> Iterator[Queried]:
        """A finished compression or a data set, ready for a query.

        A data set must be complete, or at least hold the link `pair` of a user and a station.
        """
        described = partial(
            Queried,
            cache=self.networks.decoded,
            upload_warnings=repeated(record.warnings),
            max_doppler=record.max_doppler,
        )
        if isinstance(record, Dataset):
            with self.networks.source(record, pair) as source:
                yield described(source, version=Version(record.id, record.revision))
        else:
            with self.networks.compressed(record) as network:
                energies = partial(self.networks.energies, record)
                accuracy = Accuracy(compressions.promise(record), network.errors, energies)
                yield described(network, version=Version(record.id), accuracy=accuracy)


def service_of(request: Request) -> Service:
    """For other dependencies, since FastAPI takes its time over each one that they declare."""
    service: Service = request.app.state.service
    return service


async def _service(request: Request) -> Service:
    return service_of(request)


Served = Annotated[Service, Depends(_service)]
