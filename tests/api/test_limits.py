"""Each limit, on a service that may take little more memory than it has, and a few seconds."""

import http.client
import io
import json
import struct
import zipfile
import zlib
from contextlib import ExitStack, closing

import numpy as np
import psutil
import pytest

from csistore.limits import Limits
from csistore.settings import Settings
from tests.support.data import ROOT, noise, npy, npz
from tests.support.files import hdf5, mat
from tests.support.service import Service, refused, until

pytestmark = pytest.mark.slow

SPARE_MEMORY = 400 << 20
SECONDS = 20

IMPORT = "/v1/datasets/import"
X = noise(2, 2, 4, 16, 4)
FOUR_STREAMS = {"noise_power": 1, "stream_power": [[[[1, 1, 1, 1]], [[1, 1, 1, 0]]] * 1500]}
PAPER = {"users": 210, "stations": 21, "rx_antennas": 64, "tx_antennas": 512, "paths": 401}


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    settings = {"max_queued_jobs": 2, "max_heavy_requests": 3, "max_variables": 50}
    with Service(tmp_path_factory.mktemp("capped"), "--workers", "0", **settings) as service:
        service.dataset = service.upload(
            channels=X, delays=np.ones((2, 2, 4)), dopplers=X.real[:, :, 0, 0]
        )
        service.sinr(service.dataset, noise_power=1)
        server = psutil.Process(service.process.pid)
        server.rlimit(psutil.RLIMIT_DATA, [server.memory_info().data + SPARE_MEMORY] * 2)
        service.http.timeout = SECONDS
        yield service


def announce(service, size):
    """A request that declares a body and sends none of it."""
    connection = http.client.HTTPConnection(service.url.removeprefix("http://"), timeout=SECONDS)
    connection.request("POST", IMPORT, headers={"Content-Length": str(size)})
    return closing(connection)


def zip_bomb(size):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("channels.npy", npy(X))
        archive.infolist()[0].file_size = size
    return file.getvalue()


def mat_bomb(size):
    element = zlib.compress(struct.pack("<II", 14, size) + bytes(1000))
    return mat() + struct.pack("<II", 15, len(element)) + element


def hollow_hdf5(*shape):
    return hdf5(lambda root: root.create_dataset("channels", shape, np.complex64, chunks=True))


def looped(root):
    root.create_group("inner")["outer"] = root


def nested(depth):
    return {"inner": nested(depth - 1)} if depth else X


def grid(count):
    return {"times": list(range(count)), "frequencies": list(range(count))}


def large_codebook():
    return hdf5(lambda root: root.create_dataset("codebook", (1 << 24, 16, 1), "c8", chunks=True))


def samples(**counts):
    x = noise(1, 1, 1, 1, counts.get("frequencies", 1), counts.get("times", 1))
    return npz(channels=x, frequencies=np.arange(x.shape[4]), times=np.arange(x.shape[5]))


CASES = [
    ("max_decoded_bytes", IMPORT, lambda: zip_bomb(1 << 40)),
    ("max_decoded_bytes", IMPORT, lambda: hollow_hdf5(210, 21, 64, 512, 401)),
    ("max_expansion", IMPORT, lambda: zip_bomb(1 << 30)),
    ("max_expansion", IMPORT, lambda: mat_bomb(1 << 31)),
    ("max_expansion", IMPORT, lambda: hollow_hdf5(4, 4, 64, 512, 401)),
    ("max_json_bytes", IMPORT, lambda: b"[" + b"0," * (33 << 20) + b"0]"),
    ("max_query_bytes", "/sinr", lambda: zip_bomb(2 << 30)),
    ("max_nesting", IMPORT, lambda: b"[" * 10**6),
    ("max_nesting", IMPORT, lambda: hdf5(looped)),
    ("max_nesting", IMPORT, lambda: mat(outer=nested(20))),
    ("max_variables", IMPORT, lambda: npz(**{f"x{n}": 0 for n in range(60)})),
    ("max_variables", IMPORT, lambda: hdf5(**{f"x{n}": 0 for n in range(60)})),
    ("max_links", "/v1/datasets", lambda: PAPER | {"users": 2**31 - 1, "stations": 2**31 - 1}),
    ("max_links", IMPORT, lambda: npy(np.zeros((10**6, 10**6, 1, 1, 0), np.complex64))),
    ("max_antennas", "/v1/datasets", lambda: PAPER | {"tx_antennas": 10**6}),
    ("max_paths", "/v1/datasets", lambda: PAPER | {"paths": 10**9}),
    ("max_frequencies", "/v1/datasets", lambda: PAPER | {"paths": 10**9, "subcarrier_spacing": 1}),
    ("max_frequencies", IMPORT, lambda: samples(frequencies=4097)),
    ("max_snapshots", "/v1/datasets", lambda: PAPER | {"snapshots": 10**9, "snapshot_interval": 1}),
    ("max_snapshots", IMPORT, lambda: samples(times=10_001)),
    ("max_link_bytes", "/v1/datasets", lambda: PAPER | {"tx_antennas": 4096, "paths": 8192}),
    ("max_response_bytes", "/channels", lambda: grid(2000)),
    ("max_response_bytes", "/sinr", lambda: grid(10**5) | {"noise_power": 1}),
    ("max_query_work", "/sinr?format=npy", lambda: grid(5000) | {"noise_power": 1}),
    ("max_response_bytes", "/gains", lambda: grid(10**4)),
    ("max_response_bytes", "/sinr", lambda: grid(3000) | FOUR_STREAMS),
    ("max_query_work", "/sinr?format=npy", lambda: grid(3000) | FOUR_STREAMS),
    ("max_query_bytes", "/sinr", large_codebook),
]


