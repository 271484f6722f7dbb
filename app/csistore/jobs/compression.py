"""One compression, from the stored source to a group that is ready to publish."""

import json
import math
import time
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from csistore.channel import Runner
from csistore.store import datasets
from csistore.store.catalogue.records import Compression
from csistore.store.source import Source
from csistore.store.store import Store
from csistore.store.writer import GroupWriter
from csistore.tucker import Request
from csistore.tucker.pipeline import compress_into

_REPORT_BYTES = 150  # room for the three fields that depend on the size


def load_source(store: Store, job: Compression) -> Source:
    dataset = datasets.find(store, job.dataset_id)
    return Source.of(store.objects, dataset, datasets.links(store, dataset.id))


class Outcome(NamedTuple):
    report: dict[str, Any]
    files: dict[str, int]  # the checksums of the group's files
    charts: dict[str, Any]  # what the page draws


def run_compression(store: Store, job: Compression, source: Source, runner: Runner) -> Outcome:
    started = time.perf_counter()
    writer = GroupWriter(store.objects, job.group)
    compressed, measured = compress_into(writer, source, Request.from_fields(job.request), runner)
    columns = source.sampling.segments, source.shape.stations
    tasks = (partial(compressed.segment(s).link_bytes, k) for s, k in np.ndindex(columns))
    link_bytes = np.reshape(list(runner.run(tasks, math.prod(columns))), (*columns, -1)).sum(0)
    charts = {"link_bytes": np.ceil(link_bytes).astype(int).tolist()}
    report = asdict(measured) | {
        "ranks": measured.ranks._asdict(),
        "source_bytes": source.stored_bytes,
        "seconds": round(time.perf_counter() - started, 3),
    }
    charts["trials"] = report.pop("trials")
    if report["sinr_error"]:
        charts["sinr_percentiles"] = report["sinr_error"].pop("percentiles").tolist()
    nonempty = 8 * report.pop("nonempty_slices") * source.shape.rx * source.shape.tx
    size = writer.size() + _REPORT_BYTES + len(json.dumps([job.request, report]))
    report |= {
        "bytes": size,
        "byte_ratio": 8 * source.shape.size * source.sampling.snapshots / size,
    }
    report["nonempty_byte_ratio"] = nonempty / size
    files = writer.describe(compressed, {"request": job.request, "report": report}, size)
    return Outcome(report, files, charts)
