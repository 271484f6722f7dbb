import json
import subprocess
import zipfile

import numpy as np
import pytest

from tests.support.data import CLUSTERS, CONDITIONS
from tests.support.service import COMMAND, environment


@pytest.fixture
def run(service, tmp_path):
    def run(*arguments, status=0):
        done = subprocess.run(
            [*COMMAND, *map(str, arguments)],
            capture_output=True,
            text=True,
            cwd=tmp_path,
            env=environment(url=service.url),
        )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done.stdout + done.stderr

    return run


def test_a_whole_session_from_the_shell(run, service, tmp_path):
    dataset = run("upload", CLUSTERS, "--name", "[red]\x1b[2Jdrop", "--json")["id"]
    job = run(
        "compress", dataset, "--noise-power", CONDITIONS["noise_power"], "--streams", 2, "--json"
    )
    expected = service.sinr(f"/v1/compressions/{job['id']}", frequencies=[-1e6, 0], **CONDITIONS)
    assert run("sinr", job["id"], "--frequencies", "-1e6,0", "--json")["sinr"] == expected.tolist()
    assert f"{10 * np.log10(expected[0, 1, 5, 1]):.2f}" in run("sinr", job["id"]).splitlines()[-1]
    assert "warning:" in run("sinr", job["id"], "--users", "0", "-o", "sinr.mat")
    run("channels", dataset, "--users", "1,2", "-o", "h.npy")
    assert np.load(tmp_path / "h.npy").shape == (1, 1, 2, 3, 4, 32)
    listing = run("ls")
    assert r"[red]\x1b[2Jdrop" in listing
    assert f"{job['report']['byte_ratio']:.1f}x smaller" in listing
    assert "report.sinr_error.mean" in run("show", job["id"])
    run("export", job["id"])
    assert zipfile.is_zipfile(tmp_path / f"{job['id']}.zarr.zip")
    run("rm", dataset, "--source")
    assert run("show", dataset, "--json")["state"] == "source_deleted"
    run("rm", dataset)
    assert "no compression or data set" in run("show", job["id"], status=1)


def test_a_folder_of_arrays_goes_up_link_by_link(run, clusters, tmp_path):
    for name, array in clusters.items():
        np.save(tmp_path / name, array)
    info = run("upload", tmp_path, "--json")
    assert (info["missing_count"], info["has_delays"], info["serving"]) == (
        0,
        True,
        [0, 0, 1, 1, 2, 2],
    )


def test_failures_say_why_and_exit_with_an_error(run, tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    assert "no known format" in run("upload", "notes.txt", status=1)
    assert "numbers" in run("sinr", "abc", "--users", "one", status=2)
    assert "no catalogue" in run("verify", status=1)
