"""The Tucker decomposition of one link, against TensorLy's."""

import numpy as np
import tensorly
from tensorly.decomposition import tucker

from benchmarks.page import duration, table
from benchmarks.paper import DROP, ranks_of
from csistore.channel import Dense, Link
from csistore.tucker import Ranks, Request, compress
from csistore.tucker.fit.bases import alone
from tests.support.reference import link_errors


def run(bench):
    """The link with most paths, kept dense: its path factors would make ours far faster still."""
    drop, ranks = bench.drop(DROP), ranks_of(bench)
    pair = max(drop.pairs[:42], key=lambda pair: drop.link(*pair)["left"].any((1, 2)).sum())
    slices = drop.slices(*pair) / np.linalg.norm(drop.slices(*pair))
    tensor = np.ascontiguousarray(slices.transpose(1, 2, 0))
    request = Request(ranks=Ranks(*ranks), model="individual", weighting="uniform")

    def ours():
        return compress(alone(Link(Dense(slices), np.arange(len(slices)))), request)[0].link(0, 0)

    seconds = bench.in_turns({"csistore": ours, "TensorLy": lambda: tucker(tensor, ranks)}, 0)
    rebuilt = {
        "csistore": ours().tensor(len(slices)),
        "TensorLy": tensorly.tucker_to_tensor(tucker(tensor, ranks)),
    }
    return {
        name: (seconds[name], link_errors(tensor[None, None], x[None, None]).item())
        for name, x in rebuilt.items()
    }


def show(figures, pages):
    rows = [[name, duration(seconds), f"{error:.4g}"] for name, (seconds, error) in figures.items()]
    pages.put("tensorly", table(["fitted by", "time", "relative Frobenius error"], rows))
