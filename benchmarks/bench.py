"""What the sections share: drops, a running service, timing and tables."""

import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil

from tests.support.data import CONDITIONS, npz
from tests.support.service import Service

ROOT = Path(__file__).parents[1]
THREADS = len(os.sched_getaffinity(0))

DROPS = {
    "clusters": "--users-per-cell 2 --rx 8 --tx 256",
    "rays-small": "--level ray --users-per-cell 5 --rx 8 --tx 256",
    "rays-large": "--level ray --users-per-cell 5 --rx 64 --tx 512",
}


@dataclass(frozen=True)
class Drop:
    """Some users and stations of a folder of arrays. Cells keep their own users."""

    folder: Path
    users: tuple
    stations: tuple

    @classmethod
    def whole(cls, folder):
        users, stations = np.load(folder / "delays.npy", mmap_mode="r").shape[:2]
        return cls(folder, tuple(range(users)), tuple(range(stations)))

    def cells(self, count):
        users = np.flatnonzero(np.load(self.folder / "serving.npy") < count)
        return Drop(self.folder, tuple(users.tolist()), tuple(range(count)))

    @cached_property
    def arrays(self):
        paths = (path for path in self.folder.glob("*.npy") if path.stem != "serving")
        return {
            path.stem.replace("channels", "channel"): np.load(path, mmap_mode="r") for path in paths
        }

    @cached_property
    def serving(self):
        return np.load(self.folder / "serving.npy")[list(self.users)]

    @cached_property
    def shape(self):
        return len(self.users), len(self.stations), *self.tensor(0, 0).shape

    @property
    def pairs(self):
        return list(np.ndindex(self.shape[:2]))

    def link(self, user, station):
        pair = self.users[user], self.stations[station]
        return {name: np.asarray(array[pair]) for name, array in self.arrays.items()}

    def slices(self, user, station):
        link = self.link(user, station)
        return (
            link["left"] @ link["right"] if "left" in link else link["channel"].transpose(2, 0, 1)
        )

    def tensor(self, user, station):
        return np.ascontiguousarray(self.slices(user, station).transpose(1, 2, 0))


class Bench(ExitStack):
    def __init__(self, work, quick):
        super().__init__()
        self.work, self.quick, self._made = work, quick, {}
        work.mkdir(parents=True, exist_ok=True)
        self.threads = self.enter_context(ThreadPoolExecutor(THREADS))

    def sionna(self, script, *arguments):
        """Run a script in Sionna's own environment, which is made on first use."""
        python = self.work / "sionna" / "bin" / "python"
        if not any(self.work.glob("sionna/lib/*/site-packages/sionna")):
            subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
            for package in "torch==2.13.0", "sionna-no-rt==2.2.0":
                subprocess.run([python, "-m", "pip", "install", "--quiet", package], check=True)
        command = [python, ROOT / "benchmarks" / script, *map(str, arguments)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def drop(self, name, seed=1):
        folder = self.work / f"{name}-{seed}{'-quick' * self.quick}"
        if not (folder / "serving.npy").exists():
            smaller = ["--stations", 2 if "rays" in name else 7] if self.quick else []
            self.sionna("sionna_drop.py", folder, *DROPS[name].split(), "--seed", seed, *smaller)
        return Drop.whole(folder)

    @contextmanager
    def fresh_service(self, *arguments, **settings):
        with (
            tempfile.TemporaryDirectory(dir=self.work) as folder,
            Service(Path(folder), *arguments, **settings) as service,
        ):
            yield service

    @cached_property
    def service(self):
        return self.enter_context(self.fresh_service())

    def reference(self, name):
        """A reference drop on the shared service, at the 1% target. It is made once a run."""
        if name not in self._made:
            drop = self.drop(name)
            upload_seconds, dataset = timed(upload, self.service, drop)
            with peak_memory(self.service.children) as memory:
                seconds, path = timed(compress, self.service, dataset, conditions=CONDITIONS)
            self._made[name] = SimpleNamespace(
                drop=drop,
                dataset=dataset,
                path=path,
                upload_seconds=upload_seconds,
                seconds=seconds,
                memory=memory.peak,
            )
        return self._made[name]


def declare(service, shape, serving=None):
    names = "users", "stations", "rx_antennas", "tx_antennas", "paths"
    fields = dict(zip(names, shape, strict=True)) | {"serving": serving}
    return service.call("POST", "/v1/datasets", 201, json=fields).headers["location"]


def upload(service, drop):
    dataset = declare(service, drop.shape, drop.serving.tolist())

    def put(pair):
        service.call("PUT", f"{dataset}/links/{pair[0]}/{pair[1]}", content=npz(**drop.link(*pair)))

    with ThreadPoolExecutor(2 * THREADS) as threads:
        list(threads.map(put, drop.pairs))
    return dataset


def compress(service, dataset, **request):
    path = service.submit(dataset, **request)
    while service.call("GET", path, params={"wait": 60}).json()["status"] in ("queued", "running"):
        pass
    service.report(path)
    return path


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def median_seconds(function, repeats=5):
    return statistics.median(timed(function)[0] for _ in range(repeats))


def in_turns(*functions, rounds=21, patience=120):
    """The median seconds of each. They take turns, so that a slow spell falls on all alike.

    A round in which a virtual machine's host took over 3% of the processors is run again, for up
    to `patience` seconds. After that the least disturbed rounds count.
    """
    results, deadline = [], time.monotonic() + patience
    while len(results) < rounds or (results[rounds - 1][0] > 0.03 and time.monotonic() < deadline):
        before = psutil.cpu_times().steal
        seconds = [timed(function)[0] for function in functions]
        results.append(((psutil.cpu_times().steal - before) / THREADS / sum(seconds), seconds))
        results.sort(key=lambda result: result[0])
    print(f"{len(results)} rounds; the host took at most {results[rounds - 1][0]:.0%}", flush=True)
    return np.median([seconds for _, seconds in results[:rounds]], 0)


def restart_without_workers(service):
    """With an empty cache, and no starting worker to take a core."""
    service.arguments = "--workers", "0"
    service.restart()


@contextmanager
def peak_memory(processes):
    """The largest sum of resident memory over `processes()`, sampled every 20 ms."""

    def total(watched):
        size = 0
        for process in watched:
            with suppress(psutil.NoSuchProcess):
                size += process.memory_info().rss
        return size

    def watch():
        while not done.is_set():
            watched = processes()
            for _ in range(25):
                memory.peak = max(memory.peak, total(watched))
                done.wait(0.02)

    memory, done = SimpleNamespace(start=total(processes()), peak=0), threading.Event()
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield memory
    finally:
        done.set()
        watcher.join()


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def times(ratio):
    return f"{ratio:,.0f}x" if ratio >= 20 else f"{ratio:.1f}x"


def duration(seconds):
    if seconds >= 1:
        return f"{seconds:,.0f} s" if seconds >= 20 else f"{seconds:.2f} s"
    return f"{1000 * seconds:.3g} ms"


def mib(size):
    return f"{size / 2**20:,.0f} MiB"
