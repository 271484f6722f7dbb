"""The two routes of the NR loop on the drop nr, beside the same work in dense NumPy."""

from functools import partial

import numpy as np

from benchmarks.baseline import DenseBaseline, lmmse
from benchmarks.bench import THREADS, duration, in_turns, timed, times
from benchmarks.page import table
from benchmarks.small_links import BLOCKS, nr_on
from csistore.sinr.codebook import Codebook, Panel
from tests.support import type1
from tests.support.data import CONDITIONS

PANEL, RANK, RUN = (4, 4), 2, 16
NOISE = CONDITIONS["noise_power"]
SEARCHED_USERS = 8  # by NumPy, whose time is scaled up to all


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
    users, stations, paths, rx, tx = dense.tensors.shape
    cells = np.unique(dense.drop.serving)
    precoders = Codebook(Panel(*PANEL), RANK).precoders(grants["pmi"]).astype(np.complex64)
    by_run = np.zeros((len(precoders) // len(cells), stations, tx, RANK), np.complex64)
    by_run[:, cells] = precoders.reshape(len(cells), -1, tx, RANK).swapaxes(0, 1)
    delays, spacing = dense.delays.reshape(users, stations, paths), BLOCKS[1] - BLOCKS[0]

    def phasors(turns):
        angles = (-2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        return np.cos(angles) + 1j * np.sin(angles)

    def some_grants(numbers):
        user, first = grants["user"][numbers], grants["first_block"][numbers]
        reduced = np.empty((len(user), stations, paths * rx, RANK), np.complex64)
        for row, (own, start) in enumerate(zip(user, first, strict=True)):
            flat = dense.tensors[own].reshape(stations, paths * rx, tx)
            np.matmul(flat, by_run[start // RUN], out=reduced[row])
        weights = np.empty((RUN, len(user), stations, paths), np.complex64)
        weights[0], step = (
            phasors(BLOCKS[first, None, None] * delays[user]),
            phasors(spacing * delays[user]),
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


def dense_reports(dense, frequencies, users):
    """Each user's rank, PMI and rates, by trying all precoders of a rank in one batch."""
    stations, paths = dense.tensors.shape[1:3]
    delays = dense.delays.reshape(-1, stations, paths)
    conditions = {"station_power": np.ones(stations), "noise_power": NOISE}

    def report(user):
        weights = np.exp(-2j * np.pi * frequencies[:, None, None] * delays[user])
        h = np.einsum("fkp,kpmn->fkmn", weights, dense.tensors[user], optimize=True)
        return type1.report(h, dense.drop.serving[user], PANEL, range(1, 5), 1, **conditions)

    return list(dense.threads.map(report, users))


def run(bench):
    drop, dataset, compression, *_ = nr_on(bench)
    dense, handles = DenseBaseline(drop, bench.threads), (dataset, compression)
    grants = random_grants(drop.serving, np.random.default_rng(0))
    common = {"panel": PANEL, "noise_power": NOISE}
    slots = [partial(x.grants, frequencies=BLOCKS, rank=RANK, **grants, **common) for x in handles]
    np.testing.assert_allclose(slots[0](), dense_slot(dense, grants), rtol=1e-2)
    slots[1]()
    slot_seconds = in_turns(*slots, partial(dense_slot, dense, grants), patience=5)

    subbands, users = BLOCKS[::RUN], range(SEARCHED_USERS)
    reports = [partial(x.csi, frequencies=subbands, **common) for x in handles]
    dense_reports(dense, subbands, users[:1])  # which builds the codebooks
    searching, searched = timed(dense_reports, dense, subbands, users)
    rates = reports[0]().rate[0].T[users]
    np.testing.assert_allclose(rates, [rate for _, _, rate in searched], rtol=1e-3)
    report_seconds = (
        *in_turns(*reports, rounds=5, patience=5),
        searching * drop.shape[0] / len(users),
    )

    def row(name, seconds):
        *ours, theirs = seconds
        return [name, duration(theirs), *(f"{duration(x)}, **{times(theirs / x)}**" for x in ours)]

    header = "query", "dense NumPy", "from the source", "from the compression"
    return table(header, [row("`grants`", slot_seconds), row("`csi`", report_seconds)])
