"""Services on copies of one store, and a client that takes little of the processors from them."""

import http.client
import io
import json
import shutil
import tempfile
import time
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from tests.support.data import CONDITIONS
from tests.support.service import COMMAND, Service, until

AVX2 = [
    "NUMBA_CPU_NAME=haswell",
    "NUMBA_CPU_FEATURES=+avx2,+fma,+avx,+sse4.2,+bmi2",
    "OPENBLAS_CORETYPE=Haswell",
]
CACHE_BYTES = "8GiB"
COMPILER_SECONDS = 600
IDLE_SECONDS = 3  # the service closes a connection that has been idle for 5 s


class Caller:
    """Asks for the SINR of all users at full load, on a connection that it keeps."""

    def __init__(self, url, path):
        self.url, self.path, self.answer = url, path, None
        self._connection, self._used = http.client.HTTPConnection(urlsplit(url).netloc), 0

    def close(self):
        self._connection.close()

    def sinr(self, frequencies):
        """(time, frequency, user, stream), which also stays in `answer`."""
        if time.monotonic() - self._used > IDLE_SECONDS:
            self.close()  # the request opens it again
        body = json.dumps(CONDITIONS | {"frequencies": frequencies}).encode()
        headers = {"Content-Type": "application/json"}
        self._connection.request("POST", f"{self.path}/sinr?format=npy", body, headers)
        response = self._connection.getresponse()
        content, self._used = response.read(), time.monotonic()
        if response.status != 200:
            raise RuntimeError(f"HTTP {response.status}: {content.decode()}")
        self.answer = np.load(io.BytesIO(content))
        return self.answer


def this_tree(*arguments, folder, variables=(), **settings):
    """The counterpart of `Bench.released`."""
    return Service(folder, *arguments, command=["env", *variables, *COMMAND], **settings)


this_tree_on_avx2 = partial(this_tree, variables=AVX2)


def wait_until_ready(service):
    until(lambda: service.http.get("/readyz").is_success, COMPILER_SECONDS)


@contextmanager
def served_copy(store, version):
    """A Caller of a service without workers. A copy, since this tree migrates the catalogue."""
    with tempfile.TemporaryDirectory(dir=store.folder.parent) as name:
        shutil.copytree(store.folder / "data", Path(name) / "data")
        with (
            version("--workers", "0", folder=Path(name), cache_bytes=CACHE_BYTES) as service,
            closing(Caller(service.url, store.path)) as caller,
        ):
            wait_until_ready(service)
            yield caller
