"""The time of two SINR queries by every way to ask csistore, beside NumPy."""

from functools import partial

import numpy as np

from benchmarks.baseline import baseline_of, check_agreement
from benchmarks.drops import BLOCKS, HEADLINE
from benchmarks.page import duration, table
from tests.support.data import CONDITIONS

ONE_FREQUENCY, SLOT = "one frequency", "slot"
FREQUENCY, TIME = 1e6, 1e-3  # not 0, where the paths would need no phases
WAYS = {
    "NumPy": "NumPy",
    "source": "source, by HTTP",
    "compression": "compression, by HTTP",
    "open": "compression, by `open`",
}


def time_of(drop):
    return TIME if "dopplers" in drop.arrays else 0


def round_robin(serving):
    """For each user, the slice of the blocks that it is sent: a cell's users take turns."""
    return [
        slice(int(np.sum(serving[:user] == station)), None, int(np.sum(serving == station)))
        for user, station in enumerate(serving)
    ]


def ask_full_load(handle, time, **conditions):
    """(user, stream)"""
    return handle.sinr(times=[time], frequencies=[FREQUENCY], **CONDITIONS | conditions)[0, 0]


def ask_slot(handle, time, blocks):
    """(frequency, user, stream), as a simulator would ask once it has scheduled the slot."""
    power = np.zeros((1, len(BLOCKS), len(blocks), CONDITIONS["streams"]))
    for user, own in enumerate(blocks):
        power[0, own, user] = 1
    return handle.sinr(times=[time], frequencies=BLOCKS, stream_power=power, **CONDITIONS)[0]


def race(bench, handles, ask, in_numpy, seconds=4):
    """The seconds of `ask(handle)` for each handle, and of NumPy, whose answer must agree."""
    check_agreement(ask(handles["source"]), in_numpy())
    ways = {way: partial(ask, handle) for way, handle in handles.items()}
    return bench.in_turns(ways | {"NumPy": in_numpy}, seconds)


def measure(bench, name):
    """The seconds of each query in each of the WAYS."""
    drop, source, compression = bench.drop(name), bench.source(name), bench.compression(name)
    baseline = baseline_of(drop, bench.threads)
    time, blocks = time_of(drop), round_robin(drop.serving)
    queries = {
        ONE_FREQUENCY: (
            partial(ask_full_load, time=time),
            partial(baseline.full_load, FREQUENCY, time, **CONDITIONS),
        ),
        SLOT: (
            partial(ask_slot, time=time, blocks=blocks),
            partial(baseline.slot, BLOCKS, blocks, time, **CONDITIONS),
        ),
    }
    with bench.opened(compression.handle) as archive:
        handles = {"source": source.handle, "compression": compression.handle, "open": archive}
        return {query: race(bench, handles, *ways) for query, ways in queries.items()}


def run(bench):
    return {name: measure(bench, name) for name in HEADLINE}


def show(figures, pages):
    rows = [
        [name, query, *(duration(seconds[way]) for way in WAYS)]
        for name, queries in figures.items()
        for query, seconds in queries.items()
    ]
    pages.put("sinr", table(["drop", "query", *WAYS.values()], rows))
