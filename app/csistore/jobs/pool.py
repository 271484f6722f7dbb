"""The processes that a worker computes in.

They are processes because SciPy's LAPACK holds the interpreter lock, and each has one BLAS thread.
"""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

import csistore.store.writer  # noqa: F401  (loads the BLAS libraries before they are limited)


class LocalPool(ProcessPoolExecutor):
    def __init__(self, workers: int) -> None:
        super().__init__(workers, multiprocessing.get_context("spawn"), initializer=_prepare)
        self.workers = workers
        for _ in range(workers):
            self.submit(int)  # starts the processes now rather than with the first job

    def stop(self) -> None:
        """End running tasks too, and return once none can write any more."""
        for process in list((self._processes or {}).values()):
            process.kill()
        self.shutdown(cancel_futures=True)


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
