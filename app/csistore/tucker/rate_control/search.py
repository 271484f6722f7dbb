"""Finding the emphasis on each variant of a use at which all of them just meet the target."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from csistore.channel import Bases, Link, Network, Runner
from csistore.channel.linalg import Array
from csistore.tucker.quantisation.link_coder import LinkCoder
from csistore.tucker.rate_control.weights import Weights
from csistore.tucker.validation.check import Comparisons, sinr_in
from csistore.tucker.validation.trials import Case
from csistore.tucker.validation.uses import Use, variants

_SEARCH_LINKS = 1000  # a larger network is searched on a sample of its receivers
_TRIALS = 8
# At t = 0 and f = 0, a few sensitive streams can make the error jump with each new rounding. A
# search that has not settled after so many drafts takes the passing one nearest to the target.
_SMOOTH_TRIALS = 4
_SLOPES = 0.7, 2.5
_CLOSE = 0.8, 1.2  # from an error this near its goal, the forecast is trusted for the last step

CAUTION = 2  # standard errors more to spare than the check wants, so that few fail by chance


def search(
    source: Network,
    cases: Sequence[Case],
    uses: Sequence[Use],
    target: float,
    weights: Weights,
    coder_for: Callable[[Array], LinkCoder],
    runner: Runner,
) -> tuple[Array, Array]:
    """The emphasis, which is empty if no rounding will do, and the worst error of each trial."""
    cases = _sampled(source, cases)
    runner.enter("choosing the precision", 0.45, passes=2)
    exact = sinr_in(source, cases, runner)
    emphasis, errors = weights.emphasis_for(np.full(len(variants(uses)), target)), list[float]()
    before, slope, passed = None, 1.0, list[tuple[float, Array]]()
    for trial in range(_TRIALS):
        runner.enter("choosing the precision", 0.7 - 0.25 * 0.5 ** (trial + 1), passes=2)
        ours = sinr_in(Draft(source, coder_for(emphasis)), cases, runner)
        excess = Comparisons(cases, exact, ours).excess(uses, target, CAUTION)
        errors.append(target * excess.max())
        if not excess.any():
            return emphasis, np.array(errors)
        if excess.max() <= 1:
            passed.append((excess.max(), emphasis))
        if passed and trial >= _SMOOTH_TRIALS:
            return max(passed, key=lambda draft: draft[0])[1], np.array(errors)
        now = np.log([weights.forecast(emphasis), excess.clip(1e-9)])
        slope, before = slope if before is None else _slope(before, now, slope), now
        emphasis = weights.corrected(emphasis, excess ** (1 / slope))
        if _CLOSE[0] < excess.max() < _CLOSE[1] and trial:
            break
    return emphasis if min(errors) < _CLOSE[1] * target else np.zeros(0), np.array(errors)


def _slope(before: Array, now: Array, otherwise: float) -> float:
    """How much faster than its forecast the worst error moved, from logarithms of both.

    Dropping whole rays, for one, makes it faster than rounding does.
    """
    forecast, measured = (now - before)[:, now[1].argmax()]
    return float(np.clip(measured / forecast, *_SLOPES)) if abs(forecast) > 0.1 else otherwise


def _sampled(source: Network, cases: Sequence[Case]) -> list[Case]:
    """Only some users and stations listen, evenly from the weakest to the strongest."""
    step = -(-source.energies.size // _SEARCH_LINKS)
    users, stations = (np.argsort(source.energies.max(axis))[step // 2 :: step] for axis in (1, 0))

    def thinned(case: Case) -> Case:
        slot = case.slot
        chosen = np.isin(slot.stations, stations) if slot.uplink else np.isin(slot.users, users)
        chosen &= slot.counted.any((0, 2))
        return case._replace(slot=replace(slot, listeners=chosen)) if chosen.any() else case

    return [thinned(case) for case in cases]


class Draft(Network):
    """The compression that a coder would give, worked out link by link and never stored."""

    def __init__(self, source: Network, coder: LinkCoder) -> None:
        self.shape, self.serving, self.sampling = source.shape, source.serving, source.sampling
        self._source, self._coder = source, replace(coder, basis_codes=None)

    @property
    def bases(self) -> Bases | None:
        return self._coder.bases

    def segment(self, number: int) -> "Draft":
        return Draft(self._source.segment(number), self._coder)

    def for_station(self, station: int) -> "Draft":
        return Draft(self._source, self._coder.for_station(station))

    def link(self, user: int, station: int) -> Link:
        return self._coder.encode(self._source.link(user, station), user, station).link
