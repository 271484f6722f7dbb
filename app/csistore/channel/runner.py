"""Where the tasks of a pass over a network run, and how large each may be."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import TypeVar

import numpy as np

from csistore.channel.linalg import Array

T = TypeVar("T")


class Runner:
    """Runs tasks in the calling thread, or on any `concurrent.futures` executor.

    `workers` says how many tasks the executor runs at once. `block_bytes` bounds the working
    arrays of one task, beyond the link that it is reading.
    """

    def __init__(
        self, executor: Executor | None = None, workers: int = 1, block_bytes: int = 64 << 20
    ) -> None:
        self.executor, self.workers, self.block_bytes = executor, workers, block_bytes

    def split(self, items: Array, item_bytes: int = 1) -> list[Array]:
        """Even blocks that fit `block_bytes`, the same number for each worker."""
        return np.array_split(items, self.block_count(len(items), item_bytes))

    def block_count(self, items: int, item_bytes: int) -> int:
        """Into how many blocks `split` cuts so many items."""
        rounds = -(-items // (self.workers * max(1, self.block_bytes // item_bytes)))
        return min(items, rounds * self.workers)

    def run(self, tasks: Iterable[Callable[[], T]], count: int) -> Iterator[T]:
        """The results of `count` tasks, in order. Only a few are ever waiting in memory."""
        for done, result in enumerate(self._results(tasks), 1):
            self.advance(done / count)
            yield result

    def _results(self, tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
        if self.executor is None:
            yield from (task() for task in tasks)
            return
        # After an error the few that wait are not cancelled: on Python 3.11, a process pool that
        # breaks while it holds a cancelled future never shuts down.
        pending: deque[Future[T]] = deque()
        for task in tasks:
            pending.append(self.executor.submit(task))
            if len(pending) > 2 * self.workers:
                yield self.wait(pending.popleft())
        while pending:
            yield self.wait(pending.popleft())

    # A job's runner overrides the rest, to report progress, keep checkpoints and be stopped.

    def wait(self, future: Future[T]) -> T:
        """The result of one task, once it has one."""
        return future.result()

    def remember(self, name: str, compute: Callable[[], Sequence[Array]]) -> Sequence[Array]:
        """The result of `compute`, which a job that is taken over need not work out again."""
        return compute()

    def enter(self, stage: str, until: float, passes: int = 1) -> None:
        """The next `passes` calls of `run` take the whole work to the fraction `until`."""

    def advance(self, fraction: float) -> None:
        """This fraction of the current pass is done."""
