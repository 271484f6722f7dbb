"""A runner that knows how far its job is, and can be told to stop."""

import threading
from concurrent.futures import Future, wait
from typing import TypeVar

from csistore.channel import Runner

T = TypeVar("T")


class InterruptedJobError(Exception):
    """The job was cancelled or taken over, or the worker is shutting down."""


class JobRunner(Runner):
    def __init__(self, shutdown: threading.Event) -> None:
        super().__init__()
        self.stage, self.progress = "starting", 0.0
        self.lost = False
        self._shutdown = shutdown
        self._start = self._step = self._until = 0.0

    def wait(self, future: Future[T]) -> T:
        while not (self.lost or self._shutdown.is_set()):
            if wait([future], timeout=0.1).done:
                return future.result()
        raise InterruptedJobError

    def enter(self, stage: str, until: float, passes: int = 1) -> None:
        self.stage, self._start, self._until = stage, self.progress, max(until, self.progress)
        self._step = (self._until - self._start) / passes

    def advance(self, fraction: float) -> None:
        self.progress = min(self._start + fraction * self._step, self._until)
        if fraction == 1:
            self._start = self.progress
