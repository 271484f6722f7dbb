"""How fast SINR is through HTTP, against Sionna and the dense computation."""

import json
import math

import numpy as np

from benchmarks.baseline import DenseBaseline
from benchmarks.bench import THREADS, duration, median_seconds, table, timed, times
from benchmarks.machine import limits
from tests.support.data import CONDITIONS
from tests.support.reference import sinr_error

FREQUENCIES = ((np.arange(273) - 136) * 360e3).tolist()  # the resource blocks of 100 MHz
SIONNA_BATCH = 8


def ours(bench, path, frequencies):
    """Seconds for the first query after a restart, then the median of later ones; and SINR."""

    def ask():
        return bench.service.sinr(path, frequencies=frequencies, **CONDITIONS)[0]

    bench.service.stop()
    bench.service.arguments = "--workers", "0"  # a starting worker would take a core
    bench.service.start()
    cold, found = timed(ask)
    return cold, median_seconds(ask, 21 if cold < 1 else 5), found


def dense(bench, drop):
    """Seconds for one instant, whether they are extrapolated, and the rate of reading tensors."""
    part = drop
    for cells in range(drop.shape[1] - 1, 0, -1):
        if 8 * math.prod(part.shape) > 6e9:
            part = drop.cells(cells)
    baseline = DenseBaseline(part, bench.threads)
    reading = median_seconds(lambda: baseline.channels(FREQUENCIES[0]))
    if part is drop:
        seconds = median_seconds(lambda: baseline.sinr(FREQUENCIES[0], **CONDITIONS))
    else:  # only the reading grows in proportion, so the rest is left out in the baseline's favour
        seconds = reading * len(drop.pairs) / len(part.pairs)
    share = baseline.tensors.nbytes / reading / limits(bench)[1]
    return seconds, f"dense{'' if part is drop else ', extrapolated'}, at {share:.0%} of bandwidth"


def run(bench):
    clusters, name = bench.reference("clusters"), "rays-small" if bench.quick else "rays-large"
    rays = bench.reference(name)
    question = json.dumps(CONDITIONS | {"frequencies": FREQUENCIES[:SIONNA_BATCH]})
    sionna = json.loads(bench.sionna("sionna_sinr.py", clusters.drop.folder, THREADS, question))
    one, batch = sionna["seconds"]
    single, wide = (ours(bench, clusters.path, FREQUENCIES[:count]) for count in (1, 273))
    ray_single = ours(bench, rays.path, FREQUENCIES[:1])
    bench.service.arguments = ()
    bench.service.restart()
    cases = [
        ("clusters", 1, single, one, "Sionna"),
        (
            "clusters",
            273,
            wide,
            batch * 273 / SIONNA_BATCH,
            f"Sionna, extrapolated from batches of {SIONNA_BATCH}",
        ),
        ("clusters", 1, single, *dense(bench, clusters.drop)),
        (name, 1, ray_single, *dense(bench, rays.drop)),
    ]
    rows = [
        [
            drop,
            count,
            peer,
            duration(theirs),
            duration(warm),
            f"**{times(theirs / warm)}**",
            duration(cold),
        ]
        for drop, count, (cold, warm, _), theirs, peer in cases
    ]
    error = sinr_error(np.array(sionna["sinr"]), wide[2][:SIONNA_BATCH])
    gemm, bandwidth = limits(bench)
    numbers = [
        math.prod(x.drop.shape) / bench.service.report(x.path)["storage_ratio"]
        for x in (clusters, rays)
    ]
    header = ["drop", "frequencies", "peer", "peer's time", "warm", "speed-up", "cold"]
    return (
        f"{table(header, rows)}\n\n"
        f"On the {SIONNA_BATCH} frequencies that both computed, SINR is {error:.2%} from "
        "Sionna's on average.\nAt one multiply-add for each stored number, 273 frequencies use "
        f"{8 * 273 * numbers[0] / wide[1] / gemm:.0%} of the GEMM rate,\nand one instant of "
        f"{name} reads its cores at {8 * numbers[1] / ray_single[1] / bandwidth:.0%} of the "
        "memory bandwidth."
    )
