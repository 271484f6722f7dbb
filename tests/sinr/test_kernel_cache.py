"""Where the kernel is kept, and who compiles it. A stand-in takes the compiler's place."""

import fcntl
import os
import random
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest

from csistore.errors import SetupError
from csistore.sinr.kernel import caching, manifest

FILES = {name: random.Random(name).randbytes(12_000) for name in ("a.nbi", "a.nbc", "b.nbc")}


@pytest.fixture
def places(tmp_path, monkeypatch):
    """The three places in the order in which they are tried, none of them made yet."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(caching, "folder", cache(caching.folder.__wrapped__))
    return [tmp_path / name for name in ("chosen", "csistore", f"csistore-{os.getuid()}")]


@pytest.fixture
def compilations(places, monkeypatch):
    calls = []

    def run_child(scratch, options):
        calls.append(options)
        time.sleep(0.05)
        for name, content in FILES.items():
            Path(scratch, name).write_bytes(content)
        return 0, ""

    monkeypatch.setattr(caching, "_run_child", run_child)
    return calls


@pytest.fixture
def child(places, tmp_path, monkeypatch):
    """Puts a shell script in the compiler's place. It runs in the folder that it is to fill."""

    def replace(script):
        (python := tmp_path / "python").write_text(f"#!/bin/sh\n{script}\n")
        python.chmod(0o700)
        monkeypatch.setattr(sys, "executable", str(python))

    return replace


@pytest.mark.parametrize("blocked", [0, 1, 2])
def test_the_first_place_that_can_be_written_is_taken(places, blocked):
    for place in places[:blocked]:
        place.touch()  # permissions would not stop root
    assert caching.folder().parent == places[blocked]


def test_with_no_place_nothing_is_compiled_ahead(places, compilations):
    for place in places:
        place.touch()
    caching.fill()
    assert (caching.folder(), caching.is_filled(), compilations) == (None, False, [])


def test_someone_elses_folder_is_not_trusted(places, monkeypatch):
    someone_else = os.getuid() + 1
    monkeypatch.setattr(os, "getuid", lambda: someone_else)
    assert caching.folder() is None


def test_a_full_disk_is_passed_over_unless_it_has_the_kernel(places, compilations, monkeypatch):
    caching.fill()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    assert caching.folder.__wrapped__() == caching.folder()
    (caching.folder() / "a.nbc").write_bytes(b"")
    assert caching.folder.__wrapped__() is None


def test_another_processor_has_another_folder(places, monkeypatch):
    ours = caching.folder()
    monkeypatch.setenv("NUMBA_CPU_NAME", "another")
    assert caching.folder.__wrapped__() != ours


def test_files_whose_constants_are_compiled_in_count_as_the_kernels():
    assert {"reception.py", "lmmse.py"} <= {file.name for file in caching._sources()}


def test_of_many_that_come_together_one_compiles(compilations):
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda _: caching.fill(), range(8)))
    assert len(compilations) == 1
    assert caching.is_filled()


def swap(file):
    other = file.with_name("b.nbc")
    ours, theirs = file.read_bytes(), other.read_bytes()
    file.write_bytes(theirs)
    other.write_bytes(ours)


DAMAGE = {
    "zeroed": lambda x: x.write_bytes(bytes(100) + x.read_bytes()[100:]),
    "truncated": lambda x: x.write_bytes(x.read_bytes()[:-1]),
    "emptied": lambda x: x.write_bytes(b""),
    "extended": lambda x: x.write_bytes(x.read_bytes() + b"\n"),
    "missing": Path.unlink,
    "swapped": swap,
    "a folder": lambda x: (x.unlink(), x.mkdir()),
}


@pytest.mark.parametrize("name", ["a.nbi", "a.nbc", manifest.NAME])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_compiled_anew_once(compilations, name, damage):
    caching.fill()
    DAMAGE[damage](caching.folder() / name)
    assert not caching.is_filled()
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(lambda _: caching.fill(), range(4))) == [FILES] * 4
    assert (len(compilations), caching.is_filled()) == (2, True)


def test_a_manifest_that_is_cut_or_changed_anywhere_is_refused(tmp_path):
    manifest.write(tmp_path, FILES)
    assert manifest.read(tmp_path) == FILES
    whole = (file := tmp_path / manifest.NAME).read_bytes()
    for at in range(len(whole)):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
            file.write_bytes(damaged)
            assert manifest.read(tmp_path) is None


def test_another_kernels_files_are_refused_even_with_their_manifest(compilations, tmp_path):
    (other := tmp_path / "kernel-other").mkdir()
    manifest.write(other, FILES)
    shutil.copytree(other, caching.folder(), dirs_exist_ok=True)
    assert not caching.is_filled()


def test_what_a_killed_compiler_left_is_cleared_away(compilations):
    (caching.folder() / "compiling-left" / "entry").mkdir(parents=True)
    caching.fill()
    assert {x.name for x in caching.folder().iterdir()} == {*FILES, manifest.NAME, "lock"}


def test_without_locks_each_process_still_gets_the_kernel(compilations, monkeypatch):
    def flock(*_):
        raise OSError("no locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(lambda _: caching.fill(), range(4))) == [FILES] * 4
    assert caching.is_filled()


def test_of_numbas_settings_the_compiler_gets_only_the_processor(child, monkeypatch):
    for name in [x for x in os.environ if x.startswith("NUMBA_") and x != "NUMBA_CACHE_DIR"]:
        monkeypatch.delenv(name)
    for name in "DISABLE_JIT", "OPT", "BOUNDSCHECK", "YET_TO_BE_INVENTED", "CPU_NAME":
        monkeypatch.setenv(f"NUMBA_{name}", "1")
    child("env | grep ^NUMBA_ > settings")
    assert caching.fill() == {"settings": b"NUMBA_CPU_NAME=1\n"}


@pytest.mark.parametrize("end", ["exit 1", "kill -SEGV $$"])
def test_a_compiler_that_fails_is_followed_by_the_public_one(child, end):
    child(f'case "$*" in *--public) echo code > public;; *) touch partial; {end};; esac')
    assert caching.fill() == {"public": b"code\n"}


@pytest.mark.parametrize(
    ("end", "words"), [("exit 1", "failed"), ("exit 0", "failed"), ("kill -9 $$", "signal 9")]
)
def test_a_compiler_that_fails_or_leaves_nothing_says_how(child, end, words):
    child(f"echo last words >&2\n{end}")
    with pytest.raises(SetupError, match=words) as caught:
        caching.fill()
    assert caught.value.__notes__ == ["last words\n"]
    assert not caching.is_filled()
