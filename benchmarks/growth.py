"""Time and memory as networks grow."""

import tempfile

import numpy as np
import psutil

from benchmarks.bench import FULL_LOAD, compress, duration, mib, peak_memory, timed, upload
from benchmarks.page import table
from tests.support.data import CONDITIONS, noise

BUDGET = 1 << 30
CACHE = 16 << 20


def server(service):
    return lambda: [psutil.Process(service.process.pid)]


def ten_times_the_links(bench):
    whole = bench.drop("rays-small")
    parts = [whole.cells(count) for count in range(1, whole.shape[1] + 1)]
    small = min(
        (x for x in parts if x.users), key=lambda x: abs(10 * len(x.pairs) - len(whole.pairs))
    )
    rows, results = [], []
    with bench.fresh_service(worker_memory_bytes=BUDGET, cache_bytes=CACHE) as service:
        for drop in small, whole:
            dataset = upload(service, drop)
            with peak_memory(service.children) as memory:
                path = compress(service, dataset, **FULL_LOAD)
            results.append(seconds := service.report(path)["seconds"])
            rows.append(
                [
                    f"compressing {len(drop.pairs):,} links",
                    duration(seconds),
                    f"worker: {mib(memory.peak)} of a budget of {mib(BUDGET)}",
                ]
            )
        rows.append(
            [
                f"{len(whole.pairs) / len(small.pairs):.1f}x the links",
                f"**{results[1] / results[0]:.1f}x** the time",
                "",
            ]
        )
        decoded = 8 * np.prod(whole.shape) / service.report(path)["storage_ratio"]
        with peak_memory(server(service)) as memory:
            seconds, _ = timed(service.sinr, path, **CONDITIONS)
        rows.append(
            [
                f"SINR from {mib(decoded)} of cores, with a cache of {mib(CACHE)}",
                duration(seconds),
                f"server: +{mib(memory.peak - memory.start)}",
            ]
        )
    return rows


def large_import(bench, link_shape, order):
    link = noise(*link_shape)
    shape = max(1, round((2e8 if bench.quick else 1.05e9) / link.nbytes / 2)), 2, *link_shape
    with (
        bench.fresh_service("--workers", "0") as service,
        tempfile.TemporaryFile(dir=bench.work) as file,
    ):
        np.save(file, np.array(np.broadcast_to(link, shape), order=order))
        size = file.tell()
        file.seek(0)
        with peak_memory(server(service)) as memory:
            seconds, _ = timed(service.call, "POST", "/v1/datasets/import", 201, content=file)
    what = (
        f"importing {size / 1e9:.2f} GB of {' x '.join(map(str, link_shape))} noise, {order} order"
    )
    return [what, duration(seconds), f"server: +{(memory.peak - memory.start) / 1e6:.0f} MB"]


def run(bench):
    imports = ((8, 256, 24), "C"), ((8, 256, 24), "F"), ((64, 512, 401), "C")
    rows = ten_times_the_links(bench) + [large_import(bench, *case) for case in imports]
    return table(["work", "time", "peak memory"], rows)
