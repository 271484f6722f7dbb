"""The search for the Lagrange multipliers at which every use just meets the target.

Each round quantises the network on trial, measures its SINR error, and corrects the multipliers by
the ratio of that error to the target.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csistore.channel import Bases, Link, Network, Runner
from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.tucker.quantisation.link_coder import LinkCoder
from csistore.tucker.rate_control.weights import Weights
from csistore.tucker.validation.check import sinr_in
from csistore.tucker.validation.comparison import Comparisons
from csistore.tucker.validation.in_memory import GatheredLinks, fits_in_memory
from csistore.tucker.validation.trials import Case
from csistore.tucker.validation.uses import Use, variants

# A network with more links than this, and more dense bytes, is searched at some of its receivers.
_SEARCH_LINKS, _SEARCH_BYTES = 1000, 24 << 20
_MOST_ROUNDS = 8
# At t = 0 and f = 0, a few sensitive streams can make the error jump with each new rounding. A
# search that has not settled after so many rounds takes the passing one nearest to the target.
_ROUNDS_TO_SETTLE = 4
_SLOPE_RANGE = 0.7, 2.5
_NEAR_TARGET = 0.8, 1.2  # from an error within these factors, the last correction is not tried

CAUTION = 2  # standard errors more to spare than the check wants, so that few fail by chance


class SearchResult(NamedTuple):
    """Where the search ended, and how it came there."""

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
    all_streams = _counted_streams(cases)
    cases = _with_fewer_receivers(source, cases)
    sampled_share = _counted_streams(cases) / max(all_streams, 1)
    runner.enter("choosing the precision", 0.45, passes=2)
    exact = sinr_in(source, cases, runner, fits_in_memory(source, runner))
    links = _required_links(source, cases)
    fits = fits_in_memory(source, runner, links)
    multipliers = weights.multipliers_for(np.full(len(variants(uses)), target))
    errors = list[float]()
    passed = list[tuple[float, Array]]()  # the worst excess and the multipliers of such rounds
    slope, before = 1.0, None
    for number in range(_MOST_ROUNDS):
        runner.enter("choosing the precision", 0.7 - 0.25 * 0.5 ** (number + 1), passes=2)
        trial: Network = TrialQuantisation(source, coder_for(multipliers))
        if fits:  # so that no link is rounded twice
            trial = GatheredLinks(trial, links, runner)
        rounded = sinr_in(trial, cases, runner, fits)
        compared = Comparisons(cases, exact, rounded)
        excess = compared.excess(uses, target, CAUTION, sampled_share)  # (variant,)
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


def _counted_streams(cases: Sequence[Case]) -> int:
    return sum(int(np.count_nonzero(case.slot.counted)) for case in cases)


def _with_fewer_receivers(source: Network, cases: Sequence[Case]) -> list[Case]:
    """The cases with SINR wanted at only some receivers, evenly from the weakest to the strongest.

    Only the links that end at those, and the serving links, then need to be quantised.
    """
    link_bytes = 8 * math.prod(source.shape[2:]) * len(source.sampling.span(0))
    most_links = max(_SEARCH_LINKS, _SEARCH_BYTES // link_bytes)
    if (step := -(-source.energies.size // most_links)) == 1:
        return list(cases)
    users = np.argsort(source.energies.max(1))[step // 2 :: step]
    stations = np.argsort(source.energies.max(0))[min(step, source.shape.stations) // 2 :: step]

    def thinned(case: Case) -> Case:
        slot = case.slot
        chosen = np.isin(slot.receivers, slot.ends(users, stations).receiver)
        chosen &= slot.counted.any((0, 2))
        return case._replace(slot=replace(slot, listeners=chosen)) if chosen.any() else case

    return [thinned(case) for case in cases]


def _required_links(source: Network, cases: Sequence[Case]) -> Array:
    """bool (user, station): the links that the cases' SINR can depend on."""
    required = np.zeros(source.shape[:2], bool)
    for slot in (case.slot for case in cases):
        active, counted = slot.on.any(0), slot.counted.any((0, 2))
        required[slot.users[active], slot.stations[active]] = True
        transmitters, receivers = slot.transmitters[active], slot.receivers[counted]
        ends = slot.users_and_stations(np.unique(transmitters), np.unique(receivers))
        required[np.ix_(*ends)] = True
    return required & (source.energies > 0)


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

    def blocks(self, station: int, users: Array | None = None) -> Iterator[LinkBlock]:
        blocks = self._source.blocks(station, users)
        return filter(len, (self._coder.encode_block(block).block for block in blocks))
