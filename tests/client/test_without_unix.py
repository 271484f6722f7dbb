"""The shell in a Python that lacks what Windows lacks."""

import json
import subprocess
import sys

import numpy as np
import pytest

from tests.support.data import complex_json, noise
from tests.support.files import mat, mat73
from tests.support.service import environment

pytestmark = pytest.mark.slow

PROGRAM = """
import os, runpy, sys
sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp", "_posixshmem"]))
del os.fork, os.forkpty, os.register_at_fork
runpy.run_module("csistore", run_name="__main__")
"""


@pytest.fixture
def run(service, tmp_path):
    def run(line, status=0):
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM, *line.split()],
            capture_output=True,
            encoding="cp1252",
            cwd=tmp_path,
            env=environment(url=service.url) | {"PYTHONIOENCODING": "cp1252"},
        )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return json.loads(done.stdout) if "--json" in line else done.stdout + done.stderr

    return run


def test_every_remote_command_runs_with_options_that_name_files(run, service, tmp_path):
    book, hertz = noise(1, 4, 1), [0, 2e5]
    grants = {"user": [2], "first_block": [0], "blocks": [2], "noise_power": 1}
    np.savez(tmp_path / "drop.npz", channels=noise(3, 2, 2, 4, 2), delays=np.full((3, 2, 2), 1e-6))
    np.save(tmp_path / "hertz.npy", hertz)
    np.savez(tmp_path / "users.npz", chosen=[0, 2])
    (tmp_path / "book.mat").write_bytes(mat(W=book))
    (tmp_path / "slot.mat").write_bytes(mat(**grants, weights=book))
    (tmp_path / "csi.json").write_text(json.dumps({"panel": [2, 1], "noise_power": 1}))

    sampled = "drop.npz --frequencies hertz.npy"
    id = run(f"upload {sampled} --snapshot-interval 1 --name 東京 --json")["id"]
    assert run(f"append {id} {sampled} --json")["snapshots"] == 2
    book = complex_json(book)
    questions = {
        "sinr --noise-power 1 --precoder codebook --codebook book.mat": (
            {"noise_power": 1, "precoder": "codebook", "codebook": book}
        ),
        "grants --query slot.mat": grants | {"weights": book},
        "csi --query csi.json": {"panel": [2, 1], "noise_power": 1},
        "gains --users users.npz": {"users": [0, 2]},
        "channels": {},
    }
    for line, fields in questions.items():
        route = f"/v1/datasets/{id}/{line.split()[0]}"
        expected = service.call("POST", route, json=fields | {"frequencies": hertz}).json()
        assert run(f"{line} {id} --frequencies hertz.npy --json") == expected

    job = run(f"compress {id} --max-link-error 0.1 --json")["id"]
    assert run(f"export {job} -o drop.zip --json")["bytes"] > 0
    assert run("upload drop.zip --json")["status"] == "done"
    assert "needs Linux" in run("gains drop.zip", status=1)
    assert r"\u6771\u4eac" in run(f"show {id}")
    assert job in run("ls")
    assert run(f"rm {id} --json") == {"deleted": id}


def test_what_cannot_run_there_says_so(run, tmp_path):
    assert "csistore serve needs Linux" in run("serve --port 0", status=1)
    (tmp_path / "users.mat").write_bytes(mat73(users=np.zeros(1)))
    assert "saved with -v7 or -v6" in run("gains abc --users users.mat", status=1)
