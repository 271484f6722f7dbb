"""Clocks, and a gauge of memory."""

import os
import threading
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import numpy as np
import psutil

THREADS = len(os.sched_getaffinity(0))
FEWEST_ROUNDS, MOST_ROUNDS = 3, 51
LONG_SECONDS = 5  # what takes longer is timed once
MOST_STOLEN = 0.03  # the share of the processors that a virtual machine's host may take in a round


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def in_turns(functions, seconds):
    """The median seconds of each function, by name, over rounds that last about `seconds` in all.

    They take turns, so that a slow spell falls on all alike. A first round fills the caches and
    does not count. Nor does one that the host disturbed, if enough others remain.
    """

    def one_round(names):
        before = psutil.cpu_times().steal
        took = {name: timed(functions[name])[0] for name in names}
        return (psutil.cpu_times().steal - before) / THREADS / sum(took.values()), took

    def median(name):
        runs = [(stolen, took[name]) for stolen, took in rounds if name in took]
        quiet = [took for stolen, took in runs if stolen <= MOST_STOLEN]
        return float(np.median(quiet if len(quiet) >= FEWEST_ROUNDS else [x for _, x in runs]))

    one_round(functions)
    rounds = [one_round(functions)]
    short = [name for name, took in rounds[0][1].items() if took < LONG_SECONDS]
    deadline = time.monotonic() + seconds
    while short and len(rounds) < (MOST_ROUNDS if time.monotonic() < deadline else FEWEST_ROUNDS):
        rounds.append(one_round(short))
    return {name: median(name) for name in functions}


@contextmanager
def peak_memory(processes):
    """The largest sum of resident memory over `processes()`, sampled every 50 ms."""

    def total(watched):
        size = 0
        for process in watched:
            with suppress(psutil.NoSuchProcess):
                size += process.memory_info().rss
        return size

    def watch():
        while not done.is_set():
            watched = processes()
            for _ in range(10):
                memory.peak = max(memory.peak, total(watched))
                done.wait(0.05)

    memory, done = SimpleNamespace(peak=0), threading.Event()
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield memory
    finally:
        done.set()
        watcher.join()
