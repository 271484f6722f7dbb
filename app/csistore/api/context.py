"""What every route works with."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

from fastapi import Depends, Request

from csistore.api.metrics import Metrics
from csistore.api.middleware.access import Access
from csistore.api.warm_up import WarmUp
from csistore.channel import Runner
from csistore.store.cache import NetworkCache
from csistore.store.store import Store


class Service:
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


def service_of(request: Request) -> Service:
    """For other dependencies, since FastAPI takes its time over each one that they declare."""
    service: Service = request.app.state.service
    return service


async def _service(request: Request) -> Service:
    return service_of(request)


Served = Annotated[Service, Depends(_service)]
