"""A round trip through the cluster image, which `docker/check-with-buildah` runs.

    python -m tests.cluster.image CONTAINER [BUILDAH OPTION ...]

The API, the job worker and Dask run in the image. PostgreSQL and SeaweedFS run on the host.
"""

import io
import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import httpx
import numpy as np
import psutil
import psycopg
from obstore.store import from_url

from csistore.channel import sample_arrays
from tests.cluster.compose import add_catalogue, catalogue_variables
from tests.support import reference
from tests.support.backends import Postgres, SeaweedFS
from tests.support.data import CONDITIONS, npz
from tests.support.processes import Listener, free_port

LOOPBACK = "--host", "127.0.0.1"
NO_DASHBOARD = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class Contained(Listener):
    """A command in the container, which shares the host's network. It need not have a port."""

    def __init__(self, folder, container, storage, command, variables, port=None):
        self.port = port
        options = [f"--env={name}={value}" for name, value in variables.items()]
        run = ["buildah", *storage, "run", "--isolation", "chroot", *options, container, "--"]
        super().__init__([*run, *command], folder / f"image-{'-'.join(command[:2])}.log")

    def ready(self):
        return self.port is None or super().ready()

    def stop(self, how=None):
        """The signal goes to the command, so that it ends in order, and buildah after it."""
        if self.alive:
            for child in psutil.Process(self.process.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    if "".join(child.cmdline()).startswith("/opt/csistore/"):
                        child.terminate()
                        break
        return self.process.wait(60)


def round_trip(http):
    """The error of the compression's SINR, against the reference on the original channels."""
    arrays = sample_arrays(users=8, stations=4, tx=32, seed=3)
    dataset = http.post("/v1/datasets/import", content=npz(**arrays)).raise_for_status()
    job = http.post(f"{dataset.headers['location']}/compressions", json={"conditions": CONDITIONS})
    path = job.raise_for_status().headers["location"]
    view = http.get(path, params={"wait": 200}).json()
    assert view["status"] == "done", view
    c = reference.random_coefficients(arrays["channels"].shape, 200, seed=77)
    channels = reference.channels(arrays["channels"], c)
    exact = reference.sinr(channels, dataset.json()["serving"], **CONDITIONS)
    answer = http.post(f"{path}/sinr?format=npy", content=npz(coefficients=c, **CONDITIONS))
    return reference.sinr_error(exact, np.load(io.BytesIO(answer.raise_for_status().content))[:, 0])


def check(folder, container, storage):
    contained = partial(Contained, folder, container, storage)
    with ExitStack() as stack:
        start = stack.enter_context
        add_catalogue(postgres := start(Postgres(folder)))
        store_url = start(SeaweedFS(folder)).new_url()
        s3 = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
        stores = s3 | catalogue_variables("api", postgres) | {"CSISTORE_STORE_URL": store_url}

        dask = f"tcp://127.0.0.1:{(port := free_port())}"
        # As in the compose file, the scheduler may not read S3. With no variables at all, a
        # client that tried would turn to the cloud's addresses, so it gets keys that are refused.
        barred = s3 | {"AWS_ACCESS_KEY_ID": "nobody", "AWS_SECRET_ACCESS_KEY": "nobody"}
        scheduler = ["dask", "scheduler", "--port", port, *LOOPBACK, *NO_DASHBOARD]
        start(contained(scheduler, barred, port))
        start(contained(["dask", "worker", dask, "--nthreads", 1, *LOOPBACK, *NO_DASHBOARD], s3))
        start(contained(["csistore", "worker"], stores | {"CSISTORE_DASK_SCHEDULER": dask}))
        key, port = secrets.token_hex(16), free_port()
        serve = ["csistore", "serve", "--port", port, *LOOPBACK, "--workers", 0]
        start(contained(serve, stores | {"CSISTORE_API_KEY": key}, port))

        url, headers = f"http://127.0.0.1:{port}", {"Authorization": f"Bearer {key}"}
        with httpx.Client(base_url=url, headers=headers, timeout=240, trust_env=False) as http:
            error = round_trip(http)
        assert 0 < error <= 0.01, error
        with psycopg.connect(postgres.url("csistore")) as connection:
            assert connection.execute("SELECT status FROM compressions").fetchall() == [("done",)]
        assert from_url(store_url).list("compressions").collect()
        subprocess.run(contained(["csistore", "verify"], stores).command, check=True)
    print(f"The image served a round trip on PostgreSQL, S3 and Dask: SINR is off by {error:.2%}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        try:
            check(Path(scratch), sys.argv[1], sys.argv[2:])
        except BaseException:
            for log in sorted(Path(scratch).glob("image-*.log")):
                print(log.name, log.read_text(), sep="\n", file=sys.stderr)
            raise
