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
