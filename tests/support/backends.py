"""PostgreSQL, an S3 server and a Dask cluster, each in its own processes on 127.0.0.1."""

import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import psycopg
import pytest
from distributed import Client

from tests.support.data import ROOT
from tests.support.processes import Listener, Process, free_port
from tests.support.programs import program
from tests.support.service import environment


class Postgres(Process):
    ending = signal.SIGQUIT  # no clean shutdown: the next start recovers from the log

    def __init__(self, folder):
        debian = os.pathsep.join(map(str, Path("/usr/lib/postgresql").glob("*/bin")))
        initdb, postgres = program("initdb", debian), program("postgres", debian)
        self.port, self.data = free_port(), tempfile.mkdtemp()
        options = {"cwd": self.data}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            shutil.chown(self.data, options.setdefault("user", "nobody"))
        command = [initdb, "-D", self.data, "-U", "test", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run(command, check=True, capture_output=True, **options)
        command = [postgres, "-D", self.data, "-h", "127.0.0.1", "-p", self.port, "-k", ""]
        super().__init__(command, folder / "postgres.log", **options)

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.data)

    def url(self, database="postgres"):
        return f"postgresql://test@127.0.0.1:{self.port}/{database}"

    def ready(self):
        try:
            psycopg.connect(self.url()).close()
        except psycopg.OperationalError:
            return False
        return True

    def new_url(self):
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {(name := f'test_{secrets.token_hex(4)}')}")
        return self.url(name)


class S3(Listener):
    """While it lasts, this process and those that it starts have its address and keys."""

    ending = signal.SIGKILL

    def __init__(self, folder):
        self.port, journal = free_port(), folder / "s3"
        journal.mkdir()
        command = [sys.executable, "-m", "tests.support.s3_server", self.port, journal]
        super().__init__(command, folder / "s3.log", cwd=ROOT)

    def __enter__(self):
        self.patch, endpoint = pytest.MonkeyPatch(), f"http://127.0.0.1:{self.port}"
        for name in [x for x in os.environ if x.startswith("AWS_") or x.lower().endswith("_proxy")]:
            self.patch.delenv(name)
        keys = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "REGION": "us-east-1"}
        for name, value in (keys | {"ENDPOINT_URL": endpoint, "ALLOW_HTTP": "true"}).items():
            self.patch.setenv(f"AWS_{name}", value)
        self.start()
        httpx.put(f"{endpoint}/channels", timeout=60).raise_for_status()
        return self

    def __exit__(self, *_):
        self.stop()
        self.patch.undo()

    def new_url(self):
        return f"s3://channels/{secrets.token_hex(4)}"


class DaskScheduler(Listener):
    def __init__(self, folder):
        self.port, self.folder = free_port(), folder
        self.address = f"tcp://127.0.0.1:{self.port}"
        command = self._command("scheduler", "--port", self.port)
        super().__init__(command, folder / "scheduler.log", env=environment())

    def worker(self, number):
        options = "--nthreads", 1, "--no-nanny", "--memory-limit", 0
        command = self._command("worker", self.address, *options, "--local-directory", self.folder)
        env = environment() | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        return Process(command, self.folder / f"dask-{number}.log", env=env)

    def client(self):
        return Client(self.address, set_as_default=False)

    @staticmethod
    def _command(*words):
        loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        return [sys.executable, "-m", "dask", *words, *loopback]


@contextmanager
def dask_cluster(folder, count):
    with ExitStack() as stack:
        scheduler = stack.enter_context(DaskScheduler(folder))
        scheduler.workers = [stack.enter_context(scheduler.worker(n)) for n in range(count)]
        with scheduler.client() as client:
            client.wait_for_workers(count, timeout=60)
        yield scheduler
