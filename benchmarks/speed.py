"""SINR through HTTP: the released commit against this tree, in turns on the same store."""

import platform
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

import numpy as np

from benchmarks.bench import RELEASED, duration, in_turns, timed, times
from benchmarks.copies import Caller, served_copy, this_tree, this_tree_on_avx2
from benchmarks.page import with_published

FREQUENCIES = ((np.arange(273) - 136) * 360e3).tolist()  # the resource blocks of 100 MHz
ONE = FREQUENCIES[:1]
CLIENTS = 16
TOLERANCE = 1e-3
PATIENCE = 10  # seconds that a row waits for an undisturbed machine

NAMES = "clusters", "rays-small", "rays-large"
HEADER = "drop", "query", RELEASED, "now", "gain", "now, on AVX2", "gain", "largest difference"


def chosen(bench):
    drops = bench.chosen([("clusters", 1), ("rays-large", 1)], [("clusters", 1), ("rays-small", 1)])
    return [name for name, _ in drops]


def warm_seconds(callers, frequencies, rounds):
    questions = (partial(caller.sinr, frequencies) for caller in callers)
    return in_turns(*questions, rounds=rounds, patience=PATIENCE)


def seconds_an_answer(caller, seconds):
    """Under CLIENTS clients, each of which asks for another frequency as soon as it is answered."""

    def client(number):
        answers = 0
        with closing(Caller(caller.url, caller.path)) as own:
            while time.monotonic() < deadline:
                own.sinr([FREQUENCIES[(number + CLIENTS * answers) % len(FREQUENCIES)]])
                answers += 1
        return answers

    deadline = time.monotonic() + seconds
    with ThreadPoolExecutor(CLIENTS) as threads:
        elapsed, answers = timed(lambda: sum(threads.map(client, range(CLIENTS))))
    return elapsed / answers


def largest_difference(callers):
    """Relative, of any SINR in the last answers from that of the first caller."""
    released, *others = (caller.answer for caller in callers)
    return np.max(np.abs(others - released) / np.maximum(released, np.finfo(np.float32).tiny))


def row(name, query, seconds, callers=(), unit=duration):
    """`seconds` and `callers` are those of each version. The callers' answers must agree."""
    released, *ours = seconds
    cells = [cell for x in ours for cell in (unit(x), f"**{times(released / x)}**")]
    difference = largest_difference(callers) if callers else 0
    cells = [name, query, unit(released), *[*cells, "", ""][:4]]  # only x86 has AVX2
    cells.append(f"{difference:.0e}" if callers else "")
    print(cells, flush=True)
    if not difference <= TOLERANCE:
        raise RuntimeError(f"On {name}, SINR differs from that of {RELEASED} by {difference:.1e}.")
    return cells


def cluster_rows(bench, callers):
    yield row("clusters", "1 frequency", warm_seconds(callers, ONE, 101), callers)
    yield row("clusters", "273 frequencies", warm_seconds(callers, FREQUENCIES, 11), callers)
    turns = [[seconds_an_answer(x, 0.5 if bench.quick else 2) for x in callers] for _ in range(3)]
    query = f"1 frequency, {CLIENTS} clients"
    yield row("clusters", query, np.median(turns, 0), unit=lambda x: f"{1 / x:,.0f} a second")


def ray_rows(name, callers):
    yield row(name, "1 frequency", warm_seconds(callers, ONE, 11), callers)
    once, _ = timed(callers[0].sinr, FREQUENCIES)  # most of a minute on rays-large
    yield row(name, "273 frequencies", [once, *warm_seconds(callers[1:], FREQUENCIES, 3)], callers)


def rows(bench, name):
    store, callers, cold = bench.released_store(name), [], []
    versions = [bench.released, this_tree, *[this_tree_on_avx2] * (platform.machine() == "x86_64")]
    with ExitStack() as services:
        for version in versions:
            callers.append(services.enter_context(served_copy(store, version)))
            cold.append(timed(callers[-1].sinr, ONE)[0])
        first = row(name, "1 frequency, cold", cold, callers)
        warm = cluster_rows(bench, callers) if name == "clusters" else ray_rows(name, callers)
        return [*warm, first]


def run(bench):
    measured = [cells for name in chosen(bench) for cells in rows(bench, name)]
    return with_published("sinr", HEADER, measured, NAMES)
