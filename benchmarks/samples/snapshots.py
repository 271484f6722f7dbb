"""A time series, against a compression for each of its snapshots."""

import numpy as np

from benchmarks.bench import Bench, duration, watched_compression
from benchmarks.page import table
from benchmarks.samples import errors
from benchmarks.samples.drops import Moving, Series, Snapshot, source_bytes, upload_samples
from benchmarks.uses import QUICK_STREAMS, size_of

SNAPSHOTS, SEPARATE, STREAMS = 100, (0, 50, 99), 4000


def run(bench: Bench) -> str:
    service, stations = bench.service, 3 if bench.quick else 7
    drop = Moving.drawn(bench, "moving", stations=stations, rx=4, tx=64, snapshots=SNAPSHOTS)
    series = Series(drop, SNAPSHOTS)
    made = watched_compression(service, dataset := upload_samples(service, series))
    judge = errors.Judge(series, QUICK_STREAMS if bench.quick else STREAMS)
    singles = [upload_samples(service, Snapshot(drop, number)) for number in SEPARATE]
    apart = [watched_compression(service, single) for single in singles]
    size, cpu_seconds = SNAPSHOTS * np.mean([(x.size, x.cpu_seconds) for x in apart], 0)
    sources = SNAPSHOTS * np.mean([source_bytes(service, single) for single in singles])
    sizes = ", ".join(size_of(x.size) for x in apart)
    rows = [
        [
            f"{SNAPSHOTS} compressions, estimated from {len(apart)} ({sizes})",
            size_of(sources),
            size_of(size),
            duration(cpu_seconds),
            *[""] * len(errors.HEADER),
        ],
        [
            "one time series",
            size_of(source_bytes(service, dataset)),
            f"{size_of(made.size)}, **1/{size / made.size:.1f}**",
            duration(made.cpu_seconds),
            *errors.cells(judge.of_service(service, made.path)),
        ],
    ]
    for each in dataset, *singles:
        service.call("DELETE", each, 204)
    header = [f"{SNAPSHOTS} snapshots as", "source", "size", "CPU time", *errors.HEADER]
    return f"{drop.description()}:\n\n{table(header, rows)}"
