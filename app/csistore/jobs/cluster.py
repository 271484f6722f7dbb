"""A Dask cluster to compute on. Tasks carry store addresses, and read their links themselves."""

from contextlib import suppress

from distributed import Client, KilledWorker
from distributed.client import FutureCancelledError
from distributed.comm import CommClosedError

from csistore.errors import UnavailableError
from csistore.jobs.pool import Compute
from csistore.jobs.progress import JobRunner
from csistore.store.source import Source
from csistore.tucker import Request

_CONNECT_SECONDS = 10


class Cluster(Compute):
    crashes = (KilledWorker,)
    outages = (CommClosedError, FutureCancelledError)

    def __init__(self, address: str) -> None:
        self._address = address
        self._client: Client | None = None

    def equip(self, runner: JobRunner, source: Source, request: Request) -> None:
        try:
            if self._client is None or self._client.status != "running":
                self.stop()
                self._client = Client(self._address, timeout=_CONNECT_SECONDS, set_as_default=False)
            runner.workers = sum(self._client.nthreads().values())
        except OSError as error:
            raise UnavailableError(f"The Dask scheduler does not answer: {error}") from error
        if not runner.workers:
            raise UnavailableError("The Dask cluster has no workers.")
        runner.executor = self._client.get_executor(pure=False)

    def stop(self) -> None:
        """Tasks that have not started are dropped with the client. Running ones finish unheard."""
        if self._client:
            with suppress(OSError):
                self._client.close()
        self._client = None
