"""A scheduled slot through the Python client, against Sionna and the dense computation."""

from contextlib import contextmanager
from functools import partial

import numpy as np
import zarr

from benchmarks.baseline import DenseSlot
from benchmarks.bench import DEFAULT_SCOPE, duration, in_turns, restart_without_workers, times
from benchmarks.copies import wait_until_ready
from benchmarks.machine import limits
from benchmarks.page import table
from benchmarks.peers import sionna
from benchmarks.speed import FREQUENCIES, PATIENCE
from csistore import Client
from tests.support.data import CONDITIONS
from tests.support.reference import sinr_error

SIONNA_BATCH = 24


def round_robin(serving):
    """For each user, the slice of the blocks that it is sent: a cell's users take turns."""
    return [
        slice(int(np.sum(serving[:user] == station)), None, int(np.sum(serving == station)))
        for user, station in enumerate(serving)
    ]


def ask(compression, blocks):
    """(frequency, user, stream), as a simulator would ask once it has scheduled the slot."""
    power = np.zeros((1, len(FREQUENCIES), len(blocks), CONDITIONS["streams"]))
    for user, own in enumerate(blocks):
        power[0, own, user] = 1
    query = {"frequencies": FREQUENCIES, "stream_power": power, "precoder": "rzf"}
    return compression.sinr(**query, **CONDITIONS)[0]


@contextmanager
def without_workers(service, path):
    """The client's handle of a compression, while the shared service has no workers."""
    arguments = service.arguments
    restart_without_workers(service)
    wait_until_ready(service)
    with Client(service.url) as client:
        yield client.compression(path.rpartition("/")[2])
    service.arguments = arguments
    service.restart()


def core_numbers(service, path):
    """For each user, how many complex numbers the stored cores of its links hold."""
    (folder,) = (service.folder / path.removeprefix("/v1/")).glob("*.zarr")
    group = zarr.open_group(folder, mode="r")
    rx, tx, paths, factors = (
        group[f"{name}_rank"][:].astype(int) for name in ("rx", "tx", "path", "slice")
    )  # (user, station)
    return (paths * np.where(factors, factors * (rx + tx), rx * tx)).sum(1)


def shares(bench, numbers, blocks, seconds):
    gemm, bandwidth = limits(bench)
    operations = 8 * numbers @ [len(FREQUENCIES[own]) for own in blocks]
    size = 8 * numbers.sum()
    return (
        "Counting only the cores' product, at 8 operations for each number in the cores of a "
        f"user's links\non each block that it is sent ({operations / 1e9:.2f} GFLOP) and one "
        f"reading of those cores as complex64 ({size / 1e6:.1f} MB),\nthe whole request runs at "
        f"{operations / seconds / gemm:.1%} of the GEMM rate and "
        f"{size / seconds / bandwidth:.1%} of the memory bandwidth."
    )


def sionna_rows(bench, drop, blocks):
    """The name, seconds and SINR of Sionna as it is documented, and tuned."""
    timing = partial(sionna, bench, drop, turns=[(x.start, x.step) for x in blocks], repeats=3)
    seconds, sinr = timing(frequencies=FREQUENCIES[:SIONNA_BATCH])
    whole = seconds * len(FREQUENCIES) / SIONNA_BATCH
    return [
        (f"Sionna, extrapolated from {SIONNA_BATCH} blocks", whole, sinr),
        ("Sionna, tuned", *timing(frequencies=FREQUENCIES, tuned=True)),
    ]


def run(bench):
    made = bench.compressed("clusters", 1, DEFAULT_SCOPE)
    blocks, baseline = round_robin(made.drop.serving), DenseSlot(made.drop, bench.threads)
    dense = partial(baseline.sinr, np.array(FREQUENCIES), blocks, **CONDITIONS)
    with without_workers(bench.service, made.path) as compression:
        ours = partial(ask, compression, blocks)
        our_sinr, dense_sinr = ours(), dense()
        our_seconds, dense_seconds = in_turns(ours, dense, patience=PATIENCE)
        peers = [*sionna_rows(bench, made.drop, blocks), ("dense NumPy", dense_seconds, dense_sinr)]
    reference = peers[0][2]

    def row(name, seconds, sinr):
        gain = "" if name == "csistore" else f"**{times(seconds / our_seconds)}**"
        error = "" if sinr is reference else f"{sinr_error(reference, sinr[:SIONNA_BATCH]):.4%}"
        return [name, duration(seconds), gain, error]

    header = ["computed by", "time", "csistore's speed-up", "mean distance from Sionna's SINR"]
    rows = [row("csistore", our_seconds, our_sinr), *(row(*peer) for peer in peers)]
    numbers = core_numbers(bench.service, made.path)
    return f"{table(header, rows)}\n\n{shares(bench, numbers, blocks, our_seconds)}"
