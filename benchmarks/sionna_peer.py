"""The two SINR queries on clusters in Sionna, and at the machine's limits."""

import json

import numpy as np

from benchmarks.baseline import check_agreement
from benchmarks.drops import BLOCKS
from benchmarks.machine import limits
from benchmarks.page import duration, faster, percent, table
from benchmarks.sinr import FREQUENCY, ONE_FREQUENCY, SLOT, ask_full_load, ask_slot, round_robin
from benchmarks.stores import tables_of
from benchmarks.timing import THREADS
from tests.support.data import CONDITIONS

DROP = "clusters"
SHOWS = "sionna", "sinr"


def sionna_seconds(bench):
    """Of each whole query, as Sionna documents it and tuned."""
    drop, source = bench.drop(DROP), bench.source(DROP).handle
    blocks = round_robin(drop.serving)
    questions = {
        ONE_FREQUENCY: {"frequencies": [FREQUENCY]},
        SLOT: {"frequencies": BLOCKS.tolist(), "turns": [(x.start, x.step) for x in blocks]},
    }
    text = json.dumps({query: CONDITIONS | fields for query, fields in questions.items()})
    answers = json.loads(bench.sionna("sionna_sinr.py", drop.folder, THREADS, text))
    exact = {ONE_FREQUENCY: ask_full_load(source, 0)[None], SLOT: ask_slot(source, 0, blocks)}
    for query, ways in answers.items():
        for answer in ways.values():
            check_agreement(exact[query], np.array(answer.pop("sinr")))
    return answers


def least_seconds(bench):
    """Of each query at the machine's limits, if it did nothing but multiply the cores.

    A number in a core is read once as complex64, and costs 8 operations at each frequency at which
    its user is sent something.
    """
    group, machine = tables_of(bench, bench.compression(DROP).handle), limits(bench)
    rx, tx, paths, factors = (
        group[f"{name}_rank"][:].astype(int) for name in ("rx", "tx", "path", "slice")
    )  # (user, station)
    numbers = (paths * np.where(factors, factors * (rx + tx), rx * tx)).sum(1)
    counts = [len(BLOCKS[own]) for own in round_robin(bench.drop(DROP).serving)]
    reading = 8 * numbers.sum() / machine["bandwidth"]
    return {
        ONE_FREQUENCY: max(reading, 8 * numbers.sum() / machine["gemm"]),
        SLOT: max(reading, 8 * numbers @ counts / machine["gemm"]),
    }


def run(bench):
    return {"least": least_seconds(bench), "sionna": sionna_seconds(bench)}


def show(figures, seconds, pages):
    def row(query):
        ours, least = seconds[DROP][query]["compression"], figures["least"][query]
        sionna = (figures["sionna"][query][way]["seconds"] for way in ("documented", "tuned"))
        return [
            query,
            *(f"{duration(x)}; csistore is **{faster(ours, x)}**" for x in sionna),
            f"{duration(least)}, or {percent(least / ours)} of csistore's time",
        ]

    header = "query", "Sionna as documented", "Sionna tuned", "the machine's limit"
    pages.put("sionna", table(header, [row(ONE_FREQUENCY), row(SLOT)]))
