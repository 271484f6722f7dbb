"""Compression to a target: one fit, a search for the level of precision, and a check."""

from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from csistore.channel import Bases, Link, Network, Runner, Schedule, sinr
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.tucker.coding.basis_codes import basis_codes
from csistore.tucker.coding.integers import basis_from
from csistore.tucker.coding.link_coder import LinkCoder
from csistore.tucker.coding.secant import SLOPE, coarsest
from csistore.tucker.coding.spectra import Profiles, link_spectra
from csistore.tucker.destination import Destination, Encoded, Encoder, Result
from csistore.tucker.fit.bases import hosvd
from csistore.tucker.output import Output, write
from csistore.tucker.request import Request
from csistore.tucker.targets.check import SinrError, compare, phase_draws, sinr_error
from csistore.tucker.targets.survey import Survey, sinr_weights, survey

_SEARCH_SEED = 0  # the checks draw with the seeds 1, 2, ...
_SEARCH_USERS = 48  # a larger network is searched on a sample of its users
_SEARCH_TRIALS = 10
_HEADROOM = 0.97  # the search aims at this share of the target, so that few checks fail
_CHECKS = 4
_FINEST = 1e-7  # no rounding of complex64 meets a smaller target


def meet_targets(
    destination: Destination[Any, Result],
    source: Network,
    request: Request,
    shares: Array,
    runner: Runner,
) -> tuple[Output[Result], SinrError | None, list[float]]:
    """A written compression whose errors, measured as stored, are within the request's targets.

    A miss tightens the precision and writes again. The last resort is the source, unchanged.
    Also returns the last measurement, and the SINR error at each trial and check on the way.
    """
    if min(request.max_sinr_error or 1, request.max_link_error or 1) < _FINEST:
        runner.enter("writing", 0.9)
        output = write(source, _Verbatim.of(source), destination, runner)
        runner.enter("checking SINR", 0.99, passes=4)
        return output, compare(source, output.network, request.conditions, 1, runner), []
    plan = _Plan.of(source, request, shares, runner)
    found, searched = runner.remember("level", lambda: plan.search(runner))
    level, link_error, trials = float(found), request.max_link_error, searched.tolist()
    for check in range(1, _CHECKS + 2):
        hopeful = level and check <= _CHECKS
        encoder: Encoder = plan.coder(level, link_error) if hopeful else _Verbatim.of(source)
        runner.enter("writing", 1 - 0.12 / check)
        output = write(source, encoder, destination, runner)
        runner.enter("checking SINR", 1 - 0.07 / check, passes=4)
        measured = compare(source, output.network, request.conditions, check, runner)
        sinr_excess = 0.0
        if measured and request.max_sinr_error:
            sinr_excess = measured.bound / request.max_sinr_error
            trials.append(measured.bound)
        link_excess = output.errors.max() / (request.max_link_error or np.inf)
        if max(sinr_excess, link_excess) <= 1:
            return output, measured, trials
        if level and sinr_excess > 1:
            level *= (_HEADROOM**check / sinr_excess) ** (check / SLOPE)
        if link_error and link_excess > 1:
            link_error /= 2 * link_excess
    raise InvalidInputError("The target is below complex64 rounding. Ask for a larger error.")


