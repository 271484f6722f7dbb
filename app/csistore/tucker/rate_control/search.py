"""The search for the Lagrange multipliers at which every use just meets the target.

Each round quantises the network on trial, measures its SINR error, and corrects the multipliers by
the ratio of that error to the target.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csistore.channel import Bases, Link, Network, Runner
from csistore.channel.linalg import Array
from csistore.tucker.quantisation.link_coder import LinkCoder
from csistore.tucker.rate_control.weights import Weights
from csistore.tucker.validation.check import sinr_in
from csistore.tucker.validation.comparison import Comparisons
from csistore.tucker.validation.trials import Case
from csistore.tucker.validation.uses import Use, variants

_SEARCH_LINKS = 1000  # a larger network is searched on a sample of its receivers
_MOST_ROUNDS = 8
# At t = 0 and f = 0, a few sensitive streams can make the error jump with each new rounding. A
# search that has not settled after so many rounds takes the passing one nearest to the target.
_ROUNDS_TO_SETTLE = 4
_SLOPE_RANGE = 0.7, 2.5
_NEAR_TARGET = 0.8, 1.2  # from an error within these factors, the last correction is not tried

CAUTION = 2  # standard errors more to spare than the check wants, so that few fail by chance


class SearchResult(NamedTuple):
    multipliers: Array  # (variant,), or empty if no rounding meets the target
    errors: Array  # (round,): the SINR error of the worst variant, with its margins


def search(
    source: Network,
    cases: Sequence[Case],
    uses: Sequence[Use],
    target: float,
    weights: Weights,
    coder_for: Callable[[Array], LinkCoder],
    runner: Runner,
) -> SearchResult:
    """Search on the trials in `cases`. `coder_for` gives the quantiser for some multipliers."""
    cases = _with_fewer_receivers(source, cases)
    runner.enter("choosing the precision", 0.45, passes=2)
    exact = sinr_in(source, cases, runner)
    multipliers = weights.multipliers_for(np.full(len(variants(uses)), target))
    errors = list[float]()
    passed = list[tuple[float, Array]]()  # the worst excess and the multipliers of such rounds
    slope, before = 1.0, None
    for number in range(_MOST_ROUNDS):
        runner.enter("choosing the precision", 0.7 - 0.25 * 0.5 ** (number + 1), passes=2)
        rounded = sinr_in(TrialQuantisation(source, coder_for(multipliers)), cases, runner)
        excess = Comparisons(cases, exact, rounded).excess(uses, target, CAUTION)  # (variant,)
        errors.append(target * excess.max())
        if not excess.any():
            return SearchResult(multipliers, np.array(errors))
        if excess.max() <= 1:
            passed.append((excess.max(), multipliers))
        if passed and number >= _ROUNDS_TO_SETTLE:
            _, nearest = max(passed, key=lambda each: each[0])
            return SearchResult(nearest, np.array(errors))

        now = np.log([weights.predicted_errors(multipliers), excess.clip(1e-9)])
        if before is not None:
            slope = _slope(before, now, otherwise=slope)
        before = now
        multipliers = weights.corrected(multipliers, excess ** (1 / slope))
        if number > 0 and _NEAR_TARGET[0] < excess.max() < _NEAR_TARGET[1]:
            break
    came_near = min(errors) < _NEAR_TARGET[1] * target
    return SearchResult(multipliers if came_near else np.zeros(0), np.array(errors))


def _slope(before: Array, now: Array, otherwise: float) -> float:
    """d log(measured error) / d log(predicted error) of the worst variant, between two rounds.

    It is above 1 where whole rays are dropped, for one. `before` and `now` are those logarithms, as
    (predicted or measured, variant). If the prediction hardly moved, the answer is `otherwise`.
    """
    predicted, measured = (now - before)[:, now[1].argmax()]
    if abs(predicted) <= 0.1:
        return otherwise
    return float(np.clip(measured / predicted, *_SLOPE_RANGE))


def _with_fewer_receivers(source: Network, cases: Sequence[Case]) -> list[Case]:
    """The cases with SINR wanted at only some receivers, evenly from the weakest to the strongest.

    Only the links that end at those, and the serving links, then need to be quantised.
    """
    step = -(-source.energies.size // _SEARCH_LINKS)
    users = np.argsort(source.energies.max(1))[step // 2 :: step]
    stations = np.argsort(source.energies.max(0))[step // 2 :: step]

    def thinned(case: Case) -> Case:
        slot = case.slot
        chosen = np.isin(slot.receivers, slot.ends(users, stations).receiver)
        chosen &= slot.counted.any((0, 2))
        return case._replace(slot=replace(slot, listeners=chosen)) if chosen.any() else case

    return [thinned(case) for case in cases]


class TrialQuantisation(Network):
    """The compression that a coder would give. Links are rounded when asked for, and not stored."""

    def __init__(self, source: Network, coder: LinkCoder) -> None:
        self.shape, self.serving, self.sampling = source.shape, source.serving, source.sampling
        self._source, self._coder = source, replace(coder, basis_codes=None)

    @property
    def bases(self) -> Bases | None:
        return self._coder.bases

    def segment(self, number: int) -> "TrialQuantisation":
        return TrialQuantisation(self._source.segment(number), self._coder)

    def for_station(self, station: int) -> "TrialQuantisation":
        return TrialQuantisation(self._source, self._coder.for_station(station))

    def link(self, user: int, station: int) -> Link:
        return self._coder.encode(self._source.link(user, station), user, station).link
