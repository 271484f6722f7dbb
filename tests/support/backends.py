"""PostgreSQL, an S3 server and a Dask cluster, each in its own processes on 127.0.0.1."""

import json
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
from obstore.exceptions import BaseError
from obstore.store import S3Store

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


class S3Server(Listener):
    """While it lasts, this process and those that it starts have its address and keys."""

    ending = signal.SIGKILL

    def __enter__(self):
        self.patch = pytest.MonkeyPatch()
        for name in [x for x in os.environ if x.startswith("AWS_") or x.lower().endswith("_proxy")]:
            self.patch.delenv(name)
        keys = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "REGION": "us-east-1"}
        for name, value in (keys | {"ENDPOINT_URL": self.endpoint, "ALLOW_HTTP": "true"}).items():
            self.patch.setenv(f"AWS_{name}", value)
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self.patch.undo()

    @property
    def endpoint(self):
        return f"http://127.0.0.1:{self.port}"

    def new_url(self):
        return f"s3://channels/{secrets.token_hex(4)}"


class Moto(S3Server):
    def __init__(self, folder):
        self.port, journal = free_port(), folder / "s3"
        journal.mkdir()
        command = [sys.executable, "-m", "tests.support.s3_server", self.port, journal]
        super().__init__(command, folder / "s3.log", cwd=ROOT)

    def __enter__(self):
        super().__enter__()
        httpx.put(f"{self.endpoint}/channels", timeout=60).raise_for_status()
        return self


class SeaweedFS(S3Server):
    """Unlike moto, it checks keys. Each of `KEYS` is its own secret."""

    KEYS = (
        ("admin", ["Admin", "Read", "List", "Write"]),
        ("test", ["Read", "List", "Write"]),
        ("reader", ["Read", "List"]),
    )

    def __init__(self, folder):
        (home := folder / "seaweedfs").mkdir()
        identities = [
            {"name": key, "credentials": [{"accessKey": key, "secretKey": key}], "actions": actions}
            for key, actions in self.KEYS
        ]
        (home / "keys.json").write_text(json.dumps({"identities": identities}))
        parts = "s3", "master", "volume", "filer"
        names = [f"{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
        ports = dict(zip(names, free_ports(len(names)), strict=True))
        options = ports | {
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "dir": home,
            "master.telemetry": "false",
            "master.peers": "none",
            "master.volumeSizeLimitMB": 256,
            "volume.max": 32,
            "volume.minFreeSpace": "10MiB",
            "s3": "true",
            "s3.config": home / "keys.json",
        }
        self.port, weed = ports["s3.port"], program("weed")
        # Some releases also serve table catalogues, on fixed ports that two servers cannot share.
        usage = subprocess.run([weed, "server", "-h"], capture_output=True, text=True).stderr
        options |= {x: 0 for x in ("s3.port.iceberg", "s3.port.lance") if f"-{x} " in usage}
        command = [weed, "server", *(f"-{name}={value}" for name, value in options.items())]
        env = {"HOME": str(home), "TMPDIR": str(home)}  # so that it finds nobody's configuration
        super().__init__(command, folder / "seaweedfs.log", cwd=home, env=env)

    def ready(self):
        """The port opens before files can be stored. An admin's first file makes the bucket."""
        if not super().ready():
            return False
        keys = {"access_key_id": "admin", "secret_access_key": "admin"}
        try:
            S3Store("channels", retry_config={"max_retries": 0}, **keys).put("ready", b"ready")
        except (BaseError, FileNotFoundError):
            return False
        return True

    def stop(self, how=None):
        status = super().stop(how)
        for option in (x for x in self.command if ".port" in x):  # its sockets are always in /tmp
            for path in Path("/tmp").glob(f"seaweedfs-*-{option.partition('=')[2]}.sock"):
                path.unlink(missing_ok=True)
        return status


def free_ports(count):
    ports = set()
    while len(ports) < count:
        ports.add(free_port())
    return ports


# The server of the tests that any S3 will do for.
S3 = {"moto": Moto, "seaweedfs": SeaweedFS}[os.environ.get("S3_SERVER", "moto")]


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
