import json
import zipfile

import numpy as np
import pytest

from tests.support.data import CLUSTERS, CONDITIONS, complex_json, noise
from tests.support.files import mat

pytestmark = pytest.mark.slow


def test_a_whole_session_from_the_shell(run, service, tmp_path):
    dataset = run("upload", CLUSTERS, "--name", "[red]\x1b[2Jdrop", "--json")["id"]
    conditions = "--noise-power", CONDITIONS["noise_power"], "--streams", 2
    job = run("compress", dataset, *conditions, "--scope", "full_load", "--json")
    expected = service.sinr(f"/v1/compressions/{job['id']}", frequencies=[-1e6, 0], **CONDITIONS)
    assert run("sinr", job["id"], "--frequencies", "-1e6,0", "--json")["sinr"] == expected.tolist()
    assert f"{10 * np.log10(expected[0, 1, 5, 1]):.2f}" in run("sinr", job["id"]).splitlines()[-1]
    assert "warning:" in run("sinr", job["id"], "--users", "0", "-o", "sinr.mat")
    run("channels", dataset, "--users", "1,2", "-o", "h.npy")
    assert np.load(tmp_path / "h.npy").shape == (1, 1, 2, 3, 4, 32)
    listing = run("ls")
    assert r"[red]\x1b[2Jdrop" in listing
    assert f"{job['report']['byte_ratio']:.1f}x smaller" in listing
    assert "SINR error in scope full_load" in listing
    shown, uplink = run("show", job["id"]), job["report"]["uses"]["uplink"]
    assert "report.sinr_error.mean" in shown
    assert shown.splitlines()[-1].split()[:3] == ["uplink", "no", f"{uplink['mean']:.2%}"]
    run("export", job["id"])
    assert zipfile.is_zipfile(tmp_path / f"{job['id']}.zarr.zip")
    assert "warning: The source is deleted" in run("rm", dataset, "--source")
    assert run("show", dataset, "--json")["state"] == "source_deleted"
    run("rm", dataset)
    assert "no compression or data set" in run("show", job["id"], status=1)


def test_a_slot_comes_from_options_and_files(run, service, tmp_path):
    path = service.upload(channels=noise(3, 2, 2, 4, 2), delays=np.full((3, 2, 2), 1e-6))
    id, book = path.split("/")[-1], noise(2, 4, 1)
    power, index = np.reshape([1, 0, 2.0], (1, 1, 3, 1)), np.reshape([1, 0], (1, 2, 1))
    query = {"noise_power": [1, 2, 3], "frequencies": [0, 2e5], "precoder": "codebook"}
    arrays = {"stream_power": power, "codebook": book, "codebook_index": index}
    spelt = {k: complex_json(x) if x is book else x.tolist() for k, x in arrays.items()}
    expected = service.call("POST", f"{path}/sinr", json=query | spelt | {"eesm_beta": 2}).json()

    np.save(tmp_path / "book.npy", book)
    np.savez(tmp_path / "arrays.npz", **arrays)
    (tmp_path / "power.mat").write_bytes(mat(P=power))
    options = (
        "--noise-power 1,2,3 --frequencies 0,2e5 --precoder codebook --codebook book.npy "
        "--codebook-index arrays.npz --stream-power power.mat --eesm-beta 2 --json"
    )
    assert run("sinr", id, *options.split()) == expected
    (tmp_path / "query.json").write_text(json.dumps(query | spelt))
    table = run("sinr", id, "--query", "query.json", "--eesm-beta", 2)
    assert table.split()[-1] == f"{10 * np.log10(expected['effective_sinr'][0][2]):.2f}"
    (tmp_path / "query.mat").write_bytes(mat(**query | arrays | {"noise_power": 9}))
    levels = ",".join(map(str, 30 + 10 * np.log10(query["noise_power"])))
    found = run("sinr", id, "--query", "query.mat", "--noise-power-dbm", levels, "--json")
    np.testing.assert_allclose(found["sinr"], expected["sinr"], rtol=1e-6)
    assert "must hold users" in run("sinr", id, "--users", "arrays.npz", status=1)

    gain = service.array("POST", f"{path}/gains")[0, 0, 2, 1]
    assert run("gains", id, "--stations", 1).split()[-1] == f"{10 * np.log10(gain):.2f}"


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
