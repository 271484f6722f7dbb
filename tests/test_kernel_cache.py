"""Where the kernel is kept, and who compiles it. A stand-in takes the compiler's place."""

import os
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

import pytest

from csistore.channel import kernel
from csistore.channel.kernel import caching
from csistore.errors import SetupError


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
    monkeypatch.setattr(caching, "_compile_in_a_child", lambda: calls.append(time.sleep(0.05)))
    return calls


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
    caching.discard()
    assert caching.folder.__wrapped__() is None


def test_another_processor_has_another_folder(places, monkeypatch):
    ours = caching.folder()
    monkeypatch.setenv("NUMBA_CPU_NAME", "another")
    assert caching.folder.__wrapped__() != ours


def test_files_whose_constants_are_compiled_in_count_as_the_kernels():
    assert {"reception.py", "link_table.py"} <= {file.name for file in caching._sources()}


def test_of_many_that_come_together_one_compiles(compilations):
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda _: caching.fill(), range(8)))
    assert len(compilations) == 1
    assert caching.is_filled()


def test_a_damaged_cache_is_compiled_anew(compilations, monkeypatch):
    caching.fill()
    (damaged := caching.folder() / "carry.nbi").touch()

    def entry_points():
        if damaged.exists():
            raise EOFError
        return "loaded"

    monkeypatch.setattr(kernel, "entry_points", entry_points)
    assert (kernel.load.__wrapped__(), len(compilations)) == ("loaded", 2)


@pytest.mark.parametrize(("end", "words"), [("exit 1", "failed"), ("kill -9 $$", "signal 9")])
def test_a_compiler_that_fails_says_how(places, tmp_path, monkeypatch, end, words):
    (python := tmp_path / "python").write_text(f"#!/bin/sh\necho last words >&2\n{end}\n")
    python.chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(python))
    with pytest.raises(SetupError, match=words) as caught:
        caching.fill()
    assert caught.value.__notes__ == ["last words\n"]
    assert not caching.is_filled()
