"""Time and memory as a time series grows tenfold."""

from functools import partial

from benchmarks.bench import (
    Bench,
    duration,
    in_turns,
    mib,
    restart_without_workers,
    watched_compression,
)
from benchmarks.growth import BUDGET
from benchmarks.page import table
from benchmarks.samples.drops import GRID, INTERVAL, Moving, Series, Snapshot, upload_samples
from benchmarks.uses import size_of
from tests.support.data import CONDITIONS


def run(bench: Bench) -> str:
    counts = (20, 200) if bench.quick else (100, 1000)
    drop = Moving.drawn(bench, "long", stations=3, rx=4, tx=32, snapshots=counts[1])
    with bench.fresh_service(worker_memory_bytes=BUDGET) as service:
        # A first job would also pay for starting the worker's processes.
        watched_compression(service, upload_samples(service, Snapshot(drop, 0)))
        datasets = [upload_samples(service, Series(drop, count)) for count in counts]
        made = [watched_compression(service, dataset) for dataset in datasets]
        restart_without_workers(service)
        fields = CONDITIONS | {"frequencies": GRID.tolist()}
        queries = [
            partial(service.sinr, x.path, times=[INTERVAL * (count // 2)], **fields)
            for x, count in zip(made, counts, strict=True)
        ]
        for query in queries:
            query()
        warm = in_turns(*queries, patience=20)
    figures = [(x.seconds, x.cpu_seconds, slot) for x, slot in zip(made, warm, strict=True)]
    rows = [
        [
            f"{count:,}",
            size_of(x.size),
            *map(duration, seconds),
            f"{mib(x.memory)} of {mib(BUDGET)}",
        ]
        for count, x, seconds in zip(counts, made, figures, strict=True)
    ]
    growth = (f"**{long / short:.1f}x**" for short, long in zip(*figures, strict=True))
    rows.append(["10x", f"{made[1].size / made[0].size:.1f}x", *growth, ""])
    header = "snapshots", "size", "wall time", "CPU time", "a slot, warm", "worker's peak"
    return f"{drop.description()}:\n\n{table(header, rows)}"
