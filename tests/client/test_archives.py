"""Exported archives in the client, the shell and Octave."""

import io
import json
import shutil
import subprocess
import sys
import warnings
import zipfile

import httpx
import numpy as np
import pytest
import scipy.io
from typer.testing import CliRunner

import csistore
from csistore import Client, cli, errors
from csistore.client.archives import is_archive
from tests.support.data import noise, npz
from tests.support.octave import octave

pytestmark = pytest.mark.filterwarnings("ignore::csistore.errors.UnverifiedWarning")

GRANT = "--panel 2,1 --user 1 --first-block 0 --blocks 1 --pmi 3,0,0,1 --eesm-beta 2"
QUERIES = [
    "sinr --users 0,2 --eesm-beta 2",
    "csi --panel 2,1 --cqi-thresholds-db 0,5",
    f"grants {GRANT}",
    "gains --stations 1",
    "channels --frequencies 3e5",
]


@pytest.fixture(scope="module")
def exported(service, tmp_path_factory):
    """A compression of a time series of frequency responses, and its archive."""
    with Client(service.url) as client, warnings.catch_warnings(action="ignore"):
        samples = {"frequencies": [1e5, 3e5], "times": [0.5, 0.75]}
        dataset = client.upload(noise(3, 2, 2, 4, 2, 2), name="drop 1", **samples)
        compression = dataset.compress(noise_power=0.5, streams=2, scope="full_load")
        compression.export(path := tmp_path_factory.mktemp("exported") / "drop.zarr.zip")
        yield compression, path


@pytest.fixture
def unzipped(exported, tmp_path):
    shutil.unpack_archive(exported[1], folder := tmp_path / "unzipped")
    return folder


