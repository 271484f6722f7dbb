"""The Type I codebook entry by entry, and a report by trying every one, all in float64."""

import itertools
from functools import cache

import numpy as np


def _beam(n1, n2, first, second):
    o2 = 4 if n2 > 1 else 1
    phases = [first * a / (4 * n1) + second * b / (o2 * n2) for a in range(n1) for b in range(n2)]
    return np.exp(2j * np.pi * np.array(phases))


def _offsets(n1, n2, rank):
    if rank == 1 or n1 == 1:
        return [(0, 0)]
    if rank == 2 and n2 == 1:
        return [(0, 0), (1, 0)] + [(2, 0), (3, 0)] * (n1 > 2)
    if rank == 2:
        return [(0, 0), (1, 0), (0, 1), (1, 1) if n1 == n2 else (2, 0)]
    if n2 == 1:
        return [(k, 0) for k in range(1, min(n1 - 1, 4) + 1)]
    return [(1, 0), (0, 1), (1, 1)] + [(2, 0)] * (n1 > n2)


@cache
def codebook(n1, n2, rank):
    """The PMIs (i1, i2, 4), and the precoders (i1, i2, port, stream)."""
    split = rank > 2 and 2 * n1 * n2 >= 16
    counts = 1 if n1 == 1 else (2 if split else 4) * n1, 4 * n2 if n2 > 1 else 1
    counts += 4 if split else len(_offsets(n1, n2, rank)), 4 if rank == 1 else 2
    indices, precoders = list(itertools.product(*map(range, counts))), []
    for i11, i12, i13, i2 in indices:
        if split:
            w, theta = _beam(n1 // 2, n2, i11, i12), np.exp(1j * np.pi * i13 / 4)
            a, b = np.r_[w, theta * w], np.r_[w, -theta * w]
        else:
            k1, k2 = _offsets(n1, n2, rank)[i13]
            a, b = _beam(n1, n2, i11, i12), _beam(n1, n2, i11 + 4 * k1, i12 + 4 * k2)
        phi = 1j**i2
        columns = [np.r_[a, phi * a], np.r_[b, phi * b], np.r_[a, -phi * a], np.r_[b, -phi * b]]
        chosen = [columns[0], columns[3]] if rank == 2 else columns[:rank]
        precoders.append(np.array(chosen).T / np.sqrt(2 * n1 * n2 * rank))
    shape = -1, counts[3]
    return np.reshape(indices, (*shape, 4)), np.reshape(precoders, (*shape, 2 * n1 * n2, rank))


def rates(h, station, precoders, station_power, noise_power, interference="all"):
    """(frequency, ...) of precoders (..., port, stream), for h (frequency, station, rx, port)."""
    covariance = noise_power * np.eye(h.shape[2])
    for other in range(h.shape[1]) if interference == "all" else ():
        if other != station:
            power = station_power[other] / h.shape[3]
            covariance = covariance + power * h[:, other] @ h[:, other].conj().mT
    own = np.sqrt(station_power[station]) * h[:, station]
    gram = own.conj().mT @ np.linalg.solve(covariance, own)
    gram = gram.reshape(len(h), *[1] * (precoders.ndim - 2), *gram.shape[1:])
    error = np.linalg.inv(np.eye(precoders.shape[-1]) + precoders.conj().mT @ gram @ precoders)
    return -np.log2(np.einsum("...ii->...i", error).real).sum(-1)


def report(h, station, panel, ranks, subband_size, **conditions):
    """One user's rank, PMI (subband, 4) and rate (subband,)."""

    def first_best(values):
        return (values >= values.max(-1, keepdims=True) * (1 - 1e-9)).argmax(-1)

    found, starts = [], np.arange(0, len(h), subband_size)
    for rank in ranks:
        pmi, precoders = codebook(*panel, rank)
        sums = np.add.reduceat(rates(h, station, precoders, **conditions), starts)
        i1 = first_best(sums.max(2).sum(0))
        found.append((rank, pmi[i1, first_best(sums[:, i1])], sums[:, i1].max(1)))
    rank, pmi, sums = found[first_best(np.array([x[2].sum() for x in found]))]
    return rank, pmi, sums / np.diff(starts, append=len(h))
