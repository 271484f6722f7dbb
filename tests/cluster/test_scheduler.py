"""A Dask scheduler that goes away is an outage, and no fault of the job's."""

import asyncio
import os
import signal
import socket
import threading
import time
from concurrent.futures import CancelledError, Future
from functools import partial

import pytest

from csistore.channel import sample_arrays
from csistore.errors import UnavailableError
from csistore.jobs import cluster
from csistore.jobs.progress import JobRunner
from tests.support.backends import dask_cluster
from tests.support.data import CONDITIONS
from tests.support.service import Service, until

pytestmark = pytest.mark.slow

REQUEST = {"ranks": {"rx": 3, "tx": 12, "path": 8}, "conditions": CONDITIONS, "max_sweeps": 3}


def test_a_job_waits_for_the_scheduler_and_resumes_from_its_checkpoints(tmp_path):
    def checkpoints():
        return set((service.folder / "compressions").rglob("*.npz"))

    def interrupted():
        view = service.call("GET", job).json()
        return (view["status"] != "running" or "waiting" in (view["stage"] or "")) and view

    with (
        dask_cluster(tmp_path, 1) as dask,
        Service(tmp_path, dask_scheduler=dask.address, max_attempts=1) as service,
    ):
        job = service.submit(service.upload(**sample_arrays(8, 4, tx=32, seed=3)), **REQUEST)
        saved = until(checkpoints)
        dask.stop()
        view = until(interrupted)
        assert view["error"] is None
        assert "Dask" in view["stage"]
        assert saved <= checkpoints()
        dask.workers[0].stop(signal.SIGKILL)
        dask.start()
        dask.workers[0].start()
        service.report(job)
    assert "resumed from a checkpoint" in service.log.read_text()
    assert "the worker ended" not in service.log.read_text()


@pytest.fixture
def runner():
    return JobRunner(threading.Event(), checkpoints=None)


class WhereUnpickled:
    def __reduce__(self):
        return os.getpid, ()


def test_only_a_dask_worker_unpickles_a_task(tmp_path, runner):
    """Unpickling a compression reads the store, which the scheduler need not reach."""
    with dask_cluster(tmp_path, 1) as dask:
        compute = cluster.Cluster(dask.address)
        try:
            compute.equip(runner, source=None, request=None)
            unpickler = runner.wait(runner.executor.submit(partial(int, WhereUnpickled())))
        finally:
            compute.stop()
        assert unpickler == dask.workers[0].process.pid


def test_a_killed_scheduler_is_an_outage_wherever_the_job_is(tmp_path, runner):
    with dask_cluster(tmp_path, 1) as dask:
        compute = cluster.Cluster(dask.address)
        try:
            compute.equip(runner, source=None, request=None)
            with pytest.raises(ValueError, match="own fault"):
                runner.wait(runner.executor.submit(int, "the task's own fault"))
            running = runner.executor.submit(time.sleep, 600)
            dask.stop(signal.SIGKILL)
            for future in running, Future():  # the second is one that Dask never settles
                with pytest.raises(UnavailableError, match="Dask"):
                    runner.wait(future)
            with pytest.raises(UnavailableError, match="scheduler"):
                runner.executor.submit(int)
        finally:
            dask.workers[0].stop(signal.SIGKILL)
            compute.stop()


@pytest.mark.parametrize("error", [CancelledError, asyncio.CancelledError])
def test_either_kind_of_cancellation_is_an_outage(runner, error):
    (future := Future()).set_exception(error())
    with pytest.raises(UnavailableError, match="dropped"):
        runner.wait(future)


def test_waiting_for_a_scheduler_piles_up_no_threads(runner, monkeypatch):
    def loops_after_trying():
        with pytest.raises(UnavailableError, match="does not answer"):
            compute.equip(runner, source=None, request=None)
        return {thread for thread in threading.enumerate() if thread.name == "IO loop"}

    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        compute = cluster.Cluster(f"tcp://127.0.0.1:{closed.getsockname()[1]}")
        assert (first := loops_after_trying())
        assert loops_after_trying() <= first
