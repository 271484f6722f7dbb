"""The two K = 5 settings of the paper's results table, through the service."""

import math
from functools import partial

import numpy as np
import psutil

from benchmarks.baseline import DenseBaseline
from benchmarks.bench import compress, duration, median_seconds, table, upload
from benchmarks.machine import limits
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
REQUEST = {"weighting": "uniform", "conditions": PAPER, "max_sweeps": 0}
FREQUENCY = 1e6


def largest_part(drop):
    """Whole cells, as many as leave the dense tensors within three quarters of memory."""
    parts = (drop.cells(count) for count in range(drop.shape[1], 0, -1))
    return next(x for x in parts if 8 * math.prod(x.shape) < 0.75 * psutil.virtual_memory().total)


def setting(bench, name):
    drop, (ranks, published) = largest_part(bench.drop(name)), SETTINGS[name]
    baseline = DenseBaseline(drop, bench.threads)
    exact = baseline.sinr(FREQUENCY, **PAPER)
    theirs = median_seconds(partial(baseline.sinr, FREQUENCY, **PAPER))
    share = baseline.tensors.nbytes / theirs / limits(bench)[1]
    del baseline
    users, stations, rx, tx, _ = drop.shape
    rows = []
    with bench.fresh_service(cache_bytes="8GiB") as service:
        dataset = upload(service, drop)
        np.testing.assert_allclose(
            service.sinr(dataset, frequencies=FREQUENCY, **PAPER)[0, 0], exact, rtol=1e-2
        )
        for model, (storage, speed, error) in published.items():
            fixed = dict(zip(("rx", "tx", "path"), ranks, strict=True))
            path = compress(service, dataset, model=model, ranks=fixed, **REQUEST)
            ask = partial(service.sinr, path, frequencies=FREQUENCY, **PAPER)
            ask()
            ours, report = median_seconds(ask, 11), service.report(path)
            rows.append(
                [
                    model,
                    f"{report['storage_ratio']:.2f} ({storage:.2f})",
                    f"{theirs / ours:.2f} ({speed:.2f})",
                    f"{report['sinr_error']['mean']:.1%} ({error:.1%})",
                    duration(ours),
                ]
            )
            print(name, rows[-1], flush=True)
            service.call("DELETE", path, 204)
    return (
        f"{rx} x {tx} at ranks {ranks}, with {stations} stations and {users} users. The dense "
        f"baseline takes {duration(theirs)},\nwhich is {share:.0%} of the memory bandwidth.\n\n"
        + table(["model", "R_s", "R_t", "e_c", "SINR time"], rows)
    )


def run(bench):
    return "\n\n".join(setting(bench, name) for name in list(SETTINGS)[: 1 if bench.quick else 2])
