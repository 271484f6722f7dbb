"""Compression to a target: one fit, a survey, a search for the precision, and a check."""

from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from csistore.channel import Bases, Link, Network, Runner
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.tucker.destination import Destination, Encoded, Encoder, Result
from csistore.tucker.fit.bases import hosvd
from csistore.tucker.output import Output, write
from csistore.tucker.quantisation.basis_codes import basis_codes
from csistore.tucker.quantisation.integers import basis_from
from csistore.tucker.quantisation.link_coder import LinkCoder
from csistore.tucker.quantisation.spectra import Profiles, link_spectra, only_waves
from csistore.tucker.rate_control.costs import costs, link_bounds
from csistore.tucker.rate_control.search import CAUTION, search
from csistore.tucker.rate_control.sensitivity import Survey, survey
from csistore.tucker.rate_control.weights import Weights
from csistore.tucker.request import Request
from csistore.tucker.validation.check import CHECK_PASSES, CHECKED_STREAMS, Check
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.trials import draw_cases
from csistore.tucker.validation.uses import variants

_SEARCH_SEED, _SURVEY_SEED = 0, 1 << 20  # the checks draw with the seeds 1, 2, ...
_SURVEYED_STREAMS = 4096
_SEARCHED_SEGMENTS = 1 / 6, 1 / 2, 5 / 6  # where along a time series
_CHECKS = 4
_FINEST = 1e-7  # no rounding of complex64 meets a smaller target


def meet_targets(
    destination: Destination[Any, Result],
    source: Network,
    geometry: Geometry | None,
    request: Request,
    shares: Array,
    runner: Runner,
) -> tuple[Output[Result], Check | None, list[float]]:
    """A written compression whose errors, measured as stored, are within the request's targets.

    A miss tightens the precision and writes again. The last resort is the source, unchanged.
    Also returns the last check, and the worst use's error at each trial and check on the way.
    """
    if min(request.max_sinr_error or 1, request.max_link_error or 1) < _FINEST:
        runner.enter("writing", 0.9)
        output = write(source, _Verbatim.of(source), destination, runner)
        runner.enter("checking SINR", 0.99, passes=CHECK_PASSES)
        return output, Check.of(source, geometry, output.network, request, 1, runner), []
    plan, target = _Plan.of(source, geometry, request, shares, runner), request.max_sinr_error
    emphasis, searched = runner.remember("emphasis", lambda: plan.search(runner))
    bounds, trials = link_bounds(source, request), searched.tolist()
    for seed in range(1, _CHECKS + 2):
        hopeful = emphasis.size and seed <= _CHECKS
        encoder: Encoder = plan.coder(emphasis, bounds) if hopeful else _Verbatim.of(source)
        runner.enter("writing", 1 - 0.18 / seed)
        output = write(source, encoder, destination, runner)
        runner.enter("checking SINR", 1 - 0.07 / seed, passes=CHECK_PASSES)
        check, sinr_excess = Check.of(source, geometry, output.network, request, seed, runner), 0.0
        if check and target:
            sinr_excess = check.found.excess(request.uses, target).max()
            trials.append(target * sinr_excess)
        link_excess = output.errors.max() / (request.max_link_error or np.inf)
        if max(sinr_excess, link_excess) <= 1:
            return output, check, trials
        if check and target and plan.weights and emphasis.size and sinr_excess > 1:
            excess = check.found.excess(request.uses, target, CAUTION)
            emphasis = plan.weights.corrected(emphasis, np.maximum(excess, 1) ** seed)
        if link_excess > 1:
            bounds /= 2 * link_excess
    raise InvalidInputError("The target is below complex64 rounding. Ask for a larger error.")


@dataclass(frozen=True)
class _Plan:
    """What the one fit and the survey found: enough to make a coder for any emphasis."""

    source: Network
    geometry: Geometry | None
    request: Request
    bases: Bases
    spectra: Profiles
    only_waves: bool
    weights: Weights | None = None
    exact: frozenset[tuple[int, int]] = frozenset()

    @classmethod
    def of(
        cls,
        source: Network,
        geometry: Geometry | None,
        request: Request,
        shares: Array,
        runner: Runner,
    ) -> "_Plan":
        shape, conditions, target = source.shape, request.conditions, request.max_sinr_error
        runner.enter("fitting bases", 0.08)
        bases = hosvd(
            source, shares, {"rx": shape.rx, "tx": shape.tx}, request.model == "shared", runner
        )
        runner.enter("taking spectra", 0.15, passes=2)
        spectra = runner.remember("spectra", lambda: astuple(link_spectra(source, bases, runner)))
        plan = cls(source, geometry, request, bases, Profiles(*spectra), only_waves(source, runner))
        if not (target and conditions and geometry):
            return plan

        def surveyed() -> Survey:
            cases = draw_cases(
                source, geometry, conditions, request.uses, _SURVEY_SEED, _SURVEYED_STREAMS, runner
            )
            return survey(source, bases, variants(request.uses), cases, target, runner)

        runner.enter("surveying SINR", 0.35, passes=3)
        found = Survey(*runner.remember("costs", surveyed))
        weights = Weights(source, *costs(source, request, found, shares), plan.spectra)
        # Rounding would give a silent stream a singular value, and with it full power.
        exact = frozenset(
            (user, station) for user, station in np.argwhere(found.deficient).tolist()
        )
        return replace(plan, weights=weights, exact=exact)

    def coder(self, emphasis: Array, bounds: Array) -> LinkCoder:
        weights = self.weights.profiles(emphasis) if self.weights else None
        sampling = self.source.sampling
        if self.only_waves:  # bases would outweigh the rays
            return LinkCoder(None, None, weights, bounds, self.exact, sampling, self.bases)
        if self.request.model == "individual":
            return LinkCoder(None, None, weights, bounds, self.exact, sampling)
        segments = sampling.snapshots / sampling.segment_length  # that the bases serve
        overall = weights and Profiles(weights.rx * segments, weights.tx)
        codes = basis_codes(self.bases, self.spectra, overall, bounds)
        bases = Bases(*(np.stack([basis_from(x) for x in side]) for side in (codes.rx, codes.tx)))
        return LinkCoder(bases, codes, weights, bounds, self.exact, sampling)

    def search(self, runner: Runner) -> tuple[Array, Array]:
        source, geometry, request = self.source, self.geometry, self.request
        if not (self.weights and geometry and request.conditions and request.max_sinr_error):
            return np.ones(1), np.zeros(0)
        count = source.sampling.segments
        segments = sorted({int(count * share) for share in _SEARCHED_SEGMENTS})
        cases = draw_cases(
            source,
            geometry,
            request.conditions,
            request.uses,
            _SEARCH_SEED,
            CHECKED_STREAMS,
            runner,
            segments,
        )
        coder_for = partial(self.coder, bounds=link_bounds(source, request))
        return search(
            source, cases, request.uses, request.max_sinr_error, self.weights, coder_for, runner
        )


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
