"""Sixteen clients at once, on an idle service and during a compression."""

import http.client
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import urlsplit

import numpy as np

from benchmarks.drops import BLOCKS
from benchmarks.page import duration, table
from benchmarks.timing import timed
from tests.support.data import CONDITIONS
from tests.support.service import until

CLIENTS, SECONDS = 16, 8


def under_load(url, path, seconds):
    """The clients use http.client, which takes little of the processors from the service."""

    def succeeds(connection, number):
        body = json.dumps(CONDITIONS | {"frequencies": [BLOCKS[number % len(BLOCKS)]]}).encode()
        headers = {"Content-Type": "application/json"}
        connection.request("POST", f"{path}/sinr?format=npy", body, headers)
        response = connection.getresponse()
        response.read()
        return response.status == 200

    def client(first):
        answers = []
        with closing(http.client.HTTPConnection(urlsplit(url).netloc)) as connection:
            while not answers or time.monotonic() < deadline:
                answers.append(timed(succeeds, connection, first + CLIENTS * len(answers)))
        return answers

    deadline = time.monotonic() + seconds
    with ThreadPoolExecutor(CLIENTS) as threads:
        elapsed, answers = timed(lambda: np.concatenate(list(threads.map(client, range(CLIENTS)))))
    waits, succeeded = answers.T
    return {
        "rate": succeeded.sum() / elapsed,
        "median": np.median(waits),
        "p99": np.percentile(waits, 99),
        "failed": int((succeeded == 0).sum()),
        "asked": len(waits),
    }


def run(bench):
    compression, other = bench.compression("clusters").handle, bench.source("rays-small").handle
    arguments = bench.service.url, compression.path, 0.3 if bench.quick else SECONDS
    compression.sinr()
    figures = {"idle": under_load(*arguments)}
    job = other.compress(**CONDITIONS, wait=False)
    try:
        until(lambda: job.refresh().info["status"] != "queued")
        figures["compressing"] = under_load(*arguments)
        if job.refresh().info["status"] != "running":
            raise RuntimeError("The compression ended before the load did.")
    finally:
        job.delete()
        bench.restart()
    return figures


def show(figures, pages):
    rows = [
        [
            state,
            f"{x['rate']:.0f}",
            duration(x["median"]),
            duration(x["p99"]),
            f"{x['failed']} of {x['asked']:,}",
        ]
        for state, x in figures.items()
    ]
    header = "the service is otherwise", "answers a second", "median", "99th percentile", "failed"
    pages.put("load", table(header, rows))
