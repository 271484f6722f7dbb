"""The processes that a worker computes in.

They are processes because SciPy's LAPACK holds the interpreter lock, and each has one BLAS thread.
"""

import logging
import multiprocessing
import os
import signal
import threading
from abc import ABC, abstractmethod
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial

from threadpoolctl import threadpool_limits

import csistore.store.writer  # noqa: F401  (loads the BLAS libraries before they are limited)
from csistore.jobs.memory import allowance, most_processes
from csistore.jobs.progress import JobRunner
from csistore.settings import Settings
from csistore.store.source import Source
from csistore.tucker import Request

log = logging.getLogger(__name__)


class Compute(ABC):
    """Where a worker's tasks run."""

    crashes: tuple[type[BaseException], ...] = ()  # a task killed its process
    outages: tuple[type[BaseException], ...] = ()  # no fault of the job's

    @abstractmethod
    def equip(self, runner: JobRunner, source: Source, request: Request) -> None:
        """Give the runner an executor for this job."""

    @abstractmethod
    def stop(self) -> None:
        """Give up all tasks. `equip` may be called again."""


class LocalPool(Compute):
    crashes = (BrokenExecutor,)

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._pool: ProcessPoolExecutor | None = None
        self._has_kernel = False  # the processes outlive a job, and keep what it loaded
        if processes := most_processes(settings.worker_memory_bytes, settings.cores):
            self._start(processes)
        else:
            log.warning(
                "no job fits this worker: raise CSISTORE_WORKER_MEMORY_BYTES",
                extra={"bytes": int(settings.worker_memory_bytes)},
            )

    def equip(self, runner: JobRunner, source: Source, request: Request) -> None:
        budget, cores = self._settings.worker_memory_bytes, self._settings.cores
        with_kernel = self._has_kernel or request.conditions is not None
        runner.workers, runner.block_bytes = allowance(budget, cores, source, request, with_kernel)
        if len(multiprocessing.active_children()) != runner.workers or not self._pool:
            self.stop()
            self._start(runner.workers)
        self._has_kernel |= request.conditions is not None
        runner.executor, runner.check = self._pool, partial(_check_alive, runner.workers)

    def stop(self) -> None:
        """This returns once no task can write any more."""
        for process in multiprocessing.active_children():
            process.kill()
            process.join()
        if self._pool:
            if results := self._pool._result_queue:
                results._writer.close()  # type: ignore[attr-defined]  # ends a half-read result
            self._pool.shutdown(cancel_futures=True)
        self._pool, self._has_kernel = None, False

    def _start(self, workers: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._pool = ProcessPoolExecutor(workers, context, initializer=_prepare)
        for _ in range(workers):
            self._pool.submit(int)  # starts the processes now rather than with the first task


def _check_alive(workers: int) -> None:
    """The pool itself waits for ever if a process dies half-way through sending a result."""
    if len(multiprocessing.active_children()) < workers:
        raise BrokenExecutor


def _prepare() -> None:
    threadpool_limits(1)
    # Blosc makes a lock. Under "spawn" that is a named semaphore, which a killed process leaks.
    multiprocessing.set_start_method("fork", force=True)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the worker decides what Ctrl-C ends
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
