"""Data folders as released versions wrote them. They are never written again.

Each holds sources in both forms, and one that was deleted; compressions of every stored
form; and a job that is still queued. Version 2 adds plane waves, and time series of paths and of
frequency responses. `expected.json` has each path's SINR for its `question`.
"""

import hashlib
import json
import shutil
import sqlite3
import subprocess
from contextlib import closing

import numpy as np
import pytest

from tests.support import reference
from tests.support.data import ROOT, npz
from tests.support.service import COMMAND, Service, refused


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_store_opens_whole_and_gives_its_sinr(tmp_path, version):
    shutil.unpack_archive(ROOT / f"tests/data/store-{version}.zip", tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())
    with Service(tmp_path) as service:
        listed = [
            service.call("GET", f"/v1/{x}").json()["total"] for x in ("datasets", "compressions")
        ]
        assert listed == expected["totals"]
        for path, sinr in expected["sinr"].items():
            np.testing.assert_allclose(service.sinr(path, **expected["question"]), sinr, rtol=1e-3)
        service.report(expected["queued"])
        found = service.sinr(expected["queued"], **expected["question"])
        assert reference.sinr_error(np.array(expected["sinr"][expected["source"]]), found) < 0.03
        for kind in "datasets", "compressions":
            views = service.call("GET", f"/v1/{kind}").json()["items"]
            assert not any(view["warnings"] for view in views)
        assert "sample" in service.call("GET", "/").text
    assert subprocess.run([*COMMAND, "verify", "--data-dir", service.folder]).returncode == 0


def test_a_key_in_the_first_catalogue_still_gives_its_data_set(tmp_path):
    """The folder has one data set, which was imported from `x` with the key "old"."""

    def send(channels):
        options = {"content": npz(channels=channels), "headers": {"Idempotency-Key": "old"}}
        return service.http.post("/v1/datasets/import", **options)

    x = np.array([1, 2j, 3, 5], np.complex64).reshape(1, 1, 2, 2, 1)
    shutil.unpack_archive(ROOT / "tests/compatibility/keyed-store.zip", tmp_path)
    with Service(tmp_path, "--workers", "0") as service:
        stored = service.files()
        for _ in range(2):
            refused(send(2 * x), 422, "different request")
            assert send(x).json().get("id") == "a38291ffe2d5c3e7"
        assert service.files() == stored


def test_a_compression_from_before_scopes_keeps_its_key_and_promises_full_load(tmp_path):
    def digest(value):  # as the first release fingerprints a request
        return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()

    def warnings(**change):
        answer = service.call("POST", f"/v1/compressions/{id}/sinr", json=conditions | change)
        return answer.json()["warnings"]

    shutil.unpack_archive(ROOT / "tests/data/store-1.zip", tmp_path)
    id, dataset = "ae2ff874af93e0de", "21f278b17be1e0a2"
    with closing(sqlite3.connect(tmp_path / "data/catalogue.sqlite")) as catalogue, catalogue:
        (text,) = catalogue.execute(
            "SELECT request FROM compressions WHERE id = ?", [id]
        ).fetchone()
        catalogue.execute(
            "INSERT INTO request_keys (key, fingerprint, compression_id) VALUES (?, ?, ?)",
            [digest("old"), digest([dataset, json.loads(text)]), id],
        )
    conditions, path = json.loads(text)["conditions"], f"/v1/datasets/{dataset}"
    with Service(tmp_path, "--workers", "0") as service:
        again = {"json": {"conditions": conditions}, "headers": {"Idempotency-Key": "old"}}
        job = service.call("POST", f"{path}/compressions", 202, **again).json()
        assert (job["id"], job["request"]["scope"]) == (id, "full_load")
        again["json"]["scope"] = "any"
        refused(service.http.post(f"{path}/compressions", **again), 422, "different request")

        assert warnings() == []
        (warning,) = warnings(users=[0])
        assert "tens of dB" in warning
        assert "scope 'scheduled'" in warning
        (warning,) = warnings(noise_power=1e-16)
        assert f"{job['report']['sinr_error']['mean']:.1%}" in warning

        service.call("DELETE", "/v1/compressions/bb37d9543b07c409", 204)  # the queued job
        uncovered = service.call("DELETE", f"{path}/source", 204).headers["x-warnings"]
        assert "uses: one_per_cell, light_load" in uncovered
