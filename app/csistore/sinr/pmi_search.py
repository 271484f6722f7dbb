"""The rank and the Type I precoder with the highest rate on a whitened channel G.

The result is that of trying every precoder. But most beams point away from a user, so a wideband
index i1 is tried only if an upper bound on its rate reaches a rate that was found already.

The bounds are those of an ideal receiver. Let V (rx, part) be what a beam receives on each part of
the P ports: the two polarisations, or their four halves where the panel is split. At rank r, the
streams that are made of this beam add to the rate at most

    ranks 1, 2:   log2(1 + max over |phi| = 1 of |V [1; phi]|^2 / (P r))    for each stream,
    ranks 3, 4:   log2 det(I + parts V^H V / (P r))                         together.

The first is one stream with no other beside it. The second is the capacity with as many streams as
parts, each at the power of one. The bound of an i1 is the sum over its beams: the LMMSE rate is at
most the capacity, which is at most the sum of the capacities of groups of streams. So a beam that
carries both streams of rank 2 counts twice.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.sinr import kernel
from csistore.sinr.codebook import Codebook
from csistore.sinr.lmmse import lmmse

# Rates this close, relatively, are tied. Several indices name the same precoder but for the order
# of its columns, and rounding must not choose among them.
_TIED = 1e-9
_ROUNDING = 1e-12  # bit/s/Hz: more than the kernel's error in a rate near 0
_MARGIN = 1e-6  # an i1 is tried even if its bound falls short by this share


class Best(NamedTuple):
    """What each user reports."""

    rank: Array  # int64 (user,)
    pmi: Array  # int64 (user, subband, 4)
    rate: Array  # float64 (user, subband) in bit/s/Hz, as the mean over the subband


def search(codebooks: Sequence[Codebook], whitened: Array, subband_size: int) -> Best:
    """The best of `codebooks`, which ascend in rank, for G as (user, frequency, rx, port)."""
    users, frequencies = whitened.shape[:2]
    rates = _wideband_rates(codebooks, whitened, subband_size)
    # Far below the noise, rounding alone must not give a user a higher rank.
    winner = _first_best(np.stack([x.max(1) for x in rates], 1), _ROUNDING)

    shape = users, -(-frequencies // subband_size)
    best = Best(np.empty(users, np.int64), np.empty((*shape, 4), np.int64), np.empty(shape))
    for position in np.unique(winner):
        codebook, own = codebooks[position], winner == position
        i1 = codebook.wideband_indices[_first_best(rates[position][own])]
        best.rank[own] = codebook.rank
        best.pmi[own], best.rate[own] = _best_i2(codebook, i1, whitened[own], subband_size)
    return best


def rate_bounds(codebooks: Sequence[Codebook], whitened: Array) -> list[Array]:
    """For each codebook, a mean rate that an i1 cannot pass, as (user, i1) in bit/s/Hz."""
    (users, frequencies, _, _), bounds = whitened.shape, []
    for _, group in groupby(codebooks, lambda codebook: codebook.is_split):
        alike = list(group)  # these have the same beams
        of_beam = np.zeros((users, len(alike[0].beams), len(alike)))
        kernel.load("feedback").beam_bounds(
            whitened.view(np.float64),
            np.array([codebook.rank for codebook in alike], np.int64),
            *(factor.view(np.float64) for factor in alike[0].beam_factors),
            of_beam,
        )
        check_finite(of_beam)
        for codebook, own in zip(alike, np.moveaxis(of_beam / frequencies, 2, 0), strict=True):
            first, second, _ = codebook.all_wideband_choices
            has_one_beam = codebook.rank == 1 or codebook.is_split
            bounds.append(own[:, first] if has_one_beam else own[:, first] + own[:, second])
    return bounds


def mean_rates(codebook: Codebook, whitened: Array, subband_size: int, wanted: Array) -> Array:
    """The rate over all frequencies with each subband's best i2, as (user, i1) in bit/s/Hz.

    It is 0 where `wanted`, bool (user, i1), is false.
    """
    choices = codebook.all_wideband_choices
    totals = np.zeros(wanted.shape)
    kernel.load("feedback").wideband_rates(
        whitened.view(np.float64),
        subband_size,
        codebook.rank,
        codebook.beams.view(np.float64),
        choices.first_beam,
        choices.second_beam,
        choices.theta.view(np.float64),
        np.ascontiguousarray(wanted),
        totals,
    )
    check_finite(totals)
    return np.asarray(totals / whitened.shape[1])


def check_finite(*arrays: Array) -> None:
    """Refuse a report in which a power has overflowed."""
    if not all(np.isfinite(values).all() for values in arrays):
        raise InvalidInputError(
            "A received power is beyond what floating point holds. Scale down port_map or "
            "station_power, or raise noise_power."
        )


def _wideband_rates(
    codebooks: Sequence[Codebook], whitened: Array, subband_size: int
) -> list[Array]:
    """`mean_rates` of each codebook, but 0 for an i1 that can neither win nor tie."""
    bounds = rate_bounds(codebooks, whitened)
    likeliest = [bound == bound.max(1, keepdims=True) for bound in bounds]
    rates = [
        mean_rates(codebook, whitened, subband_size, wanted)
        for codebook, wanted in zip(codebooks, likeliest, strict=True)
    ]
    for codebook, bound, tried, rate in zip(codebooks, bounds, likeliest, rates, strict=True):
        # `rates` is filled in place, so this rises from rank to rank. It allows for `_ROUNDING`
        # twice: in a rate, and in the tie between ranks.
        to_reach = np.max([x.max(1) for x in rates], 0) * (1 - _MARGIN) - 2 * _ROUNDING
        rate += mean_rates(codebook, whitened, subband_size, ~tried & (bound >= to_reach[:, None]))
    return rates


def _best_i2(
    codebook: Codebook, i1: Array, whitened: Array, subband_size: int
) -> tuple[Array, Array]:
    """The PMI as (user, subband, 4) and its rate as (user, subband), for `i1` as (user, 3)."""
    (users, frequencies, _, _), phases = whitened.shape, codebook.pmi_ranges[3]
    pmi = np.empty((users, phases, 4), np.int64)
    pmi[..., :3], pmi[..., 3] = i1[:, None], range(phases)
    precoders = codebook.precoders(pmi.reshape(-1, 4)).mT  # (user x i2, stream, port)
    streams = precoders.reshape(users, 1, phases * codebook.rank, -1) @ whitened.mT
    sinr = lmmse(streams.reshape(users * frequencies * phases, codebook.rank, -1), codebook.rank)
    rates = (np.log1p(sinr).sum(1) / np.log(2)).reshape(users, frequencies, phases)

    starts = np.arange(0, frequencies, subband_size)
    sums = np.add.reduceat(rates, starts, axis=1)  # (user, subband, i2)
    i2 = _first_best(sums)
    best = np.take_along_axis(sums, i2[..., None], 2)[..., 0]
    return pmi[np.arange(users)[:, None], i2], best / np.diff(starts, append=frequencies)


def _first_best(rates: Array, slack: float = 0) -> Array:
    """Along the last axis, the first position whose rate is tied with the highest."""
    return np.asarray((rates >= (1 - _TIED) * rates.max(-1, keepdims=True) - slack).argmax(-1))
