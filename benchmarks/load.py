"""Sixteen clients at once, on an idle service and during a compression."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np

from benchmarks.bench import FULL_LOAD, duration, timed, upload
from benchmarks.page import table
from tests.support.data import CONDITIONS

CLIENTS = 16


def under_load(service, path, seconds):
    def client(number):
        """Client 0 is the health probe."""
        answers = []
        with httpx.Client(base_url=service.url, timeout=60, trust_env=False) as http:
            start.wait()
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline:
                if number:
                    query = CONDITIONS | {"frequencies": [1e5 * len(answers)]}
                    answers.append(timed(http.post, f"{path}/sinr", json=query))
                else:
                    answers.append(timed(http.get, "/healthz"))
                    time.sleep(0.05)
        return [(took, response.is_success) for took, response in answers]

    start = threading.Barrier(CLIENTS + 1)
    with ThreadPoolExecutor(CLIENTS + 1) as threads:
        elapsed, (probes, *clients) = timed(lambda: list(threads.map(client, range(CLIENTS + 1))))
    probes, queries = np.array(probes), np.concatenate(clients)
    succeeded = np.concatenate([probes, queries])[:, 1]
    return [
        f"{len(queries) / elapsed:.0f}",
        *map(duration, np.percentile(queries[:, 0], [50, 99])),
        f"{(succeeded == 0).sum()} of {len(succeeded):,}",
        duration(np.percentile(probes[:, 0], 99)),
    ]


def run(bench):
    service, path = bench.service, bench.reference("clusters").path
    seconds = 3 if bench.quick else 15
    service.sinr(path, **CONDITIONS)
    rows = [["idle", *under_load(service, path, seconds)]]
    dataset = upload(service, bench.drop("rays-small"))
    job = service.submit(dataset, **FULL_LOAD)
    rows.append(["during a compression", *under_load(service, path, seconds)])
    if service.call("GET", job).json()["status"] != "running":
        raise RuntimeError("The compression ended before the load did.")
    service.call("DELETE", dataset, 204)
    return table(
        [
            "service",
            "queries a second",
            "median",
            "99th percentile",
            "failed",
            "`/healthz`, 99th percentile",
        ],
        rows,
    )