@pytest.mark.parametrize(("limit", "path", "make"), CASES, ids=[case[0] for case in CASES])
def test_past_a_limit_the_refusal_names_it(capped, limit, path, make):
    body, path = make(), path if path.startswith("/v1") else capped.dataset + path
    response = capped.http.post(path, content=json.dumps(body) if type(body) is dict else body)
    refused(response, 413, f"CSISTORE_{limit.upper()}")


def test_a_body_is_refused_by_its_declared_size(capped):
    with announce(capped, 1 << 40) as connection, connection.getresponse() as response:
        assert response.status == 413
        assert b"CSISTORE_MAX_BODY_BYTES" in response.read()


def test_a_body_of_no_declared_size_is_refused_as_it_passes_the_limit(tmp_path):
    with Service(tmp_path, "--workers", "0", max_body_bytes="1KiB") as service:
        refused(service.http.post(IMPORT, content=iter([npy(X)])), 413, "MAX_BODY_BYTES")


def test_the_queue_is_bounded(capped):
    request = {"conditions": {"noise_power": 1}}
    jobs = [capped.submit(capped.dataset, **request) for _ in range(2)]
    response = capped.http.post(f"{capped.dataset}/compressions", json=request)
    refused(response, 429, "CSISTORE_MAX_QUEUED_JOBS")
    capped.call("DELETE", jobs[0], 204)
    capped.submit(capped.dataset, **request)


def test_heavy_requests_are_bounded_while_light_ones_answer(capped):
    def ask():
        return capped.http.post(f"{capped.dataset}/sinr", json={"noise_power": 1})

    with ExitStack() as uploads:
        for _ in range(3):
            uploads.enter_context(announce(capped, 1000))
        capped.call("GET", capped.dataset)
        refused(response := ask(), 429, "CSISTORE_MAX_HEAVY_REQUESTS")
        assert response.headers["retry-after"] == "1"
    until(lambda: ask().is_success)


def test_a_series_grows_up_to_the_limits(capped):
    fields = PAPER | {"users": 1, "stations": 1, "tx_antennas": 8, "paths": 4096}
    fields |= {"subcarrier_spacing": 15e3, "snapshot_interval": 1e-3, "snapshots": 9999}
    path = capped.call("POST", "/v1/datasets", 201, json=fields).headers["location"] + "/snapshots"
    for body in {"snapshots": 10**9}, {"times": [20, 21]}:
        refused(capped.http.post(path, json=body), 413, "CSISTORE_MAX_SNAPSHOTS")
    assert capped.call("POST", path, json={"snapshots": 1}).json()["snapshots"] == 10_000


def test_work_follows_the_samples_that_a_query_picks(tmp_path):
    with Service(tmp_path, "--workers", "0", max_query_work=10**9) as service:
        every = {"frequencies": list(range(4096))}
        response = service.upload(channels=noise(1, 1, 8, 32, 4096), **every)
        for question, fields in ("gains", {}), ("channels", {}), ("sinr", {"noise_power": 1}):
            service.array("POST", f"{response}/{question}", json=every | fields)
        series = service.upload(channels=noise(1, 1, 1, 1, 1, 7000), times=np.arange(7000))
        service.call("POST", f"{series}/gains", json={"times": list(range(110))})
        spread = {"times": list(range(0, 7000, 64))}
        refused(service.http.post(f"{series}/gains", json=spread), 413, "MAX_QUERY_WORK")


def test_every_limit_is_tried_and_documented():
    others = {"max_body_bytes", "max_queued_jobs", "max_heavy_requests"}
    assert {case[0] for case in CASES} | others == set(Limits.model_fields)
    manual = (ROOT / "docs/operations.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name.upper()}`" not in manual] == []


def test_the_papers_largest_setting_is_within_the_limits(capped):
    dataset = capped.call("POST", "/v1/datasets", 201, json=PAPER).headers["location"]
    factors = npz(left=noise(401, 64, 2), right=noise(401, 2, 512))
    capped.call("PUT", f"{dataset}/links/209/20", content=factors)
    assert capped.array("GET", f"{dataset}/links/209/20").shape == (64, 512, 401)
