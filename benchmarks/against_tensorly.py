"""How fast compression is, against TensorLy."""

import numpy as np
import tensorly
from tensorly.decomposition import tucker
from threadpoolctl import threadpool_limits

from benchmarks.bench import (
    FULL_LOAD,
    THREADS,
    compress,
    declare,
    duration,
    median_seconds,
    mib,
    timed,
    times,
)
from benchmarks.page import table
from benchmarks.paper import SETTINGS
from csistore.channel import Dense, Link
from csistore.tucker import Ranks, Request
from csistore.tucker import compress as compress_arrays
from csistore.tucker.fit.bases import alone
from tests.support.data import npy
from tests.support.reference import link_errors


def error(tensor, approximation):
    return link_errors(tensor[None, None], approximation[None, None]).item()


def one_link(drop, ranks):
    """The link with most paths, kept dense: its path factors would make ours far faster still."""
    pair = max(drop.pairs[:42], key=lambda pair: drop.link(*pair)["left"].any((1, 2)).sum())
    tensor = drop.tensor(*pair)
    tensor /= np.linalg.norm(tensor)

    def ours():
        link = Link(
            Dense(np.ascontiguousarray(tensor.transpose(2, 0, 1))), np.arange(tensor.shape[2])
        )
        request = Request(ranks=Ranks(*ranks), model="individual", weighting="uniform")
        return compress_arrays(alone(link), request)[0].link(0, 0)

    link, our_seconds = ours(), median_seconds(ours, 3)
    their_seconds, theirs = timed(tucker, tensor, ranks)
    with threadpool_limits(THREADS):
        sweep_seconds, _ = timed(tucker, tensor, ranks, n_iter_max=1)
    their_error = error(tensor, tensorly.tucker_to_tensor(theirs))
    row = [
        " x ".join(map(str, tensor.shape)),
        ranks,
        f"{duration(their_seconds)}, error {their_error:.4g}",
        f"{duration(our_seconds)}, error {error(tensor, link.tensor(tensor.shape[2])):.4g}",
        f"**{times(their_seconds / our_seconds)}**",
        duration(sweep_seconds),
    ]
    return row, sweep_seconds


def dense_upload_rate(bench, drop, links=8):
    bodies = [npy(drop.tensor(user, 0)) for user in range(links)]
    dataset = declare(bench.service, (links, 1, *drop.shape[2:]))

    def put(user):
        return bench.service.call("PUT", f"{dataset}/links/{user}/0", content=bodies[user]).json()

    seconds, stored = timed(lambda: list(bench.threads.map(put, range(links))))
    bench.service.call("DELETE", dataset, 204)
    size, kept = sum(map(len, bodies)), sum(link["bytes"] for link in stored)
    return f"{size / seconds / 1e6:.0f} MB/s, stored {times(size / kept)} smaller"


def clusters_at_fixed_ranks(bench):
    dataset = bench.uploaded("clusters").dataset
    rows = []
    for weighting in "uniform", "sinr":
        request = {"ranks": {"rx": 8, "tx": 64, "path": 24}, "weighting": weighting}
        report = bench.service.report(compress(bench.service, dataset, **FULL_LOAD, **request))
        error = f"{report['sinr_error']['mean']:.2%}"
        rows.append(
            [f"`{weighting}`", duration(report["seconds"]), f"{report['storage_ratio']:.2f}", error]
        )
    return table(["clusters at ranks (8, 64, 24)", "time", "R_s", "SINR error at full load"], rows)


def run(bench):
    name = "rays-small" if bench.quick else "rays-large"
    links = {
        x: one_link(bench.drop(x), SETTINGS[x][0]) for x in dict.fromkeys(["rays-small", name])
    }
    made = bench.reference(name)
    theirs = links[name][1] * len(made.drop.pairs)
    whole = [
        ["upload as path factors", duration(made.upload_seconds)],
        ["compression to 1% at the scope `full_load`, check included", duration(made.seconds)],
        ["one TensorLy sweep a link (extrapolated from one)", duration(theirs)],
        [
            "speed-up; with the upload",
            f"**{times(theirs / made.seconds)}**; "
            + times(theirs / (made.seconds + made.upload_seconds)),
        ],
        ["peak memory of the worker's processes together", mib(made.memory)],
        ["dense upload, finding path factors included", dense_upload_rate(bench, made.drop)],
    ]
    return "\n\n".join(
        [
            table(
                [
                    "dense link",
                    "ranks",
                    "TensorLy `tucker`, one core",
                    "individual model, one core",
                    "speed-up",
                    f"one TensorLy sweep, {THREADS} cores",
                ],
                [row for row, _ in links.values()],
            ),
            table([f"all of {name}", "measured"], whole),
            clusters_at_fixed_ranks(bench),
        ]
    )
