"""Rounding links at their weights, or more finely where a bound on their error asks for it.

A link that misses its bound gets a *floor* under its weights: the inverse of a *level*, which is a
squared quantisation step for a link of norm 1. A search finds the largest level that will do. If
none does, the link is left unrounded.
"""

from collections.abc import Callable

import numpy as np

from csistore.channel.linalg import Array
from csistore.tucker.destination import Encoded
from csistore.tucker.packing.layout import PackedLinks
from csistore.tucker.quantisation.projected import Projected
from csistore.tucker.quantisation.projected_batch import ProjectedBatch, RoundedBatch

# Errors grow about as this power of the level.
_SLOPE = 0.45

_CLOSE = 0.92  # an error between this share of the bound and the bound ends the search
_LONGEST_STEP = np.log(1e4)
_ATTEMPTS = 6


def link_within_bound(
    link: Projected, weights: tuple[Array, Array] | None, bound: float, is_exact: bool
) -> Encoded:
    """One link, at the rx and tx weights that `LinkCoder` describes. A bound of 1 is none."""
    _, rx, tx = link.unit.shape
    if link.norm == 0 or rx * tx == 0:
        return link.dropped()
    if is_exact:
        return link.unrounded()
    rx_weights, tx_weights = weights or (np.zeros(rx), np.zeros(tx))
    rx_weights, tx_weights = rx_weights[:rx], tx_weights[:tx]
    encoded = link.rounded(rx_weights, tx_weights)
    if bound == 1 or encoded.error <= bound:
        return encoded
    by_column, attempts = rx_weights.max() * tx_weights, []

    def errors_at(_: Array, levels: Array) -> Array:
        attempts.append(link.rounded(np.ones(rx), np.maximum(by_column, 1 / levels)))
        return np.array([attempts[-1].error])

    best = int(_coarsest(errors_at, np.array([bound]), np.array([link.numbers]))[0])
    return attempts[best] if best >= 0 else link.unrounded()


def batch_within_bounds(
    batch: ProjectedBatch, weights: tuple[Array, Array] | None, bounds: Array, is_exact: Array
) -> RoundedBatch:
    """`link_within_bound` for a batch. Every argument has the axis (link,) in front.

    Links that must stay unrounded are only marked as such.
    """
    (count, _, rx, tx), has_row, users = batch.unit.shape, batch.has_row, batch.source.users
    is_possible = has_row.any(1) & (tx > 0) & (batch.source.norms > 0)
    errors, is_unrounded = 1.0 * (batch.source.norms > 0), is_possible & is_exact
    parts = list[PackedLinks]()
    rx_weights, tx_weights = weights or (np.zeros((count, rx)), np.zeros((count, tx)))
    rx_weights, tx_weights = rx_weights[:, :rx] * has_row, tx_weights[:, :tx]

    def keep(tried: Array, found: RoundedBatch, is_chosen: Array) -> None:
        """Take the result of a attempt, for the chosen ones of the links that it `tried`."""
        chosen = tried[is_chosen]
        errors[chosen], is_unrounded[chosen] = (
            found.errors[is_chosen],
            found.is_unrounded[is_chosen],
        )
        for part in found.parts:
            is_in = np.isin(part.users, users[chosen])
            parts.append(part if is_in.all() else part.take(np.flatnonzero(is_in)))

    if not len(links := np.flatnonzero(is_possible & ~is_exact)):
        return RoundedBatch(errors, is_unrounded, parts)
    found = batch.take(links).rounded(rx_weights[links], tx_weights[links])
    is_within = (bounds[links] == 1) | (found.errors <= bounds[links])
    keep(links, found, is_within)
    if not len(missed := links[~is_within]):
        return RoundedBatch(errors, is_unrounded, parts)
    by_column, attempts = rx_weights.max(1, keepdims=True) * tx_weights, []

    def errors_at(searched: Array, levels: Array) -> Array:
        tried = missed[searched]
        floored = np.maximum(by_column[tried], 1 / levels[:, None])
        attempt = batch.take(tried).rounded(1.0 * has_row[tried], floored)
        attempts.append((searched, attempt))
        return attempt.errors

    best = _coarsest(errors_at, bounds[missed], batch.numbers[missed])
    for number, (searched, attempt) in enumerate(attempts):
        keep(missed[searched], attempt, best[searched] == number)
    is_unrounded[missed[best < 0]] = True
    return RoundedBatch(errors, is_unrounded, parts)


def _coarsest(errors_at: Callable[[Array, Array], Array], bounds: Array, numbers: Array) -> Array:
    """For each link, the attempt with the largest level whose error is within its bound, or -1.

    This is the secant method on the logarithms of level and error, with bisection wherever it would
    leave the bracket between a good and a bad level.

    Args:
        errors_at: Makes one attempt. Given the positions of some links and a level for each, it
            returns their relative errors. Trials are numbered from 0.
        bounds: (link,), the relative error that each link may have.
        numbers: (link,), about how many complex numbers each link rounds.
    """
    count = len(bounds)
    best, links = np.full(count, -1), np.arange(count)  # `links` are still being searched
    aim = np.log(bounds * (1 + _CLOSE) / 2)
    good, bad = np.full(count, -np.inf), np.full(count, np.inf)
    level, reached = np.log(8 * bounds**2 / numbers), np.zeros(count)
    last_level, slope = level.copy(), np.full(count, _SLOPE)
    for attempt in range(_ATTEMPTS):
        errors = errors_at(links, np.exp(level[links]))
        is_within = errors <= bounds[links]
        within, beyond = links[is_within], links[~is_within]
        best[within], good[within], bad[beyond] = attempt, level[within], level[beyond]
        is_close = is_within & (errors >= _CLOSE * bounds[links])
        goes_on = ~is_close & (bad[links] - good[links] >= 0.05)
        links, now = links[goes_on], np.log(np.maximum(errors[goes_on], 1e-12))
        if not len(links):
            break
        if attempt:
            rise, run = now - reached[links], level[links] - last_level[links]
            slope[links] = (rise / run).clip(0.1, 1.5)
        last_level[links], reached[links] = level[links], now
        level[links] += ((aim[links] - now) / slope[links]).clip(-_LONGEST_STEP, _LONGEST_STEP)
        outside = links[(level[links] <= good[links]) | (level[links] >= bad[links])]
        level[outside] = (good[outside] + bad[outside]) / 2
    return best
