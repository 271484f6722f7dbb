"""The real service in a process of its own, on 127.0.0.1."""

import io
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import psutil

from tests.support.data import npz

COMMAND = [sys.executable, "-m", "csistore"]


def environment(**settings):
    clean = {name: x for name, x in os.environ.items() if not name.startswith("CSISTORE_")}
    clean.pop("PYTHONDONTWRITEBYTECODE", None)  # every process would compile the package anew
    clean["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{clean['PATH']}"
    return clean | {f"CSISTORE_{name.upper()}": str(x) for name, x in settings.items()}


def until(condition, seconds=60):
    """The first true value that `condition` returns."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


class Service:
    def __init__(self, folder, *arguments, command=COMMAND, **settings):
        self.folder, self.log = folder / "data", folder / "service.log"
        self.arguments, self.command, self.settings = arguments, command, settings
        folder.mkdir(parents=True, exist_ok=True)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [*self.command, "serve", "--port", "0", "--data-dir", self.folder, *self.arguments],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                cwd=self.log.parent,
                env=environment(**self.settings),
            )
        line = self.process.stdout.readline()
        assert "http://" in line, self.log.read_text()
        self.url = line.split()[-1]
        self.http = httpx.Client(base_url=self.url, timeout=120, trust_env=False)
        if key := self.settings.get("api_key"):
            self.http.headers["Authorization"] = f"Bearer {key}"
        self.http.get("/healthz").raise_for_status()

    def stop(self, how=signal.SIGTERM):
        children = self.children() if self.process.poll() is None else []
        if how == signal.SIGKILL:
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.kill()
        self.process.send_signal(how)
        self.process.stdout.close()
        self.http.close()
        return self.process.wait(60)

    def restart(self):
        self.stop()
        self.start()

    def children(self, recursive=True):
        return psutil.Process(self.process.pid).children(recursive)

    def files(self):
        """What is stored, apart from the catalogue."""
        paths = (p for top in ("sources", "compressions") for p in (self.folder / top).rglob("*"))
        return sorted(path for path in paths if path.is_file())

    def call(self, method, path, status=200, **options):
        response = self.http.request(method, path, **options)
        assert response.status_code == status, response.text
        return response

    def upload(self, **arrays):
        return self.call("POST", "/v1/datasets/import", 201, content=npz(**arrays)).headers[
            "location"
        ]

    def submit(self, dataset, **request):
        return self.call("POST", f"{dataset}/compressions", 202, json=request).headers["location"]

    def compress(self, dataset, **request):
        path = self.submit(dataset, **request)
        self.report(path)
        return path

    def report(self, compression):
        job = self.call("GET", compression, params={"wait": 100}).json()
        assert job["status"] == "done", job
        return job["report"]

    def array(self, method, path, **options):
        response = self.call(method, path, params={"format": "npy"}, **options)
        return np.load(io.BytesIO(response.content))

    def sinr(self, path, **query):
        return self.array("POST", f"{path}/sinr", json=query)

    def tensors(self, path, users, stations):
        return np.array(
            [
                [self.array("GET", f"{path}/links/{u}/{k}") for k in range(stations)]
                for u in range(users)
            ]
        )


def about_the_data(warnings):
    """Without the warning that every compression of a few numbers has: that it is no smaller."""
    return [text for text in warnings if "no smaller than its source" not in text]


def refused(response, status, *words):
    """Check that a response is a problem document whose detail has these words."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    for word in words:
        assert word in response.json()["detail"]
