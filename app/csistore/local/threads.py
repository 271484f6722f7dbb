"""The threads that compute on archives, in a process that has threads and forks of its own."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property
from weakref import WeakSet

from threadpoolctl import ThreadpoolController

from csistore.channel import Runner


class Computing:
    """Every query runs within `with COMPUTING:`. Any number may do so at once.

    While one does, BLAS has a single thread, as in the service: its own would compete with the
    runner's. And a fork waits until none does, so that the child inherits no lock that is held by a
    thread which it does not have.
    """

    def __init__(self) -> None:
        self._runners = WeakSet[Runner]()
        self._blas_limit = ExitStack()
        self._reset(list[int]())
        os.register_at_fork(
            before=self._pause, after_in_parent=self._resume, after_in_child=self._resume_in_child
        )

    def _reset(self, querying: list[int]) -> None:
        self._changed, self._forks = threading.Condition(), 0
        self._querying = querying  # the thread of each query that is under way

    def runner(self, cores: int) -> Runner:
        """One that also works after a fork. With one core it computes in the caller's thread."""
        if cores == 1:
            return Runner()
        with self._changed:
            self._runners.add(runner := Runner(ThreadPoolExecutor(cores, "csistore"), cores))
        return runner

    def __enter__(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._forks)
            if not self._querying:
                self._blas_limit.enter_context(self._blas.limit(limits=1))
            self._querying.append(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._querying.remove(threading.get_ident())
            if not self._querying:
                self._blas_limit.close()
            self._changed.notify_all()

    @cached_property
    def _blas(self) -> ThreadpoolController:
        """Finding the libraries takes longer than a query, so it is done once."""
        import scipy.linalg  # noqa: F401  # which has a BLAS of its own

        return ThreadpoolController().select(user_api="blas")

    def _pause(self) -> None:
        """Wait for the queries of other threads, and end the runners' threads."""
        with self._changed:
            self._forks += 1
            self._changed.wait_for(lambda: set(self._querying) <= {threading.get_ident()})
            for runner in self._runners:
                if runner.executor:  # a new one starts no thread before it gets a task
                    runner.executor.shutdown()
                    runner.executor = ThreadPoolExecutor(runner.workers, "csistore")

    def _resume(self) -> None:
        with self._changed:
            self._forks -= 1
            self._changed.notify_all()

    def _resume_in_child(self) -> None:
        self._reset(self._querying)


COMPUTING = Computing()
