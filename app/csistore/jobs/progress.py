"""A runner that knows how far its job is, and can be told to stop."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, wait
from typing import TypeVar

from csistore.channel import Runner
from csistore.channel.linalg import Array
from csistore.errors import UnavailableError
from csistore.jobs.checkpoints import Checkpoints

T = TypeVar("T")


class InterruptedJobError(Exception):
    """The job was cancelled or taken over, or the worker is shutting down."""


class JobRunner(Runner):
    def __init__(self, shutdown: threading.Event, checkpoints: Checkpoints) -> None:
        super().__init__()
        self.stage, self.progress = "starting", 0.0
        self.lost = False
        self.check: Callable[[], None] = lambda: None  # raises if results can no longer come
        self._shutdown, self._checkpoints = shutdown, checkpoints
        self._start = self._step = self._until = 0.0

    def wait(self, future: Future[T]) -> T:
        while not (self.lost or self._shutdown.is_set()):
            if wait([future], timeout=0.1).done:
                return self._result(future)
            self.check()
        raise InterruptedJobError

    def remember(self, name: str, compute: Callable[[], Sequence[Array]]) -> Sequence[Array]:
        if (arrays := self._checkpoints.load(name)) is None:
            self._checkpoints.save(name, arrays := list(compute()))
        self.progress = self._until
        return arrays

    def enter(self, stage: str, until: float, passes: int = 1) -> None:
        self.stage, self._start, self._until = stage, self.progress, max(until, self.progress)
        self._step = (self._until - self._start) / passes

    def advance(self, fraction: float) -> None:
        self.progress = min(self._start + fraction * self._step, self._until)
        if fraction == 1:
            self._start = self.progress

    def _result(self, future: Future[T]) -> T:
        """A job cancels no task, so a cancelled one was lost by what should have run it."""
        try:
            return future.result()
        except (CancelledError, asyncio.CancelledError) as error:  # the second is no `Exception`
            self.check()
            raise UnavailableError("The Dask cluster dropped a task.") from error
