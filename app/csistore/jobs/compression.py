"""One compression, from the stored source to a group that is ready to publish."""

import json
import math
import time
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from csistore.channel import Runner
from csistore.channel.linalg import Array
from csistore.store import datasets
from csistore.store.catalogue.records import Compression
from csistore.store.source import Source
from csistore.store.store import Store
from csistore.store.writer import GroupWriter
from csistore.tucker import Request
from csistore.tucker.pipeline import compress_into

_REPORT_BYTES = 150  # room for the three fields that depend on the size
_MOST_USER_BINS = 512  # in the chart of the links' bytes


def load_source(store: Store, job: Compression) -> Source:
    """The job's data set, to be read from the store."""
    dataset = datasets.find(store, job.dataset_id)
    return Source.of(store.objects, dataset, datasets.links(store, dataset.id))


class Outcome(NamedTuple):
    """What the catalogue keeps of a finished compression."""

    report: dict[str, Any]
    files: dict[str, int]  # the checksums of the group's files
    charts: dict[str, Any]  # what the page draws
    warnings: list[str]  # that are shown with the compression, but not in its answers


def run_compression(store: Store, job: Compression, source: Source, runner: Runner) -> Outcome:
    """Compress into the job's group, and describe the result there."""
    started = time.perf_counter()
    writer = GroupWriter(store.objects, job.group)
    compressed, measured = compress_into(writer, source, Request.from_fields(job.request), runner)
    columns = source.sampling.segments, source.shape.stations
    tasks = (partial(compressed.segment(s).link_bytes, k) for s, k in np.ndindex(columns))
    link_bytes = np.reshape(list(runner.run(tasks, math.prod(columns))), (*columns, -1)).sum(0)
    charts = {"link_bytes": np.ceil(_in_user_bins(link_bytes)).astype(int).tolist()}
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
    return Outcome(report, files, charts, _size_warnings(size, source.stored_bytes))


def _in_user_bins(link_bytes: Array) -> Array:
    """(station, user) -> the means over even runs of users, as (station, bin)."""
    users = link_bytes.shape[1]
    bins = min(users, _MOST_USER_BINS)
    edges = np.arange(bins + 1) * users // bins
    return np.asarray(np.add.reduceat(link_bytes, edges[:-1], axis=1) / np.diff(edges))


def _size_warnings(size: int, source_size: int) -> list[str]:
    if size < source_size:
        return []
    return [
        f"This compression is no smaller than its source: {size:,} bytes against {source_size:,}. "
        "The data set answers the same queries exactly, so keep that, or accept a larger error."
    ]
