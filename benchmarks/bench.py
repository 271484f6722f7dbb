"""What the sections share: drops, one service, and all that was stored on it or measured before."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import csistore
from benchmarks.drops import CITY, OPTIONS, QUICK_OPTIONS, City, Drop
from benchmarks.page import ROOT
from benchmarks.timing import THREADS, in_turns, peak_memory, timed
from csistore import Client, Compression, Dataset
from csistore.channel import sample_arrays
from tests.support.data import CONDITIONS
from tests.support.service import Service, until

SIONNA = "torch==2.13.0", "sionna-no-rt==2.2.0"
CACHE_BYTES = "8GiB"  # holds the source of rays-small beside its compressions
COMPILER_SECONDS = 600

DEFAULT_REQUEST = CONDITIONS | {"scope": "scheduled", "max_sinr_error": 0.01}
NR_REQUEST = DEFAULT_REQUEST | {"scope": "any", "streams": 4}


class Stored(NamedTuple):
    """A source or a compression on the service, with what it cost to make."""

    handle: Dataset | Compression
    bytes: int  # of its files
    seconds: float
    memory: int  # the peak of the worker's processes together

    def costs(self):
        return {"bytes": self.bytes, "seconds": self.seconds, "memory": self.memory}


class Saved(dict):
    """A dictionary that outlasts the run, as a JSON file for each key."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        super().__init__({x.stem: json.loads(x.read_text()) for x in folder.glob("*.json")})
        self._folder = folder

    def __setitem__(self, key, value):
        text = json.dumps(value, indent=1, default=lambda array: array.tolist())
        (unfinished := self._folder / f"{key}.partial").write_text(text)
        unfinished.replace(self._folder / f"{key}.json")
        super().__setitem__(key, json.loads(text))

    def discard(self, key):
        (self._folder / f"{key}.json").unlink(missing_ok=True)
        self.pop(key, None)


class Bench(ExitStack):
    """One run. Its work folder keeps drops, the service's data and results for the next."""

    def __init__(self, work, quick):
        super().__init__()
        self.quick, self._sionna = quick, work / "sionna"
        self.work = work / "quick" if quick else work
        self.results, self._stored = Saved(self.work / "results"), Saved(self.work / "stored")
        self._uploads_of = Saved(self.work / "uploads")  # for each section, those that it measured
        self._used = set()
        self.threads = self.enter_context(ThreadPoolExecutor(THREADS))

    def measure(self, section, run):
        """Save the figures of `run(self)`, with the names of the uploads that they are of."""
        self._used = set()
        self.results.discard(section)
        figures = run(self)
        self._uploads_of[section] = sorted(self._used)
        self.results[section] = figures

    def in_turns(self, functions, seconds=4):
        return in_turns(functions, 0 if self.quick else seconds)

    def sionna(self, script, *arguments):
        """What a script prints in Sionna's own environment, which is installed on first use."""
        python = self._sionna / "bin" / "python"
        if not python.exists():
            subprocess.run([sys.executable, "-m", "venv", self._sionna], check=True)
        for package in SIONNA:
            stem = package.replace("-", "_").replace("==", "-")
            if not any(self._sionna.glob(f"lib/*/site-packages/{stem}*.dist-info")):
                subprocess.run([python, "-m", "pip", "install", "--quiet", package], check=True)
        command = [python, ROOT / "benchmarks" / script, *map(str, arguments)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def drop(self, name):
        if name == CITY:
            return City.whole(ROOT / "examples" / "rt_etoile.npz")
        folder = self.work / f"{name}-1"
        if not (folder / "serving.npy").exists():
            options = (QUICK_OPTIONS if self.quick else OPTIONS)[name]
            self.sionna("sionna_drop.py", folder, *options.split(), "--seed", 1)
        return Drop.whole(folder)

    @cached_property
    def service(self):
        """It holds only what is on record: a job that an earlier run left would take the cores."""
        service = self.enter_context(Service(self.work / "service", cache_bytes=CACHE_BYTES))
        known = {record["id"] for record in self._stored.values()}
        with Client(service.url) as client:
            for dataset in client.datasets():
                for handle in [*dataset.compressions(), dataset]:
                    if handle.id not in known:
                        handle.delete()
        self._client = self._ready_client(service)
        return service

    @property
    def client(self):
        return self.service and self._client

    def restart(self):
        """Empty the service's cache and end its jobs. Handles from before are of no more use."""
        self.service.restart()
        self._client = self._ready_client(self.service)

    @contextmanager
    def fresh_service(self):
        """Another service, which is empty, and a client of it."""
        with (
            tempfile.TemporaryDirectory(dir=self.work) as folder,
            Service(Path(folder)) as service,
        ):
            yield service, self._ready_client(service)

    def _ready_client(self, service):
        """Each part of the kernel answers once, so that no timing waits for the compiler."""
        until(lambda: service.http.get("/readyz").is_success, COMPILER_SECONDS)
        client = self.enter_context(Client(service.url, progress=False))
        dataset = client.upload(**sample_arrays(users=2, stations=1, tx=32))
        dataset.sinr(**CONDITIONS)
        dataset.channels()
        dataset.csi(panel=(4, 4), noise_power=CONDITIONS["noise_power"])
        dataset.delete()
        return client

    def forget(self, names):
        """Have these uploads made anew, with their compressions and figures. `all` names all."""
        for section, uploads in self._uploads_of.items():
            if {"all", *uploads} & set(names):
                self.results.discard(section)
        for key in list(self._stored):
            if {"all", key.split()[0]} & set(names):
                self._stored.discard(key)

    def source(self, name, arrays=None):
        """The upload of a drop, or of what `arrays()` gives as keywords of `Client.upload`."""
        if name not in self._stored:
            drop = None if arrays else self.drop(name)
            keywords = arrays() if arrays else drop.arrays | {"serving": drop.serving}
            self._record(name, partial(self.client.upload, **keywords))
        return self._look_up(name, self.client.dataset)

    def compression(self, name, **changes):
        """A compression of an upload. `changes` are keywords of `Dataset.compress`."""
        request = (NR_REQUEST if name == "nr" else DEFAULT_REQUEST) | changes
        if "ranks" in request:
            del request["max_sinr_error"]
        key = " ".join([name, *(f"{field}={request[field]}" for field in sorted(request))])
        if key not in self._stored:
            self._record(key, partial(self.source(name).handle.compress, **request))
        return self._look_up(key, self.client.compression)

    @contextmanager
    def opened(self, compression):
        """The same compression as an archive, which answers in this process with an equal cache."""
        os.environ["CSISTORE_CACHE_BYTES"] = CACHE_BYTES
        with tempfile.TemporaryDirectory(dir=self.work) as folder:
            compression.export(file := Path(folder) / "compression.zarr.zip")
            with csistore.open(file, cores=THREADS) as archive:
                yield archive

    def folder_of(self, handle):
        """Where the service keeps the files of a source or a compression."""
        kind = "sources" if isinstance(handle, Dataset) else "compressions"
        return self.service.folder / kind / handle.id

    def _record(self, key, make):
        with peak_memory(self.service.children) as memory:
            seconds, handle = timed(make)
        files = [file for file in self.folder_of(handle).rglob("*") if file.is_file()]
        size = sum(file.stat().st_size for file in files)
        self._stored[key] = {"id": handle.id} | Stored(handle, size, seconds, memory.peak).costs()
        print(f"  {key}: {size:,} bytes in {seconds:.0f} s", flush=True)

    def _look_up(self, key, find):
        record = self._stored[key]
        self._used.add(key.split()[0])
        return Stored(find(record["id"]), record["bytes"], record["seconds"], record["memory"])
