import psutil
import pytest

from tests.support.data import noise
from tests.support.service import Service, refused, until

pytestmark = pytest.mark.slow

QUICK = {"ranks": {"rx": 1, "tx": 1, "path": 1}}
SLOW = {"ranks": {"rx": 4, "tx": 24, "path": 24}, "max_sweeps": 1000}


def slow_dataset(service):
    """White noise converges slowly."""
    return service.upload(channels=noise(8, 4, 8, 96, 96))


def test_a_running_job_shows_progress_and_can_be_cancelled(tmp_path):
    with Service(tmp_path) as service:
        dataset = slow_dataset(service)
        sources, job = service.files(), service.submit(dataset, **SLOW)
        seen = until(lambda: (view := service.call("GET", job).json())["progress"] > 0 and view)
        assert (seen["status"], seen["report"]) == ("running", None)
        assert seen["progress"] < 1
        refused(service.http.post(f"{job}/sinr", json={"noise_power": 1}), 409, "running")
        refused(service.http.delete(f"{dataset}/source"), 409, "still needs")
        service.call("DELETE", job, 204)
        refused(service.http.get(job), 404)
        service.call("DELETE", service.compress(dataset, **QUICK), 204)
        assert service.files() == sources
    assert "cancelled" in service.log.read_text()


def test_wait_gives_up_in_time_and_jobs_outlast_a_restart(tmp_path):
    with Service(tmp_path, "--workers", "0") as service:
        job = service.submit(service.upload(channels=noise(1, 1, 2, 2, 2)), **QUICK)
        assert service.call("GET", job, params={"wait": 0.2}).json()["status"] == "queued"
    with Service(tmp_path) as service:
        assert service.report(job)["ranks"] == QUICK["ranks"]


def test_no_process_outlives_a_killed_server(tmp_path):
    with Service(tmp_path) as service:
        service.compress(service.upload(channels=noise(1, 1, 2, 2, 2)), **QUICK)
        children = service.children()
        service.process.kill()
        _, left = psutil.wait_procs(children, 30)
        assert children
        assert [child for child in left if child.status() != psutil.STATUS_ZOMBIE] == []
