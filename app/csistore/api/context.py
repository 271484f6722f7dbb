"""What every route works with."""

from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

from fastapi import Depends, Request

from csistore.channel import Runner
from csistore.store.home import Store
from csistore.store.networks import Networks


class Service:
    def __init__(self, store: Store) -> None:
        self.store, self.settings = store, store.settings
        self.threads = ThreadPoolExecutor(self.settings.cores, "query")
        self.runner = Runner(self.threads, self.settings.cores)
        self.networks = Networks(store, self.runner)
        self.draining = False


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


Served = Annotated[Service, Depends(_service)]
