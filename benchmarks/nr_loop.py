"""The two routes of the NR loop on the drop nr, beside the same work in dense NumPy."""

from functools import partial

import numpy as np

from benchmarks.baseline import DenseBaseline, lmmse, phasors
from benchmarks.drops import BLOCKS
from benchmarks.page import duration, faster, table
from benchmarks.sinr import WAYS, race
from benchmarks.timing import THREADS
from csistore.sinr.codebook import Codebook, Panel
from tests.support import type1
from tests.support.data import CONDITIONS

PANEL, RANK, RUN = (4, 4), 2, 16
REPORTED_RANKS = 1, 2, 3, 4
SUBBANDS = BLOCKS[::RUN]
NOISE = CONDITIONS["noise_power"]


def random_grants(serving, rng):
    """Each cell gives each run of blocks to a random user, through a random Type I precoder."""
    starts, cells = np.arange(0, len(BLOCKS), RUN), np.unique(serving)
    user = np.concatenate([rng.choice(np.flatnonzero(serving == k), len(starts)) for k in cells])
    first = np.tile(starts, len(cells))
    pmi = rng.integers(Codebook(Panel(*PANEL), RANK).pmi_ranges, size=(len(user), 4))
    blocks = np.minimum(RUN, len(BLOCKS) - first)
    return {"user": user, "first_block": first, "blocks": blocks, "pmi": pmi}


