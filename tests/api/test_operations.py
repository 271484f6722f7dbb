import json
import signal
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.data import noise, npz
from tests.support.service import Service, refused, until

pytestmark = pytest.mark.slow

X = noise(2, 1, 2, 4, 3)
RANKS = {"ranks": {"rx": 1, "tx": 2, "path": 2}}


def test_metrics_logs_and_readiness_tell_what_happened(tmp_path):
    with Service(tmp_path) as service:
        dataset = service.upload(channels=X)
        job = service.compress(dataset, **RANKS)
        for _ in range(3):
            service.sinr(job, noise_power=1)
        answer = service.call("GET", "/v1/datasets/none", 404, headers={"X-Request-Id": "slot-7"})
        families = text_string_to_metric_families(service.call("GET", "/metrics").text)
        found = {(x.name, *x.labels.values()): x.value for f in families for x in f.samples}
        sizes = service.call("GET", dataset).json()["bytes"], service.report(job)["bytes"]

        service.call("GET", "/readyz")
        (service.folder / "csistore.json").unlink()
        refused(service.http.get("/readyz"), 503, "not ready")
        service.call("GET", "/healthz")

    assert found["csistore_requests_total", "POST", "/v1/compressions/{id}/sinr", "200"] == 3
    assert (found["csistore_jobs", "done"], found["csistore_queue_length",]) == (1, 0)
    assert [found["csistore_cache_lookups_total", x] for x in ("miss", "hit")] == [1, 2]
    assert found["csistore_cache_bytes",] > 0
    assert tuple(found["csistore_stored_bytes", x] for x in ("source", "compression")) == sizes
    lines = [json.loads(line) for line in service.log.read_text().splitlines()]
    (line,) = (line for line in lines if line.get("request_id") == answer.headers["x-request-id"])
    assert (line["request_id"], line["status"]) == ("slot-7", 404)
    assert any(line["message"] == "job done" for line in lines)
    assert any("csistore.json is missing" in line.get("exception", "") for line in lines)


def test_sigterm_lets_an_upload_finish_and_puts_a_running_job_back(tmp_path):
    body, begun, signalled = npz(channels=X), Event(), Event()

    def slowly():
        yield body[:100]
        begun.set()
        signalled.wait(60)
        yield body[100:]

    with Service(tmp_path) as service, ThreadPoolExecutor() as threads:
        slow = {"ranks": {"rx": 4, "tx": 24, "path": 24}, "max_sweeps": 1000}
        job = service.submit(service.upload(channels=noise(8, 4, 8, 96, 96)), **slow)
        upload = threads.submit(service.call, "POST", "/v1/datasets/import", 201, content=slowly())
        begun.wait(60)
        until(lambda: service.call("GET", job).json()["progress"] > 0)
        service.process.send_signal(signal.SIGTERM)
        signalled.set()
        dataset = upload.result().headers["location"]
        assert service.process.wait(60) == 0
    with Service(tmp_path, "--workers", "0") as service:
        np.testing.assert_array_equal(service.tensors(dataset, 2, 1), X)
        assert service.call("GET", job).json()["status"] == "queued"


def test_what_exceeds_the_cache_is_streamed_and_what_exceeds_the_budget_is_refused(tmp_path):
    with Service(tmp_path) as service:
        dataset = service.upload(channels=X)
        job = service.compress(dataset, **RANKS)
        cached = service.sinr(job, noise_power=1)
    with Service(tmp_path, cache_bytes=1, worker_memory_bytes="100MiB") as service:
        np.testing.assert_allclose(service.sinr(job, noise_power=1), cached, rtol=1e-5)
        assert "csistore_cache_bytes 0.0" in service.call("GET", "/metrics").text
        view = service.call("GET", service.submit(dataset, **RANKS), params={"wait": 60}).json()
        assert "CSISTORE_WORKER_MEMORY_BYTES" in view["error"]
