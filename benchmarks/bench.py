"""What the sections share: drops, a running service, timing and units."""

import json
import os
import shutil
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

from tests.support.data import CONDITIONS, load, npz
from tests.support.service import Service

ROOT = Path(__file__).parents[1]
THREADS = len(os.sched_getaffinity(0))

DROPS = {
    "nr": "--users-per-cell 10 --rx 4 --tx 32",
    "clusters": "--users-per-cell 2 --rx 8 --tx 256",
    "rays-small": "--level ray --users-per-cell 5 --rx 8 --tx 256",
    "rays-large": "--level ray --users-per-cell 5 --rx 64 --tx 512",
}
CITIES = "etoile", "munich", "florence"

RELEASED = "e4438dd"  # the commit that costs and speeds are compared with
DEFAULT_SCOPE = "scheduled"
FULL_LOAD = {"conditions": CONDITIONS, "scope": "full_load"}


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


class City(Drop):
    """A file from Sionna RT, in place of the folder. The strongest station serves."""

    @classmethod
    def whole(cls, file):
        users, stations = load(file)["tau"].shape[:2]
        return cls(file, tuple(range(users)), tuple(range(stations)))

    @cached_property
    def arrays(self):
        traced = load(self.folder)
        channel = traced["a"][..., 0].swapaxes(1, 2)  # (user, station, rx, tx, path)
        return {"channel": channel, "delays": traced["tau"], "dopplers": traced["doppler"]}

    @cached_property
    def serving(self):
        return (np.abs(self.arrays["channel"].astype(complex)) ** 2).sum((2, 3, 4)).argmax(1)