def dense_slot(dense, grants):
    """(grant, block, stream). Precoders go into the tensors first, and then blocks are swept."""
    stations, paths, rx, tx = dense.tensors.shape[1:]
    cells = np.unique(dense.drop.serving)
    precoders = Codebook(Panel(*PANEL), RANK).precoders(grants["pmi"]).astype(np.complex64)
    by_run = np.zeros((len(precoders) // len(cells), stations, tx, RANK), np.complex64)
    by_run[:, cells] = precoders.reshape(len(cells), -1, tx, RANK).swapaxes(0, 1)
    delays, spacing = dense.delays, BLOCKS[1] - BLOCKS[0]

    def some_grants(numbers):
        user, first = grants["user"][numbers], grants["first_block"][numbers]
        reduced = np.empty((len(user), stations, paths * rx, RANK), np.complex64)
        for row, (own, start) in enumerate(zip(user, first, strict=True)):
            flat = dense.tensors[own].reshape(stations, paths * rx, tx)
            np.matmul(flat, by_run[start // RUN], out=reduced[row])
        weights = np.empty((RUN, len(user), stations, paths), np.complex64)
        weights[0], step = (
            phasors(-BLOCKS[first, None, None] * delays[user]),
            phasors(-spacing * delays[user]),
        )
        for block in range(1, RUN):
            np.multiply(weights[block - 1], step, out=weights[block])
        received = np.moveaxis(weights, 0, 2) @ reduced.reshape(len(user), stations, paths, -1)
        received = received.reshape(len(user), stations, RUN, rx, RANK)
        serving = np.arange(len(user)), dense.drop.serving[user]
        signals = received[serving].astype(complex)
        received[serving] = 0
        others = np.moveaxis(received, 1, 3).reshape(len(user), RUN, rx, -1).astype(complex)
        sinr = lmmse(signals, others, NOISE)
        return sinr * (np.arange(RUN) < grants["blocks"][numbers, None])[..., None]

    shares = np.array_split(np.argsort(grants["user"], kind="stable"), 4 * THREADS)
    sinr = np.empty((len(precoders), RUN, RANK))
    sinr[np.concatenate(shares)] = np.concatenate(list(dense.threads.map(some_grants, shares)))
    return sinr


def plain_rates(received):
    """The sum over the streams of log2(1 + SINR), from whitened H W as (stream, rx, ...)."""
    signals = np.moveaxis(received, (0, 1), (-1, -2))
    identity = np.eye(len(received), dtype=np.complex64)
    errors = np.linalg.inv(identity + signals.conj().mT @ signals)
    return -np.log2(errors.diagonal(0, -2, -1).real).sum(-1)


def tuned_rates(received):
    """The same as `plain_rates`.

    The matrices are tiny and many, so I + (H W)^H H W is factored as L D L^H entry by entry, each
    entry for all precoders at once.
    """
    conjugate, count = received.conj(), len(received)
    lower, pivots = {}, []
    for j in range(count):
        column = {i: (conjugate[i] * received[j]).sum(0) for i in range(j, count)}
        for k in range(j):
            scaled = lower[j, k].conj() * pivots[k]
            for i in column:
                column[i] -= lower[i, k] * scaled
        pivots.append(np.maximum(column.pop(j).real, 0) + 1)
        lower |= {(i, j): entry * (1 / pivots[j]) for i, entry in column.items()}
    product = 1
    for j in range(count):
        inverse, error = {}, 1 / pivots[j]  # column j of -L^-1, and the stream's mean squared error
        for i in range(j + 1, count):
            inverse[i] = lower[i, j] - sum(lower[i, k] * inverse[k] for k in range(j + 1, i))
            error += (inverse[i].real ** 2 + inverse[i].imag ** 2) / pivots[i]
        product = product * error
    return -np.log2(product)


def dense_reports(dense, codebooks, rates_of):
    """Each user's mean rate over the subbands at its best rank and PMI, after a full search.

    `codebooks` has the precoders of each rank as (stream, 1, port, i2, i1), in complex64.
    """
    stations, paths, rx, tx = dense.tensors.shape[1:]

    def report(user):
        weights = phasors(-SUBBANDS[:, None] * dense.delays[user, :, None])
        h = weights @ dense.tensors[user].reshape(stations, paths, rx * tx)
        h = h.reshape(stations, len(SUBBANDS), rx, tx).astype(complex)
        grams, station = h @ h.conj().mT / tx, dense.serving[user]
        grams[station] = NOISE * np.eye(rx)
        whitened = np.linalg.solve(np.linalg.cholesky(grams.sum(0)), h[station])
        rows = np.ascontiguousarray(whitened.swapaxes(0, 1), np.complex64)  # (rx, subband, port)

        def best_rate(precoders):
            received = rows @ precoders.reshape(len(precoders), 1, tx, -1)
            rates = rates_of(received).reshape(len(SUBBANDS), *precoders.shape[3:])
            return rates.max(1).mean(0).max()  # i2 for each subband, and one i1 for all

        return max(map(best_rate, codebooks))

    return np.array(list(dense.threads.map(report, range(dense.users))))


def run(bench):
    drop, compression = bench.drop("nr"), bench.compression("nr").handle
    source, dense = bench.source("nr").handle, DenseBaseline(drop, bench.threads)
    grants = random_grants(drop.serving, np.random.default_rng(0))
    codebooks = [
        np.ascontiguousarray(type1.codebook(*PANEL, rank)[1].T[:, None], np.complex64)
        for rank in REPORTED_RANKS
    ]

    def slot(handle):
        return handle.grants(
            frequencies=BLOCKS, rank=RANK, panel=PANEL, noise_power=NOISE, **grants
        )

    def reports(handle):
        return handle.csi(frequencies=SUBBANDS, panel=PANEL, noise_power=NOISE).rate[0].mean(0)

    search = partial(dense_reports, dense, codebooks)
    queries = {
        "a slot of `grants`": (slot, partial(dense_slot, dense, grants)),
        "`csi` reports, against plain NumPy": (reports, partial(search, plain_rates)),
        "`csi` reports, against tuned NumPy": (reports, partial(search, tuned_rates)),
    }
    with bench.opened(compression) as archive:
        handles = {"source": source, "compression": compression, "open": archive}
        return {query: race(bench, handles, *ways, seconds=8) for query, ways in queries.items()}


def show(figures, pages):
    def cell(seconds, way):
        against = "" if way == "NumPy" else f", **{faster(seconds[way], seconds['NumPy'])}**"
        return duration(seconds[way]) + against

    rows = [[query, *(cell(seconds, way) for way in WAYS)] for query, seconds in figures.items()]
    pages.put("nr", table(["query", *WAYS.values()], rows))
