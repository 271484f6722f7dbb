"""The clusters drop as a frequency response, against its paths."""

import math

from benchmarks.bench import DEFAULT_SCOPE, Bench, duration, times, watched_compression
from benchmarks.page import table
from benchmarks.samples import errors
from benchmarks.samples.drops import GRID, Response, source_bytes, upload_samples
from benchmarks.uses import QUICK_STREAMS, size_of

STREAMS = 3000


def run(bench: Bench) -> str:
    service, paths = bench.service, bench.compressed("clusters", 1, DEFAULT_SCOPE)
    response = Response(paths.drop)
    dataset = upload_samples(service, response)
    made = watched_compression(service, dataset)
    judge = errors.Judge(response, QUICK_STREAMS if bench.quick else STREAMS)
    *sizes, slices = paths.drop.shape
    forms = [
        (f"{slices} paths", slices, paths.dataset, paths, ""),
        (
            f"{len(GRID)} frequencies",
            len(GRID),
            dataset,
            made,
            f", **{times(made.size / paths.size)}**",
        ),
    ]
    rows = [
        [
            name,
            size_of(8 * math.prod(sizes) * count),
            size_of(source_bytes(service, source)),
            size_of(x.size) + ratio,
            duration(x.cpu_seconds),
            *errors.cells(judge.of_service(service, x.path)),
        ]
        for name, count, source, x, ratio in forms
    ]
    service.call("DELETE", dataset, 204)
    return table(["clusters as", "dense", "source", "size", "CPU time", *errors.HEADER], rows)