@pytest.fixture
def shell(service, tmp_path, monkeypatch):
    """A command in this process, which then loads the kernel only once."""

    def shell(line, status=0):
        arguments = [*line.split(), "--url", service.url]
        done = CliRunner().invoke(cli.app, arguments, catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done

    monkeypatch.chdir(tmp_path)
    return shell


def test_an_import_has_the_report_the_warnings_and_the_answers(client, exported, unzipped):
    original, path = exported
    for source, name in (path, None), (unzipped, "a&b"):
        with pytest.warns(errors.UnverifiedWarning) as caught:
            copy = client.import_archive(source, name=name)
        assert [(str(x.message), x.filename) for x in caught] == [
            (text, __file__) for text in original.warnings
        ]
        assert (copy.id != original.id, copy.report) == (True, original.report)
        assert client.dataset(copy.info["dataset_id"]).info["name"] == (name or "drop 1")
        np.testing.assert_array_equal(copy.sinr(), original.sinr())


def test_an_import_whose_answer_is_lost_is_not_sent_again(client, exported, monkeypatch):
    def send(http, request, **options):
        response = original(http, request, **options)
        if request.method == "POST":
            made.append(json.loads(response.read())["id"])
            raise httpx.ReadError("lost")
        return response

    original, made = httpx.Client.send, []
    monkeypatch.setattr(httpx.Client, "send", send)
    assert [client.import_archive(exported[1]).id] == made


def test_what_is_no_archive_is_refused(client, tmp_path):
    (tmp_path / "drop.npz").write_bytes(npz(channels=noise(1, 1, 2, 2, 2)))
    for path in tmp_path, tmp_path / "drop.npz":
        with pytest.raises(errors.UnreadableError, match="no archive"):
            client.import_archive(path)


def test_an_archive_is_told_by_its_content(exported, unzipped, tmp_path):
    by_hand = shutil.make_archive(tmp_path / "by hand", "zip", tmp_path, unzipped.name)
    assert all(map(is_archive, [exported[1], unzipped, tmp_path / by_hand]))
    assert not is_archive(tmp_path)  # which may hold channels.npy beside an archive
    others = [b"", npz(x=1), exported[1].read_bytes()[:-30]]
    for document in '{"attributes": {"unit": "s"}}', '{"attributes": 1}', "{}", "[]", "{":
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            archive.writestr("zarr.json", document)
        others.append(file.getvalue())
    for data in others:
        (path := tmp_path / "other.zarr.zip").write_bytes(data)
        assert not is_archive(path)


def test_open_answers_as_the_compression_does(exported):
    compression, path = exported
    with csistore.open(path, cores=1) as archive:
        np.testing.assert_allclose(archive.sinr(), compression.sinr(), rtol=1e-6)


def test_open_hides_no_builtin_and_loads_nothing_before_it_is_called():
    program = """
import builtins, sys
from csistore import *
assert open is builtins.open
from csistore import open
assert open is not builtins.open and not {"csistore.local", "numba"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_upload_sees_that_a_file_or_a_folder_is_an_archive(shell, exported, unzipped):
    compression, path = exported
    for source in path, unzipped:
        done = shell(f"upload {source} --name copy --json")
        assert json.loads(done.stdout)["report"] == compression.report
        assert done.stderr.count("warning:") == len(compression.warnings)
    assert "--name" in shell(f"upload {path} --delay-unit ns", status=2).stderr


@pytest.mark.parametrize("query", QUERIES, ids=lambda line: line.split()[0])
def test_a_query_prints_the_same_for_a_path_as_for_an_id(shell, exported, query):
    compression, path = exported
    for form in ["--json"] if query.startswith("channels") else ["--json", ""]:
        here, there = (shell(f"{query} {each} {form}") for each in (path, compression.id))
        assert (here.stdout, here.stderr) == (there.stdout, there.stderr)


@pytest.mark.parametrize("format", ["npy", "npz", "mat"])
def test_a_query_saves_the_same_for_a_path_as_for_an_id(shell, exported, unzipped, format):
    def saved(target):
        done = shell(f"sinr {target} --users 1 -o out.{format}")
        assert "warning:" in done.stderr
        if format == "npy":
            return done.stderr, np.load("out.npy")
        if format == "mat":
            return done.stderr, scipy.io.loadmat("out.mat") | {"__header__": None}
        with np.load("out.npz") as arrays:
            return done.stderr, dict(arrays)

    np.testing.assert_equal(saved(unzipped.name), saved(exported[0].id))


def test_show_describes_an_archive(shell, exported):
    compression, path = exported
    assert json.loads(shell(f"show {path} --json").stdout)["report"] == compression.report
    assert "drop 1" in shell(f"show {path}").stdout


def test_an_id_stays_an_id_beside_a_folder_of_its_name(shell, exported, tmp_path):
    (tmp_path / (id := exported[0].id)).mkdir()
    assert json.loads(shell(f"show {id} --json").stdout)["id"] == id
    with pytest.raises(errors.UnreadableError, match="no archive"):
        shell(f"show ./{id}")
    with pytest.raises(errors.NotFoundError, match="no archive at that path"):
        shell("sinr missing.zarr.zip")


@pytest.mark.slow
def test_octave_imports_and_exports(service, client, exported, tmp_path):
    compression, path = exported
    shutil.copy(path, tmp_path / "a [b].zip")
    code = """
    first = csistore('import', 'a [b].zip');
    copy = csistore('import', csistore('export', first, '-'), 'name', 'a&b');
    sinr = csistore('sinr', copy, 'noise_power', 0.5, 'streams', 2);
    save -v7 out.mat sinr
    disp(copy.dataset_id);
    try, csistore('import', 'missing.zip'); catch e, disp(e.identifier); end
    try, csistore('export', copy, 'no/such.zip'); catch e, disp(e.identifier); end
    try, csistore('import', 'out.mat'); catch e, disp(e.identifier); end
    """
    id, *faults = octave(code, tmp_path, url=service.url).stdout.split()
    assert client.dataset(id).info["name"] == "a&b"
    assert faults == ["csistore:file", "csistore:file", "csistore:refused"]
    np.testing.assert_array_equal(
        scipy.io.loadmat(tmp_path / "out.mat")["sinr"], compression.sinr()
    )
