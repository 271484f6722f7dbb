"""The real kernel, compiled into private caches and used by fresh processes. This is slow."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.data import ROOT
from tests.support.service import Service

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

# Compares SINR with the float64 reference, and prints where the kernel came from.
SINR = """
import numpy as np
from csistore.channel import Grid, from_arrays
from csistore.sinr import Slot, slot_sinr
from csistore.sinr import kernel
from tests.support import reference
from tests.support.networks import gaussian

x, serving = gaussian(np.random.default_rng(0), 4, 2, 3, 8, 5), [0, 0, 1, 1]
network, grid = from_arrays(x, serving=serving), Grid.of(0, 0, None)
query = {"noise_power": 0.1, "streams": 2, "precoder": "rzf"}
found = grid.unflatten(slot_sinr(network, Slot.of(network, grid, **query)))
expected = reference.query_sinr({"channels": x, "delays": 0}, serving, **query)
np.testing.assert_allclose(found, expected, rtol=1e-3)
print("loaded" if all(x.stats.cache_hits for x in vars(kernel.load()).values()) else "compiled")
"""

DEBUGGING = {
    "NUMBA_DISABLE_JIT": "1",
    "NUMBA_OPT": "0",
    "NUMBA_BOUNDSCHECK": "1",
    "NUMBA_DEBUGINFO": "1",
    "NUMBA_NRT_STATS": "1",
    "NUMBA_CACHE_LOCATOR_CLASSES": "InTreeCacheLocator",
}


def run(cache, program=SINR, **settings):
    environment = {x: value for x, value in os.environ.items() if not x.startswith("NUMBA_")}
    environment |= {"NUMBA_CACHE_DIR": str(cache), **settings}
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


def contents(cache):
    files = (x for x in cache.rglob("*") if x.is_file() and x.name != "lock")
    return {x: (x.read_bytes(), x.stat().st_mtime_ns) for x in files}


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A cache that was filled by a process with all of the debugging settings."""
    cache = tmp_path_factory.mktemp("filled")
    assert run(cache, **DEBUGGING) == ("loaded", "")
    return cache


@pytest.mark.parametrize("setting", [None, "NUMBA_DISABLE_JIT", "NUMBA_OPT"])
def test_numbas_settings_neither_spoil_the_cache_nor_change_it(filled, setting):
    before = contents(filled)
    assert run(filled, **({setting: DEBUGGING[setting]} if setting else {})) == ("loaded", "")
    assert contents(filled) == before


def test_the_programs_own_numba_code_keeps_its_settings(filled):
    program = SINR + "import numba; f = lambda: 1; print(numba.njit(f) is f, numba.config.OPT + 0)"
    assert run(filled, program, **DEBUGGING)[0].split() == ["loaded", "True", "0"]


def test_a_zeroed_block_is_compiled_anew_once_for_a_service_and_its_neighbours(
    filled, tmp_path, monkeypatch
):
    cache = shutil.copytree(filled, tmp_path / "cache")
    for file in cache.rglob("*.nbc"):
        with file.open("r+b") as opened:
            opened.seek(4096)
            opened.write(bytes(4096))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache))
    with ThreadPoolExecutor(2) as threads:
        neighbours = [threads.submit(run, cache) for _ in range(2)]
        with Service(tmp_path, "--workers", "0") as service:
            assert service.http.get("/readyz", timeout=600).status_code == 200
            assert all(bytes(4096) != x.read_bytes()[4096:8192] for x in cache.rglob("*.nbc"))
    assert [x.result()[0] for x in neighbours] == ["loaded", "loaded"]
    logs = service.log.read_text() + "".join(x.result()[1] for x in neighbours)
    assert logs.count("the cached SINR kernel is damaged") == 1


def test_a_numba_that_crashes_with_the_shortcuts_still_gives_the_right_sinr(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os\n"
        "from csistore.sinr.kernel import shortcuts\n"
        "shortcuts._LinkOnlyLibrary._finalize_final_module = lambda _: os._exit(134)\n"
    )
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    source, log = run(tmp_path / "cache", PYTHONPATH=path)
    assert source == "loaded"
    assert "public compiler" in log


# The rest is about the mechanism, so a kernel of one small entry point does.
SMALL_KERNEL = """
from numba import types
from csistore.sinr.kernel.compiler import array, compiled, entry
from csistore.sinr.kernel.memory import pointer

@compiled
def square(x):
    return x * x

@entry(array(types.float64, 1))
def square_first(values):
    pointer(types.float64, values)[0] = square(values[0])
"""
UNCACHED = """
import sys, numpy as np
sys.path.insert(0, {folder!r})
{change}
from csistore.sinr.kernel import compiler
from csistore.errors import SetupError
try:
    compiler.load_entries(["small"], None)["square_first"](values := np.array([3.0]))
    print(values[0])
except SetupError as error:
    print(error)
"""
SHORTCUTS = "from csistore.sinr.kernel import shortcuts; "


def run_uncached(folder, change="", kernel=SMALL_KERNEL, **settings):
    (folder / "small.py").write_text(kernel)
    return run(folder, UNCACHED.format(folder=str(folder), change=change), **settings)


@pytest.mark.parametrize(
    ("change", "warns"),
    [
        ("import numba.core.codegen as x; del x.JITCodeLibrary", False),
        (SHORTCUTS + "shortcuts._LinkOnlyLibrary.codegen = None", True),
    ],
    ids=["at import", "while compiling"],
)
def test_without_a_cache_broken_shortcuts_are_done_without(tmp_path, change, warns):
    answer, log = run_uncached(tmp_path, change)
    assert (answer, "public compiler" in log) == ("9.0", warns)


def test_without_a_cache_the_debugging_settings_do_no_harm(tmp_path):
    assert run_uncached(tmp_path, **DEBUGGING)[0] == "9.0"


def test_a_kernel_that_cannot_be_compiled_names_the_settings(tmp_path):
    kernel = SMALL_KERNEL.replace("x * x", "open(x)")
    answer, _ = run_uncached(tmp_path, kernel=kernel, NUMBA_OPT="1")
    assert "cannot compile the SINR kernel" in answer
    assert "NUMBA_OPT" in answer


def test_instructions_that_the_processor_lacks_are_refused(tmp_path):
    change = "import llvmlite.binding as x; x.get_host_cpu_features = lambda: {'avx2': False}"
    answer, _ = run_uncached(tmp_path, change, NUMBA_CPU_FEATURES="+avx2")
    assert "+avx2, which this processor lacks" in answer
