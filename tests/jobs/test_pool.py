import multiprocessing
import threading
import time
from functools import partial

import pytest

from csistore.jobs.pool import LocalPool
from csistore.jobs.progress import InterruptedJobError, JobRunner
from csistore.settings import Settings


def test_stopping_a_pool_with_large_tasks_waiting_leaves_no_thread_stuck():
    def tasks():
        yield partial(time.sleep, 60)
        yield from [partial(len, bytes(1 << 20))] * 6
        runner.lost = True

    before, pool = set(threading.enumerate()), LocalPool(Settings(cores=1))
    runner = JobRunner(threading.Event(), checkpoints=None)
    runner.executor, runner.workers = pool._pool, 4
    with pytest.raises(InterruptedJobError):
        list(runner.run(tasks(), 7))
    for child in multiprocessing.active_children():
        child.kill()
    time.sleep(0.2)  # the pool notices before it is told to shut down
    pool.stop()
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(("budget", "processes"), [("100MiB", 0), ("300MiB", 1), ("450MiB", 2)])
def test_an_idle_pool_has_only_the_processes_that_its_budget_allows(budget, processes):
    pool = LocalPool(Settings(cores=6, worker_memory_bytes=budget))
    try:
        assert len(multiprocessing.active_children()) == processes
    finally:
        pool.stop()
