import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.support.data import noise, npy, npz
from tests.support.sabotage import NEVER, Sabotage
from tests.support.service import COMMAND, Service, refused

pytestmark = pytest.mark.slow

X = noise(2, 2, 4, 32, 16)
REQUEST = {"ranks": {"rx": 4, "tx": 24, "path": 12}}


def on_a_small_disk(folder):
    """A command prefix that mounts 40 MB on `folder`, for that command alone."""
    folder.mkdir()
    script = 'mount -t tmpfs -o size=40m none "$0" && exec "$@"'
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, str(folder)]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"]).returncode:
        pytest.skip("this system gives no private mounts")
    return prefix


def fill(path, leave):
    with path.open("ab") as filler:
        filler.write(bytes(shutil.disk_usage(path.parent).free - leave))


def test_a_really_full_disk_gives_507_and_leaves_earlier_data_whole(tmp_path):
    command = [*on_a_small_disk(tmp_path / "data"), *COMMAND]
    with Service(tmp_path, command=command) as service:
        filler = Path(f"/proc/{service.process.pid}/root{service.folder}/filler")
        dataset, spare = service.upload(channels=X), service.upload(channels=X)
        job = service.compress(dataset, **REQUEST)
        before = service.tensors(job, 2, 2)
        for leave in 4 << 20, 8 << 10, 0:
            fill(filler, leave)
            for body in npz(channels=X), npz(channels=noise(2, 2, 8, 64, 96)):
                refused(service.http.post("/v1/datasets/import", content=body), 507, "disk is full")
            np.testing.assert_array_equal(service.tensors(dataset, 2, 2), X)
            np.testing.assert_array_equal(service.tensors(job, 2, 2), before)
            if leave > 1 << 20:  # as full as csistore itself makes it: the way out is still open
                service.call("DELETE", spare, 204)
            assert service.call("GET", "/v1/datasets").json()["total"] == 1
        filler.unlink()
        service.compress(service.upload(channels=X), **REQUEST)


def test_a_disk_that_fills_at_any_write_leaves_nothing_behind(tmp_path, monkeypatch):
    sabotage = Sabotage(tmp_path, monkeypatch)
    with Service(tmp_path) as service:
        dataset = service.upload(channels=X)
        files = service.files()
        for at in range(2):  # the block of each station
            with sabotage.planned("write", at, "full", NEVER):
                refused(service.http.post("/v1/datasets/import", content=npz(channels=X)), 507)
        with sabotage.planned("write", 0, "full"):
            refused(service.http.put(f"{dataset}/links/0/0", content=npy(X[1, 1])), 507)
        for steps in "write .*checkpoints", "write .*/values/", "sync .*zarr":
            with sabotage.planned(steps, 0, "full", NEVER):
                job = service.submit(dataset, **REQUEST)
                view = service.call("GET", job, params={"wait": 60}).json()
            assert view["status"] == "failed"
            assert "disk is full" in view["error"]
        service.call("DELETE", service.compress(dataset, **REQUEST), 204)
        assert service.files() == files
        np.testing.assert_array_equal(service.tensors(dataset, 2, 2), X)
