"""Data folders as released versions wrote them. They are never written again.

Each holds sources in both forms, and one that was deleted; compressions of every stored
form; and a job that is still queued. Version 2 adds plane waves, and time series of paths and of
frequency responses. Version 3 adds blocks of small links, in which one was replaced, appended
snapshots, and an imported archive. `expected.json` has each path's SINR for its `question`.
"""

import hashlib
import json
import shutil
import sqlite3
import subprocess
from contextlib import closing

import numpy as np
import pytest

from csistore.api.schemas.requests import NewCompression
from csistore.channel import Runner
from csistore.formats.containers.detection import Container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Choices, read_drop
from csistore.settings import Settings
from csistore.store import compressions, datasets, uploads
from csistore.store.cache import NetworkCache
from csistore.store.catalogue.request_keys import RequestKey
from csistore.store.store import open_store
from csistore.store.verify import verify
from tests.store.steps import work
from tests.support import reference, series
from tests.support.data import ROOT, noise, npz
from tests.support.service import COMMAND, Service, about_the_data, refused


@pytest.mark.parametrize("version", [1, 2, 3])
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
            assert not any(about_the_data(view["warnings"]) for view in views)
        assert "sample" in service.call("GET", "/").text
    assert subprocess.run([*COMMAND, "verify", "--data-dir", service.folder]).returncode == 0


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_old_source_takes_further_uploads_and_appends_and_compresses(tmp_path, version):
    """Its data sets are sealed, so the test opens them again in the old catalogue."""

    def held(dataset):
        with NetworkCache(store, Runner()).source(datasets.find(store, dataset.id)) as network:
            return series.rebuilt(network)

    def drop(x, dataset, **others):
        axes = "user,station,rx,tx," + ("frequency" if dataset.frequencies else "path")
        choices = Choices(axes=axes + ",snapshot" * (x.ndim == 6), into=dataset.sampling)
        return read_drop(Container("arrays", {"channels": x, **others}), choices, Workspace())

    shutil.unpack_archive(ROOT / f"tests/data/store-{version}.zip", tmp_path)
    with closing(sqlite3.connect(tmp_path / "data/catalogue.sqlite")) as catalogue, catalogue:
        catalogue.execute("UPDATE datasets SET state = 'open' WHERE state = 'sealed'")
        catalogue.execute("DELETE FROM compressions WHERE status = 'queued'")
    with open_store(Settings(data_dir=tmp_path / "data")) as store:
        kept = [x for x in datasets.page(store)[0] if x.state == "open"]
        assert len(kept) > 1
        assert any(x.times for x in kept) == (version > 1)
        for dataset in kept:
            x = held(dataset)
            scale = np.abs(x).max()
            x[1:2, :1] = scale * noise(1, 1, *x.shape[2:])
            own = x[1:2, :1] if dataset.times else x[1:2, :1].reshape(1, 1, *dataset.shape[2:])
            when = {"times": np.array(dataset.times)} if dataset.times else {}
            uploads.put_link(store, dataset, 1, 0, drop(own, dataset, **when))
            if dataset.times:
                more, times = scale * noise(*dataset.shape, 2), dataset.times[-1] + np.arange(1, 3)
                new = drop(more, dataset, times=times)
                uploads.append(store, dataset, times, new, RequestKey(None, None))
                x = np.concatenate([x, more], -1)
            np.testing.assert_allclose(held(dataset), x, atol=1e-5 * scale)

            request = NewCompression.model_validate({"max_link_error": 0.05}).resolved()
            job = compressions.enqueue(store, dataset.id, request)
            assert work(store)
            job = compressions.finished(store, job.id)
            with NetworkCache(store, Runner()).compressed(job) as network:
                assert np.linalg.norm(series.rebuilt(network) - x) <= 0.05 * np.linalg.norm(x)
        assert not any(faults for _, faults in verify(store))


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