class Bench(ExitStack):
    def __init__(self, work, quick, drops=()):
        super().__init__()
        self.work, self.quick, self._drops = work, quick, set(drops)
        self._uploads, self._compressions, self._released = {}, {}, set()
        work.mkdir(parents=True, exist_ok=True)
        self.threads = self.enter_context(ThreadPoolExecutor(THREADS))

    def chosen(self, drops, quick_drops):
        """Those (name, seed) of a section that this run measures."""
        if self._drops:
            return [(name, seed) for name, seed in drops if {name, f"{name}-{seed}"} & self._drops]
        return quick_drops if self.quick else drops

    def sionna(self, script, *arguments, packages=("torch==2.13.0", "sionna-no-rt==2.2.0")):
        """Run a script in Sionna's own environment, which gets its `packages` on first use."""
        python = self.work / "sionna" / "bin" / "python"
        if not python.exists():
            subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        for package in packages:
            stem = package.replace("-", "_").replace("==", "-")
            if not any(self.work.glob(f"sionna/lib/*/site-packages/{stem}*.dist-info")):
                subprocess.run([python, "-m", "pip", "install", "--quiet", package], check=True)
        command = [python, ROOT / "benchmarks" / script, *map(str, arguments)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def city(self, name):
        file = (
            ROOT / "examples" / "rt_etoile.npz" if name == "etoile" else self.work / f"{name}.npz"
        )
        if name != "etoile" and not file.exists():
            self.sionna("rt_drop.py", file, "--scene", name, packages=["sionna-rt==2.2.0"])
        return City.whole(file)

    def drop(self, name, seed=1):
        if name in CITIES:
            return self.city(name)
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

    def released(self, *arguments, folder=None, **settings):
        """A service of the commit RELEASED, which is installed on first use. By default, fresh."""
        environment = self.work / f"csistore-{RELEASED}"
        if not (environment / "installed").exists():
            install(RELEASED, environment)
        # A PYTHONPATH that names this tree would take the place of what is installed.
        command = ["env", "-u", "PYTHONPATH", environment / "bin" / "python", "-m", "csistore"]
        if folder:
            return Service(folder, *arguments, command=command, **settings)
        return self.fresh_service(*arguments, command=command, **settings)

    def released_store(self, name, anew=False):
        """A drop as RELEASED stores and compresses it, with what that cost.

        The data folder stays in the work folder, without the source, for later runs to query.
        """
        folder = self.work / f"{RELEASED}-{name}{'-quick' * self.quick}"
        if name not in self._released and (anew or not (folder / "made.json").exists()):
            shutil.rmtree(folder, ignore_errors=True)
            with self.released(folder=folder) as service:
                source = timed_upload(service, self.drop(name))
                made = vars(source) | vars(watched_compression(service, source.dataset))
                service.call("DELETE", f"{source.dataset}/source", 204, timeout=None)
            (folder / "made.json").write_text(json.dumps(made))
            self._released.add(name)
        return SimpleNamespace(folder=folder, **json.loads((folder / "made.json").read_text()))

    def uploaded(self, name, seed=1):
        """A drop on the shared service. It is uploaded once a run."""
        if (name, seed) not in self._uploads:
            drop = self.drop(name, seed)
            source = timed_upload(self.service, drop)
            self._uploads[name, seed] = SimpleNamespace(drop=drop, **vars(source))
        return self._uploads[name, seed]

    def compressed(self, name, seed, scope, target=0.01):
        """A compression on the shared service, with its upload. It is made once a run."""
        if (key := (name, seed, scope, target)) not in self._compressions:
            source = self.uploaded(name, seed)
            made = watched_compression(
                self.service, source.dataset, scope=scope, max_sinr_error=target
            )
            self._compressions[key] = SimpleNamespace(**vars(source), **vars(made))
        return self._compressions[key]

    def reference(self, name):
        """What speeds are measured on: the first seed, at 1% and the scope `full_load`."""
        return self.compressed(name, 1, "full_load")

    def finished_with(self, name, seed):
        """Free the disk of a drop, unless it is a first seed, which other sections use."""
        if seed != 1:
            self.service.call("DELETE", self._uploads.pop((name, seed)).dataset, 204)
            made = self._compressions.items()
            self._compressions = {key: x for key, x in made if key[:2] != (name, seed)}


def install(commit, environment):
    """A commit of this repository with the packages of its own lock file."""
    uv = shutil.which("uv", path=Path(sys.executable).parent) or "uv"
    into = [uv, "pip", "install", "--quiet", "--compile-bytecode", "--python", environment]
    with tempfile.TemporaryDirectory(dir=environment.parent) as tree:
        for command in (
            ["git", "-C", ROOT, "archive", "--output", f"{tree}/tree.tar", commit],
            ["tar", "--extract", "--file", "tree.tar"],
            [sys.executable, "-m", "venv", "--clear", "--without-pip", environment],
            [*into, "--require-hashes", "--requirement", "locks/run.txt"],
            [*into, "--no-deps", "."],
        ):
            subprocess.run(command, check=True, cwd=tree)
    (environment / "installed").touch()


def label(name, seed):
    return name.title() if name in CITIES else f"{name}, seed {seed}"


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


def timed_upload(service, drop):
    """An upload, and the first query of its source: their wall time and the server's CPU time."""

    def cpu_seconds():
        return sum(psutil.Process(service.process.pid).cpu_times()[:2])

    start = cpu_seconds()
    seconds, dataset = timed(upload, service, drop)
    uploaded = cpu_seconds()
    cold, _ = timed(service.call, "POST", f"{dataset}/sinr", json=CONDITIONS, timeout=None)
    return SimpleNamespace(
        dataset=dataset,
        source_bytes=service.call("GET", dataset).json()["bytes"],
        upload_seconds=seconds,
        upload_cpu_seconds=uploaded - start,
        cold_seconds=cold,
        cold_cpu_seconds=cpu_seconds() - uploaded,
    )


def compress(service, dataset, **request):
    path = service.submit(dataset, **request)
    while service.call("GET", path, params={"wait": 60}).json()["status"] in ("queued", "running"):
        pass
    service.report(path)
    return path


def watched_compression(service, dataset, **request):
    """A compression at the reference conditions, with its bytes on disk and what it cost."""
    before = worker_cpu_seconds(service)
    with peak_memory(service.children) as memory:
        seconds, path = timed(compress, service, dataset, conditions=CONDITIONS, **request)
    cpu_seconds = worker_cpu_seconds(service) - before
    files = (service.folder / path.removeprefix("/v1/")).rglob("*")
    size = sum(file.stat().st_size for file in files if file.is_file())
    return SimpleNamespace(
        path=path, size=size, seconds=seconds, cpu_seconds=cpu_seconds, memory=memory.peak
    )


def worker_cpu_seconds(service):
    """Of all processes below the server. One that has ended counts with its parent."""
    server = psutil.Process(service.process.pid).cpu_times()
    seconds = server.children_user + server.children_system
    for process in service.children():
        with suppress(psutil.NoSuchProcess):
            own = process.cpu_times()
            seconds += own.user + own.system + own.children_user + own.children_system
    return seconds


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


def times(ratio):
    return f"{ratio:,.0f}x" if ratio >= 20 else f"{ratio:.1f}x"


def duration(seconds):
    if seconds >= 1:
        return f"{seconds:,.0f} s" if seconds >= 20 else f"{seconds:.2f} s"
    return f"{1000 * seconds:.3g} ms"


def mib(size):
    return f"{size / 2**20:,.0f} MiB"
