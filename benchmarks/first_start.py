"""From `make run` in a fresh clone to the first SINR."""

import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

from benchmarks.page import ROOT, duration, table


def ask(command: str) -> None:
    """The query that the service suggests, as `curl URL -d BODY`."""
    _, url, _, body = shlex.split(command)
    httpx.post(url, content=body, timeout=None, trust_env=False).raise_for_status()


def first_start(folder: Path) -> tuple[float, float]:
    """Seconds until the service listens, and until it has answered. Every cache is empty."""
    clone = folder / "clone"
    subprocess.run(["git", "clone", "--quiet", ROOT, clone], check=True)
    inherited = "PYTHONPATH", "NUMBA_CACHE_DIR", "UV_CACHE_DIR", "PIP_CACHE_DIR", "MAKEFLAGS"
    environment = {name: x for name, x in os.environ.items() if name not in inherited}
    start, listening = time.perf_counter(), 0.0
    with subprocess.Popen(
        ["make", "--silent", "run", "ARGS=--port 0", f"PYTHON={sys.executable}"],
        cwd=clone,
        env=environment | {"XDG_CACHE_HOME": str(folder / "cache")},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        start_new_session=True,
    ) as make:
        try:
            for line in make.stdout or ():
                if line.startswith("csistore is at"):
                    listening = time.perf_counter() - start
                if line.strip().startswith("curl"):
                    ask(line)
                    return listening, time.perf_counter() - start
        finally:
            os.killpg(make.pid, signal.SIGTERM)
            make.communicate()
    raise RuntimeError("`make run` ended before its first SINR in a fresh clone.")


def run(bench):
    with tempfile.TemporaryDirectory(dir=bench.work) as folder:
        return first_start(Path(folder))


def show(figures, pages):
    header = "until it listens", "until its first SINR"
    pages.put("start", table(header, [map(duration, figures)]))
