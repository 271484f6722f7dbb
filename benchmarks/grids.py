"""Networks of very many tiny links: what they take, and how the cost grows with the users."""

import math
from functools import partial

import numpy as np
import psutil

from benchmarks.grid_drop import grid
from benchmarks.page import duration, size, table
from benchmarks.timing import peak_memory, timed

GRIDS = {
    "tones": {"users": 5000, "tx": 8, "tone": True},
    "grid": {"users": 5000},
    "grid, ten times the users": {"users": 50_000},
}
QUICK_GRIDS = {"tones": {"users": 500, "tx": 8, "tone": True}}
NOISE = 1e-13


def measure(bench, options):
    """Each on a service of its own, so that the memory is this grid's alone."""
    arrays = grid(**options)
    axes = "user,station,rx,tx," + ("frequency" if "frequencies" in arrays else "path")
    with bench.fresh_service() as (service, client):
        np.savez(file := service.folder.parent / "grid.npz", **arrays)
        with peak_memory(
            lambda: [psutil.Process(service.process.pid), *service.children()]
        ) as used:
            importing, dataset = timed(client.import_file, file, axes=axes)
            compressing, compression = timed(dataset.compress, noise_power=NOISE)
        ask = partial(dataset.sinr, noise_power=NOISE)
        directions = {x: partial(ask, direction=x) for x in ("downlink", "uplink")}
        return bench.in_turns(directions, 1) | {
            "links": math.prod(arrays["channels"].shape[:2]),
            "dense": arrays["channels"].nbytes,
            "source": dataset.info["bytes"],
            "importing": importing,
            "compression": compression.report["bytes"],
            "compressing": compressing,
            "memory": used.peak,
        }


def run(bench):
    return {name: measure(bench, x) for name, x in (QUICK_GRIDS if bench.quick else GRIDS).items()}


def show(figures, pages):
    lines = {
        "links": ("links", "{:,}".format),
        "dense": ("dense", size),
        "exact source": ("source", size),
        "compression": ("compression", size),
        "time to import": ("importing", duration),
        "time to compress": ("compressing", duration),
        "peak memory, server and worker": ("memory", size),
        "downlink SINR": ("downlink", duration),
        "uplink SINR": ("uplink", duration),
    }
    rows = [
        [line, *(written(x[key]) for x in figures.values())]
        for line, (key, written) in lines.items()
    ]
    pages.put("grids", table(["", *figures], rows))
