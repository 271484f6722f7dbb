"""SINR at full load and one frequency, against Sionna and the dense computation."""

import json
from functools import partial

import numpy as np

from benchmarks.baseline import DenseBaseline
from benchmarks.bench import THREADS, duration, in_turns, times
from benchmarks.copies import served_copy, this_tree
from benchmarks.machine import limits
from benchmarks.page import with_published
from benchmarks.speed import NAMES, ONE, PATIENCE, chosen
from tests.support.data import CONDITIONS
from tests.support.reference import sinr_error

RAY_CELLS = 2  # of rays-large, 2.5 GB: far more than any processor's cache
HEADER = "drop", "peer", "peer's time", "csistore", "speed-up", "SINR differs by"


def sionna(bench, drop, **question):
    """The median seconds of sionna_sinr.py, and its SINR as (frequency, user, stream)."""
    text = json.dumps(CONDITIONS | question)
    answer = json.loads(bench.sionna("sionna_sinr.py", drop.folder, THREADS, text))
    return answer["seconds"], np.array(answer["sinr"])


def row(name, peer, theirs, ours, error=None):
    difference = "" if error is None else f"{error:.2%}"
    return [name, peer, duration(theirs), duration(ours), f"**{times(theirs / ours)}**", difference]


def bandwidth_share(bench, baseline, seconds):
    return f"at {baseline.tensors.nbytes / seconds / limits(bench)[1]:.0%} of bandwidth"


def cluster_rows(bench, caller):
    drop = bench.drop("clusters")
    baseline = DenseBaseline(drop, bench.threads)
    dense = partial(baseline.sinr, *ONE, **CONDITIONS)
    ours, reading, seconds = in_turns(
        partial(caller.sinr, ONE), partial(baseline.channels, *ONE), dense, patience=PATIENCE
    )
    peers = {
        "Sionna": sionna(bench, drop, frequencies=ONE),
        "Sionna, tuned": sionna(bench, drop, frequencies=ONE, tuned=True),
        f"dense, {bandwidth_share(bench, baseline, reading)}": (seconds, dense()[None]),
    }
    return [
        row("clusters", peer, theirs, ours, sinr_error(sinr, caller.answer[0]))
        for peer, (theirs, sinr) in peers.items()
    ]


def ray_rows(bench, name, caller):
    """Only the dense reading grows in proportion to the links: the rest is left out."""
    drop = bench.drop(name)
    part = drop.cells(RAY_CELLS)
    baseline = DenseBaseline(part, bench.threads)
    ours, reading = in_turns(
        partial(caller.sinr, ONE), partial(baseline.channels, *ONE), rounds=11, patience=PATIENCE
    )
    peer = f"dense, extrapolated, {bandwidth_share(bench, baseline, reading)}"
    return [row(name, peer, reading * len(drop.pairs) / len(part.pairs), ours)]


def run(bench):
    rows = []
    for name in chosen(bench):
        with served_copy(bench.released_store(name), this_tree) as caller:
            caller.sinr(ONE)
            is_rays = name != "clusters"
            rows += ray_rows(bench, name, caller) if is_rays else cluster_rows(bench, caller)
    return with_published("peers", HEADER, rows, NAMES)
