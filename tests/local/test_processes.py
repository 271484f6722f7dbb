"""An opened archive among the caller's threads, forks and pickles."""

import gc
import multiprocessing
import pickle
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from csistore import local
from csistore.errors import (
    ConflictError,
    DamagedError,
    InvalidInputError,
    SetupError,
    TooLargeError,
    UnreadableError,
)
from csistore.local import opened
from csistore.queries import links
from tests.support.archives import old_archive
from tests.support.service import environment, until

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

TIMES = [0, 0.065]  # in both segments


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "drop.zarr.zip").write_bytes(old_archive("2 path series"))
    return path


def sinr(archive):
    return archive.sinr(times=TIMES, frequencies=[0, 3e6])


def pool_threads():
    return {x for x in threading.enumerate() if x.name.startswith("csistore")}


@pytest.mark.parametrize("cores", [1, 2])
def test_threads_share_one_archive_from_its_first_query_on(file, cores):
    expected = sinr(local.open(file, cores=cores))
    with local.open(file, cores=cores) as archive, ThreadPoolExecutor(4) as threads:
        for found in threads.map(sinr, [archive] * 12):
            np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("cache_bytes", ["0", "1GiB"])
def test_forks_amid_queries_answer_and_do_not_verify_again(file, monkeypatch, cache_bytes):
    """Without a cache, parent and children all read the one open file at once."""
    monkeypatch.setenv("CSISTORE_CACHE_BYTES", cache_bytes)
    archive, stop = local.open(file, cores=2), threading.Event()
    expected = sinr(archive)
    monkeypatch.delattr(opened, "verified")

    def keep_asking():
        while not stop.is_set():
            np.testing.assert_array_equal(sinr(archive), expected)

    with ThreadPoolExecutor(2) as threads:
        asking = [threads.submit(keep_asking) for _ in range(2)]
        try:
            with multiprocessing.get_context("fork").Pool(3) as pool:
                answers = pool.map_async(sinr, [archive] * 6, chunksize=1).get(timeout=120)
        finally:
            stop.set()
    np.testing.assert_array_equal(answers, [expected] * 6)
    assert [future.result() for future in asking] == [None, None]


@pytest.mark.slow
def test_a_pickle_answers_elsewhere_without_the_service_and_leaves_nothing(file, tmp_path):
    script = """
import pickle, sys, multiprocessing.forkserver, numpy, psutil
archive = pickle.load(sys.stdin.buffer)
found = archive.sinr(times=[0, 0.065], frequencies=[0, 3e6], stream_power=numpy.ones((1, 1, 1, 2)))
assert not {"fastapi", "starlette", "sqlalchemy", "uvicorn", "alembic"} & set(sys.modules)
assert multiprocessing.forkserver._forkserver._preload_modules == ["__main__"]
assert not psutil.Process().children()
pickle.dump(found, sys.stdout.buffer)
"""
    (elsewhere := tmp_path / "elsewhere").mkdir()
    archive = local.open(file)
    sent = pickle.dumps(archive)
    assert len(sent) < 1000
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", script],
        input=sent,
        capture_output=True,
        cwd=elsewhere,
        env=environment() | {"TMPDIR": str(elsewhere)},
    )
    assert (done.returncode, done.stderr) == (0, b"")
    np.testing.assert_allclose(pickle.loads(done.stdout), sinr(archive), rtol=1e-5)
    assert set(tmp_path.rglob("*")) == {file, elsewhere}


def test_a_pickle_is_verified_once_and_refuses_another_file(file, monkeypatch):
    monkeypatch.chdir(file.parent)
    with local.open(file.name) as archive:
        sent, expected = pickle.dumps(archive), sinr(archive)
    monkeypatch.chdir("/")
    np.testing.assert_array_equal(sinr(pickle.loads(sent)), expected)
    with monkeypatch.context() as patch:
        patch.delattr(opened, "verified")
        pickle.loads(sent).close()
    file.write_bytes(old_archive("2 waves"))
    with pytest.raises(ConflictError, match="has changed since it was opened"):
        pickle.loads(sent)


def test_closing_frees_the_file_and_the_threads_but_spares_a_copy(file):
    def is_open():
        return str(file) in [x.path for x in psutil.Process().open_files()]

    gc.collect()
    gc.disable()  # none of it may wait for the collector of cycles
    try:
        before = pool_threads()
        with local.open(file, cores=2) as archive:
            expected, copy = sinr(archive), pickle.loads(pickle.dumps(archive))
            assert is_open()
            assert 1 <= len(pool_threads() - before) <= 2
        with pytest.raises(ConflictError, match="is closed"):
            sinr(archive)
        assert archive.report["bytes"] > 0
        np.testing.assert_array_equal(sinr(copy), expected)
        copy.close()
        until(lambda: not is_open() and not pool_threads() - before, seconds=10)
    finally:
        gc.enable()


def test_a_file_that_changes_once_it_is_open_is_not_computed_on(file, tmp_path):
    with zipfile.ZipFile(file) as members:
        members.extractall(folder := tmp_path / "drop.zarr")
    zipped, unzipped = local.open(file), local.open(folder)
    file.write_bytes(bytes(file.stat().st_size))
    (folder / "codes/c/0/0").write_bytes((folder / "codes/c/1/0").read_bytes())
    for archive in zipped, unzipped:
        with pytest.raises((DamagedError, UnreadableError), match="altered"):
            sinr(archive)


def test_blas_has_one_thread_only_during_a_query(file, monkeypatch):
    def blas_threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    archive = local.open(file)
    monkeypatch.setattr(links, "answer", lambda *_: {"channel": blas_threads()})
    with threadpool_limits(2):
        assert (archive.link(0, 0), blas_threads()) == ({1}, {2})


@pytest.mark.filterwarnings("ignore:This compression keeps only what SINR needs")
def test_changing_an_answer_changes_no_later_one(file):
    archive = local.open(file)
    for ask in archive.channels, archive.gains, archive.sinr, lambda: archive.link(0, 0, 1):
        expected = ask().copy()
        ask()[...] = 0
        np.testing.assert_array_equal(ask(), expected)


def test_what_cannot_be_opened_is_named(file, tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError):
        local.open(tmp_path / "absent.zip")
    with pytest.raises(UnreadableError, match="the folder has no zarr"):
        local.open(tmp_path)
    for cores in 0, 1.5, "2":
        with pytest.raises(InvalidInputError, match="cores must be"):
            local.open(file, cores=cores)
    (short := tmp_path / "short.zip").write_bytes(b"PK")
    with pytest.raises(UnreadableError, match="truncated"):
        local.open(short)
    monkeypatch.setenv("CSISTORE_MAX_LINKS", "5")
    with pytest.raises(TooLargeError, match="CSISTORE_MAX_LINKS"):
        local.open(file)
    monkeypatch.setenv("CSISTORE_MAX_LINKS", "many")
    with pytest.raises(SetupError, match="max_links"):
        local.open(file)
