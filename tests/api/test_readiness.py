"""A service whose kernel loads when the test says so."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from tests.support.service import Service, refused, until

pytestmark = pytest.mark.slow

HELD = """
import pathlib, time
from csistore import cli
from csistore.api import warm_up
from csistore.sinr import kernel

def load():
    while not (verdict := next(pathlib.Path().glob("kernel-*"), None)):
        time.sleep(0.01)
    if verdict.name == "kernel-fails":
        raise RuntimeError("no such instruction")

kernel.load, warm_up._RETRY_SECONDS = load, 0
cli.main()
"""


@pytest.fixture
def held(tmp_path):
    with Service(tmp_path, "--workers", "0", command=[sys.executable, "-c", HELD]) as service:
        yield service


def test_readiness_waits_for_the_kernel_and_holds_no_thread(held, tmp_path):
    with ThreadPoolExecutor(60) as threads:  # more than the service has
        probes = [threads.submit(held.http.get, "/readyz") for _ in range(60)]
        early = wait(probes, 0.5).done
        others = [held.http.get(x, timeout=20).status_code for x in ("/healthz", "/v1/datasets")]
        (tmp_path / "kernel-loads").touch()
    assert (early, others) == (set(), [200, 200])
    assert {probe.result().status_code for probe in probes} == {200}


def test_a_kernel_that_fails_is_logged_and_tried_again(held, tmp_path):
    (verdict := tmp_path / "kernel-fails").touch()
    refused(held.http.get("/readyz"), 503, "SINR kernel")
    line = next(x for x in map(json.loads, held.log.read_text().splitlines()) if "exception" in x)
    assert "SINR kernel cannot be compiled" in line["message"]
    assert "no such instruction" in line["exception"]
    verdict.rename(tmp_path / "kernel-loads")
    until(lambda: held.http.get("/readyz").is_success)


def test_stopping_waits_neither_for_the_kernel_nor_for_a_probe(held):
    with ThreadPoolExecutor(1) as threads:
        probe = threads.submit(held.http.get, "/readyz")
        assert not wait([probe], 0.5).done
        held.process.terminate()
        assert held.process.wait(15) == 0
        refused(probe.result(), 503, "stopping")
