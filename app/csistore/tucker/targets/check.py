"""How far a compression's SINR is from its source's."""

from dataclasses import dataclass, field

import numpy as np

from csistore.channel import (
    Conditions,
    Network,
    RandomPhases,
    Runner,
    Schedule,
    sinr,
)
from csistore.channel.linalg import Array
from csistore.channel.radio.lmmse import decibels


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
