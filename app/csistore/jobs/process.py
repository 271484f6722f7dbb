"""Worker processes: being one, and keeping some running."""

import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from csistore.jobs.pool import Compute, LocalPool
from csistore.jobs.worker import Worker
from csistore.settings import Settings, require
from csistore.store.store import open_store

log = logging.getLogger(__name__)

_RESTART_SECONDS = 1.0


def work(settings: Settings, supervised: bool = False) -> None:
    """Be a worker until a signal comes or, if `supervised`, until standard input closes."""
    shutdown = threading.Event()

    def request_shutdown(*_: object) -> None:
        # From a thread, because the interrupted code may be holding the event's lock.
        threading.Thread(target=shutdown.set).start()

    def watch_supervisor() -> None:
        os.read(sys.stdin.fileno(), 1)
        shutdown.set()

    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, request_shutdown)
    if supervised:
        threading.Thread(target=watch_supervisor, daemon=True).start()
    with open_store(settings) as store, threadpool_limits(1):
        Worker(store, compute_for(settings), shutdown).run()


def compute_for(settings: Settings) -> Compute:
    if not settings.dask_scheduler:
        return LocalPool(settings)
    check_dask(settings)
    from csistore.jobs.cluster import Cluster

    return Cluster(settings.dask_scheduler)


def check_dask(settings: Settings) -> None:
    if settings.dask_scheduler:
        require("distributed", extra="dask", setting="DASK_SCHEDULER")


@contextmanager
def supervised_workers(settings: Settings, count: int) -> Iterator[None]:
    """Keep `count` workers running, which share the cores between them."""
    if count:
        check_dask(settings)
    each = settings.model_copy(update={"cores": max(1, settings.cores // max(count, 1))})
    done = threading.Event()
    threads = [threading.Thread(target=_supervise, args=(each, done)) for _ in range(count)]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join()


def _supervise(settings: Settings, done: threading.Event) -> None:
    command = [sys.executable, "-P", "-m", "csistore", "worker", "--supervised"]
    environment = os.environ | settings.environment()
    while not done.is_set():
        # Leaving this block closes the worker's input and waits for it. So does our own death.
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, env=environment, start_new_session=True
        ) as worker:
            while worker.poll() is None and not done.wait(0.1):
                pass
        if not done.is_set():
            log.warning("the worker ended; starting another", extra={"status": worker.returncode})
            done.wait(_RESTART_SECONDS)
