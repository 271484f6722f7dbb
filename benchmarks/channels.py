"""The time to get channels and gains back, beside dense NumPy."""

from functools import partial

import numpy as np

from benchmarks.baseline import DenseBaseline
from benchmarks.drops import BLOCKS
from benchmarks.page import duration, faster, table
from benchmarks.sinr import FREQUENCY, WAYS

DROPS = "nr", "clusters"
ASKED = "source", "compression"


def measure(bench, name):
    dense = DenseBaseline(bench.drop(name), bench.threads)
    handles = bench.source(name).handle, bench.compression(name).handle

    def dense_gains():
        parts = dense.channels(FREQUENCY).view(np.float32).reshape(dense.users, dense.stations, -1)
        return np.vecdot(parts, parts)

    def dense_user():
        halves = slice(dense.stations // 2), slice(dense.stations // 2, None)
        return list(bench.threads.map(lambda k: dense.response(0, k, BLOCKS, 0), halves))

    one, wide = {"frequencies": [FREQUENCY]}, {"frequencies": BLOCKS, "users": [0]}
    queries = {
        "`channels`, all links": ("channels", one, partial(dense.channels, FREQUENCY)),
        "`gains`, all links": ("gains", one, dense_gains),
        "`channels`, one user at 273 frequencies": ("channels", wide, dense_user),
    }
    seconds = {}
    for query, (method, fields, in_numpy) in queries.items():
        ours = (partial(getattr(handle, method), **fields) for handle in handles)
        ways = dict(zip(ASKED, ours, strict=True)) | {"NumPy": in_numpy}
        seconds[query] = bench.in_turns(ways, 2)
    return seconds


def run(bench):
    return {name: measure(bench, name) for name in DROPS}


def show(figures, pages):
    rows = [
        [
            name,
            query,
            duration(x["NumPy"]),
            *(f"{duration(x[way])}, **{faster(x[way], x['NumPy'])}**" for way in ASKED),
        ]
        for name, queries in figures.items()
        for query, x in queries.items()
    ]
    pages.put("channels", table(["drop", "query", "NumPy", *(WAYS[way] for way in ASKED)], rows))
