"""How far a compression is from its source."""

from dataclasses import dataclass, field, replace

import numpy as np

from csistore.channel import (
    Conditions,
    Factored,
    Link,
    Network,
    RandomPhases,
    Runner,
    Schedule,
    sinr,
)
from csistore.channel.forms import Form, normalised
from csistore.channel.linalg import Array, adjoint, energy
from csistore.channel.lmmse import decibels

# A squared error below this would drown in the rounding of a difference of energies.
_SMALL = 1e-3


@dataclass(frozen=True)
class SinrError:
    """The paper's e_c as `mean`, over the streams with SINR > 0 and over draws of path phases.

    `bound` is the mean plus three standard errors. A figure in dB is None where it is infinite,
    because a stream was lost altogether.
    """

    mean: float
    bound: float
    p95_db: float | None
    max_db: float | None
    draws: int
    seed: int
    percentiles: Array = field(repr=False, compare=False)  # (exact or compressed, 0 to 100)


def phase_draws(source: Network, schedule: Schedule, seed: int) -> RandomPhases:
    """Enough draws for some eight thousand SINR values."""
    streams = len(schedule.users) * schedule.conditions.streams
    return RandomPhases(range(int(np.clip(8192 // streams, 16, 1024))), seed, source.shape.paths)


def compare(
    source: Network, compressed: Network, conditions: Conditions | None, seed: int, runner: Runner
) -> SinrError | None:
    """The SINR error with every user scheduled, if there are conditions to measure it under."""
    if conditions is None:
        return None
    schedule = Schedule.of(source, conditions)
    draws = phase_draws(source, schedule, seed)
    exact, ours = (sinr(network, schedule, draws, runner) for network in (source, compressed))
    return sinr_error(exact, ours, draws)


def sinr_error(exact: Array, compressed: Array, draws: RandomPhases) -> SinrError:
    """Compare two SINR arrays of (draw, user, stream)."""
    live = exact > 0
    if not live.any():
        return SinrError(0.0, 0.0, 0.0, 0.0, len(draws), draws.seed, np.zeros((2, 0)))
    ratios = np.divide(compressed, exact, out=np.ones_like(exact), where=live)
    by_draw = np.abs(ratios - 1).sum((1, 2)) * len(draws) / live.sum()
    bound = by_draw.mean() + 3 * by_draw.std(ddof=1) / np.sqrt(len(draws))
    offsets = np.abs(decibels(ratios[live]))
    p95, worst = (
        float(value) if np.isfinite(value) else None
        for value in (np.quantile(offsets, 0.95, method="higher"), offsets.max())
    )
    percentiles = np.percentile([exact[live], compressed[live]], np.arange(101), axis=1).T
    return SinrError(
        float(by_draw.mean()), float(bound), p95, worst, len(draws), draws.seed, percentiles
    )


def link_error(source: Link, compressed: Link, projected: Form | None = None) -> float:
    """|X - X~| / |X| for a compressed link in antenna coordinates.

    `projected` is the source at unit norm on the link's rx and tx bases. It is not needed if X~
    is an orthogonal projection of X. Only a small error is measured on the rebuilt slices.
    """
    total = source.core.energy
    if total == 0:
        return 0.0
    if 0 in compressed.core.shape:
        return 1.0
    unit = replace(compressed, core=compressed.core.scaled(total**-0.5))
    kept = np.searchsorted(source.paths, compressed.paths)
    if projected is None:
        error = 1 - unit.core.energy
    else:
        error = 1 - 2 * _inner(projected.take(kept), unit) + _energy(unit)
    if error < _SMALL:
        error = _rebuilt_error(normalised(source.core)[0], unit, kept)
    return float(np.sqrt(error))


def _inner(form: Form, link: Link) -> float:
    """The real inner product of a tensor with a link's slices, in core coordinates."""
    core = link.core
    if isinstance(form, Factored) and isinstance(core, Factored):
        terms = (form.left @ adjoint(core.left)) * (form.right @ adjoint(core.right))
    elif link.path_basis is None:
        terms = form.dense().slices * core.dense().slices.conj()
    else:
        terms = form.combine(adjoint(link.path_basis)) * core.dense().slices.conj()
    return float(terms.real.sum(dtype=np.float64))


def _energy(link: Link) -> float:
    if link.path_basis is None:
        return link.core.energy
    overlaps = adjoint(link.path_basis) @ link.path_basis
    return float((overlaps.conj() * link.core.path_gram()).real.sum(dtype=np.float64))


def _rebuilt_error(source: Form, link: Link, kept: Array) -> float:
    count, rx, tx = source.shape
    error = source.take(np.setdiff1d(np.arange(count), kept)).energy
    step = max(1, (1 << 21) // (rx * tx))
    for start in range(0, len(kept), step):
        part = slice(start, start + step)
        error += energy(source.take(kept[part]).dense().slices - link.slices(part))
    return error
