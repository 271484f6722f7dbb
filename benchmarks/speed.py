"""How fast SINR is through HTTP, against Sionna and the dense computation."""

import json
import math

import numpy as np

from benchmarks.baseline import DenseBaseline
from benchmarks.bench import (
    THREADS,
    duration,
    in_turns,
    median_seconds,
    restart_without_workers,
    timed,
    times,
)
from benchmarks.machine import limits
from benchmarks.page import table
from tests.support.data import CONDITIONS
from tests.support.reference import sinr_error

FREQUENCIES = ((np.arange(273) - 136) * 360e3).tolist()  # the resource blocks of 100 MHz
SIONNA_BATCH = 8


def ours(bench, path, frequencies):
    """The seconds that the first query after a restart takes, its SINR, and a way to ask again."""

    def ask():
        return bench.service.sinr(path, frequencies=frequencies, **CONDITIONS)[0]

    restart_without_workers(bench.service)
    return *timed(ask), ask


def against_dense(bench, made):
    """For one instant: our seconds cold and warm, the baseline's, and its description."""
    part = drop = made.drop
    for cells in range(drop.shape[1] - 1, 0, -1):
        if 8 * math.prod(part.shape) > 6e9:
            part = drop.cells(cells)
    baseline = DenseBaseline(part, bench.threads)
    cold, _, ask = ours(bench, made.path, FREQUENCIES[:1])
    warm, reading, seconds = in_turns(
        ask,
        lambda: baseline.channels(FREQUENCIES[0]),
        lambda: baseline.sinr(FREQUENCIES[0], **CONDITIONS),
    )
    if part is not drop:  # only the reading grows in proportion: the rest is left out in its favour
        seconds = reading * len(drop.pairs) / len(part.pairs)
    share = baseline.tensors.nbytes / reading / limits(bench)[1]
    peer = f"dense{'' if part is drop else ', extrapolated'}, at {share:.0%} of bandwidth"
    return cold, warm, seconds, peer


def run(bench):
    clusters, name = bench.reference("clusters"), "rays-small" if bench.quick else "rays-large"
    rays = bench.reference(name)
    question = json.dumps(CONDITIONS | {"frequencies": FREQUENCIES[:SIONNA_BATCH]})
    sionna = json.loads(bench.sionna("sionna_sinr.py", clusters.drop.folder, THREADS, question))
    one, batch = sionna["seconds"]
    cold, _, ask = ours(bench, clusters.path, FREQUENCIES[:1])
    cases = [("clusters", 1, cold, median_seconds(ask, 101), one, "Sionna")]
    cold, found, ask = ours(bench, clusters.path, FREQUENCIES)
    wide, batched = median_seconds(ask, 11), f"Sionna, extrapolated from batches of {SIONNA_BATCH}"
    cases += [
        ("clusters", 273, cold, wide, batch * 273 / SIONNA_BATCH, batched),
        ("clusters", 1, *against_dense(bench, clusters)),
        (name, 1, *(ray_times := against_dense(bench, rays))),
    ]
    bench.service.arguments = ()
    bench.service.restart()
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
        for drop, count, cold, warm, theirs, peer in cases
    ]
    error = sinr_error(np.array(sionna["sinr"]), found[:SIONNA_BATCH])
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
        f"{8 * 273 * numbers[0] / wide / gemm:.0%} of the GEMM rate,\nand one instant of "
        f"{name} reads its cores at {8 * numbers[1] / ray_times[1] / bandwidth:.0%} of the "
        "memory bandwidth."
    )
