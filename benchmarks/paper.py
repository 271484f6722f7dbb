"""The two K = 5 settings of the paper's results table, through the service."""

import math
from functools import partial

import numpy as np
import psutil

from benchmarks.baseline import DenseBaseline
from benchmarks.bench import compress, duration, in_turns, restart_without_workers, upload
from benchmarks.machine import limits
from benchmarks.page import table
from tests.support.data import CONDITIONS

# The ranks, and for each model the paper's R_s, R_t and e_c.
SETTINGS = {
    "rays-small": (
        (8, 130, 120),
        {
            "individual": (3.98, 0.16, 0.065),
            "shared": (4.75, 1.20, 0.134),
            "groupwise": (4.74, 1.35, 0.109),
        },
    ),
    "rays-large": (
        (60, 230, 150),
        {
            "individual": (5.84, 0.18, 0.056),
            "shared": (6.17, 5.79, 0.126),
            "groupwise": (6.16, 6.19, 0.094),
        },
    ),
}
PAPER = CONDITIONS | {"interference": "first_user"}
REQUEST = {"scope": "full_load", "weighting": "uniform", "conditions": PAPER, "max_sweeps": 0}
FREQUENCY = 1e6


def largest_part(drop):
    """Whole cells, as many as leave room for the dense tensors and one model's cores."""
    parts = (drop.cells(count) for count in range(drop.shape[1], 0, -1))
    return next(x for x in parts if 8 * math.prod(x.shape) < 0.72 * psutil.virtual_memory().total)


def setting(bench, name):
    drop, (ranks, published) = largest_part(bench.drop(name)), SETTINGS[name]
    request = REQUEST | {"ranks": dict(zip(("rx", "tx", "path"), ranks, strict=True))}
    rows, bandwidth = [], limits(bench)[1]
    with bench.fresh_service(cache_bytes="8GiB") as service:
        dataset = upload(service, drop)
        from_source = service.sinr(dataset, frequencies=FREQUENCY, **PAPER)[0, 0]
        paths = {model: compress(service, dataset, model=model, **request) for model in published}
        restart_without_workers(service)
        baseline = DenseBaseline(drop, bench.threads)
        dense = partial(baseline.sinr, FREQUENCY, **PAPER)
        np.testing.assert_allclose(from_source, dense(), rtol=1e-2)
        for model, (storage, speed, error) in published.items():
            ask = partial(service.sinr, paths[model], frequencies=FREQUENCY, **PAPER)
            ask()
            (ours, theirs), report = in_turns(ask, dense), service.report(paths[model])
            rows.append(
                [
                    model,
                    f"{report['storage_ratio']:.2f} ({storage:.2f})",
                    f"{theirs / ours:.2f} ({speed:.2f})",
                    f"{theirs / ours / report['storage_ratio']:.2f}",
                    f"{report['sinr_error']['mean']:.1%} ({error:.1%})",
                    duration(ours),
                    f"{duration(theirs)}, at {baseline.tensors.nbytes / theirs / bandwidth:.0%}",
                ]
            )
            print(name, rows[-1], flush=True)
            service.call("DELETE", paths[model], 204)
    users, stations, rx, tx, _ = drop.shape
    header = ["model", "R_s", "R_t", "R_t / R_s", "e_c", "SINR time", "dense, share of bandwidth"]
    title = f"{rx} x {tx} at ranks {ranks}, with {stations} stations and {users} users:"
    return f"{title}\n\n{table(header, rows)}"


def run(bench):
    return "\n\n".join(setting(bench, name) for name in list(SETTINGS)[: 1 if bench.quick else 2])
