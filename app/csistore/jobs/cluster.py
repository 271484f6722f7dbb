"""A Dask cluster to compute on. Tasks carry store addresses, and read their links themselves."""

import asyncio
import concurrent.futures
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, ParamSpec, TypeVar

from distributed import Client, KilledWorker
from distributed.comm import CommClosedError
from distributed.utils import LoopRunner

from csistore.errors import UnavailableError
from csistore.jobs.pool import Compute
from csistore.jobs.progress import JobRunner
from csistore.store.source import Source
from csistore.tucker import Request

P = ParamSpec("P")
T = TypeVar("T")

_CONNECT_SECONDS = 10
_SILENCES = OSError, asyncio.CancelledError, concurrent.futures.CancelledError


class Cluster(Compute):
    crashes = (KilledWorker,)
    outages = (CommClosedError,)

    def __init__(self, address: str) -> None:
        self._address = address
        self._connection: _Connection | None = None

    def equip(self, runner: JobRunner, source: Source, request: Request) -> None:
        if self._connection is None or self._connection.lost:
            self.stop()
            self._connection = _Connection(self._address)
        runner.workers = self._connection.threads()
        if not runner.workers:
            raise UnavailableError("The Dask cluster has no workers.")
        runner.executor, runner.check = self._connection, self._connection.check

    def stop(self) -> None:
        """Tasks that have not started are dropped with the client. Running ones finish unheard."""
        if self._connection:
            self._connection.shutdown()
        self._connection = None


class _Connection(Executor):
    """One connection to the scheduler. Whatever fails because it broke is an `UnavailableError`."""

    def __init__(self, address: str) -> None:
        with _answering():
            self._client = Client(
                address, loop=_loop_runner().loop, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        self._stream = self._client.scheduler_comm
        self._executor: Executor = self._client.get_executor(pure=False)

    @property
    def lost(self) -> bool:
        """Also once the client has connected anew, since its tasks went with the old stream."""
        return self._client.status != "running" or not self._stream or bool(self._stream.closed())

    def check(self) -> None:
        """Dask leaves some futures pending for ever when it loses the scheduler."""
        if self.lost:
            raise UnavailableError("The connection to the Dask scheduler is lost.")

    def threads(self) -> int:
        with _answering(), self._checked():
            return sum(self._client.nthreads(callback_timeout=_CONNECT_SECONDS).values())

    def submit(self, task: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """The task travels sealed: unpickling may read the store, which the scheduler cannot."""
        sealed = pickle.dumps(partial(task, *args, **kwargs), pickle.HIGHEST_PROTOCOL)
        with self._checked():
            return self._executor.submit(_run_sealed, sealed)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with suppress(*_SILENCES):
            self._client.close()

    @contextmanager
    def _checked(self) -> Iterator[None]:
        """A client that is closing raises errors of many kinds."""
        self.check()
        try:
            yield
        except Exception:
            self.check()
            raise


def _run_sealed(task: bytes) -> Any:
    return pickle.loads(task)()


@cache
def _loop_runner() -> LoopRunner:
    """One event loop for all clients: one that cannot connect never ends a loop of its own."""
    (runner := LoopRunner()).start()
    return runner


@contextmanager
def _answering() -> Iterator[None]:
    try:
        yield
    except _SILENCES as error:
        cause = str(error) or type(error).__name__
        raise UnavailableError(f"The Dask scheduler does not answer: {cause}") from error