@dataclass(frozen=True)
class _Plan:
    """What the one fit found: enough to make a coder for any level."""

    source: Network
    request: Request
    bases: Bases
    spectra: Profiles
    survey: Survey | None = None
    weights: Profiles | None = None

    @classmethod
    def of(cls, source: Network, request: Request, shares: Array, runner: Runner) -> "_Plan":
        shape = source.shape
        runner.enter("fitting bases", 0.12)
        bases = hosvd(
            source, shares, {"rx": shape.rx, "tx": shape.tx}, request.model == "shared", runner
        )
        runner.enter("taking spectra", 0.22)
        spectra = runner.remember("spectra", lambda: astuple(link_spectra(source, bases, runner)))
        plan = cls(source, request, bases, Profiles(*spectra))
        if not (request.max_sinr_error and request.conditions):
            return plan
        runner.enter("surveying SINR", 0.3, passes=2)
        schedule = Schedule.of(source, request.conditions)
        draws = phase_draws(source, schedule, _SEARCH_SEED)
        found = Survey(
            *runner.remember(
                "survey", lambda: astuple(survey(source, schedule, bases, draws, runner))
            )
        )
        if request.weighting == "sinr":
            weights = sinr_weights(source, schedule, found, plan.spectra, request.max_sinr_error)
        else:
            weights = Profiles(
                shares[..., None] * np.ones(shape.rx), np.ones(plan.spectra.tx.shape)
            )
        return replace(plan, survey=found, weights=weights)

    def coder(self, level: float, link_error: float | None) -> LinkCoder:
        weights = self.weights and Profiles(self.weights.rx / level, self.weights.tx)
        # Rounding would give a silent stream a singular value, and with it full power.
        deficient = np.flatnonzero(self.survey.deficient).tolist() if self.survey else []
        exact = frozenset((user, int(self.source.serving[user])) for user in deficient)
        if self.request.model == "individual":
            return LinkCoder(None, None, weights, link_error, exact)
        codes = basis_codes(self.bases, self.spectra, weights, link_error)
        bases = Bases(*(np.stack([basis_from(x) for x in side]) for side in (codes.rx, codes.tx)))
        return LinkCoder(bases, codes, weights, link_error, exact)

    def search(self, runner: Runner) -> tuple[Array, Array]:
        """The coarsest level that meets the SINR target on the survey's draws, or 0 if none does.

        Also returns the error of each level that was tried.
        """
        source, request, found = self.source, self.request, self.survey
        if not (found and request.conditions and request.max_sinr_error):
            return np.array(1.0), np.zeros(0)
        schedule = Schedule.of(source, request.conditions)
        draws = phase_draws(source, schedule, _SEARCH_SEED)
        by_sinr = np.argsort(np.median(found.sinr[..., 0], 0))
        sample = np.sort(by_sinr[:: -(-len(by_sinr) // _SEARCH_USERS)])
        errors: list[float] = []

        def error_at(level: float) -> float:
            runner.enter("choosing the precision", 0.65 - 0.21 * 0.6 ** len(errors), passes=2)
            draft = _Draft(source, self.coder(level, request.max_link_error))
            ours = sinr(draft, schedule, draws, runner, listeners=sample)
            errors.append(sinr_error(found.sinr[:, sample], ours, draws).bound)
            return errors[-1]

        target = request.max_sinr_error
        level = coarsest(error_at, _HEADROOM * target, 1e-3 * target**2, _SEARCH_TRIALS)
        return np.array(level or 0.0), np.array(errors)


class _Draft(Network):
    """The compression that a coder would give, worked out link by link and never stored."""

    def __init__(self, source: Network, coder: LinkCoder) -> None:
        self.shape, self.serving = source.shape, source.serving
        self._source, self._coder = source, replace(coder, basis_codes=None)

    @property
    def bases(self) -> Bases | None:
        return self._coder.bases

    def for_station(self, station: int) -> "_Draft":
        return _Draft(self._source, self._coder.for_station(station))

    def link(self, user: int, station: int) -> Link:
        return self._coder.encode(self._source.link(user, station), user, station).link


@dataclass(frozen=True)
class _Verbatim:
    bases: Bases
    basis_codes: None = None

    @classmethod
    def of(cls, source: Network) -> "_Verbatim":
        return cls(Bases(*(np.eye(size, dtype=np.complex64)[None] for size in source.ranks)))

    def for_station(self, station: int) -> "_Verbatim":
        return self

    def encode(self, link: Link, user: int, station: int) -> Encoded:
        return Encoded(link, 0.0)
