"""Compression to a target, step by step.

1. One fit gives complete bases A and B, and each link's *spectrum*: its energy along their columns.
2. The sensitivity analysis gives the *cost* of an error in each entry of each core, in each use.
3. The search finds a Lagrange multiplier for each use, and with those the quantisation steps.
4. The links are rounded and written.
5. The check measures what was written. After a miss, 4 and 5 are repeated with finer steps.
"""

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
from csistore.tucker.rate_control.costs import link_bounds, with_margins
from csistore.tucker.rate_control.search import CAUTION, SearchResult, search
from csistore.tucker.rate_control.sensitivity import Sensitivity, analyse_sensitivity
from csistore.tucker.rate_control.weights import Weights
from csistore.tucker.request import Request
from csistore.tucker.validation.check import CHECK_PASSES, CHECKED_STREAMS, Check
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.trials import draw_cases
from csistore.tucker.validation.uses import variants

_SEARCH_SEED, _ANALYSIS_SEED = 0, 1 << 20  # the checks draw with the seeds 1, 2, ...
_ANALYSED_STREAMS = 4096  # about how many in each use
_SEARCHED_SEGMENTS = 1 / 6, 1 / 2, 5 / 6  # where along a time series
_MOST_MISSES = 4
_FINEST = 1e-7  # no rounding of complex64 meets a smaller target


def meet_targets(
    destination: Destination[Any, Result],
    source: Network,
    geometry: Geometry | None,
    request: Request,
    shares: Array,
    runner: Runner,
) -> tuple[Output[Result], Check | None, list[float]]:
    """Write a compression whose errors, measured as stored, are within the request's targets.

    The last resort is the source's own numbers, unrounded.

    Args:
        geometry: None if the request has no conditions.
        shares: (user, station): how much each link counts in the fit.

    Returns:
        What was written, its check, and the worst use's error in each round of the search and in
        each check.
    """
    if min(request.max_sinr_error or 1, request.max_link_error or 1) < _FINEST:
        runner.enter("writing", 0.9)
        output = write(source, _Unrounded.of(source), destination, runner)
        runner.enter("checking SINR", 0.99, passes=CHECK_PASSES)
        return output, Check.of(source, geometry, output.network, request, 1, runner), []

    plan, target = _Plan.of(source, geometry, request, shares, runner), request.max_sinr_error
    multipliers, search_errors = runner.remember("emphasis", lambda: plan.search(runner))
    bounds, errors = link_bounds(source, request), search_errors.tolist()
    for attempt in range(1, _MOST_MISSES + 2):
        may_round = multipliers.size and attempt <= _MOST_MISSES
        encoder: Encoder = plan.coder(multipliers, bounds) if may_round else _Unrounded.of(source)
        runner.enter("writing", 1 - 0.18 / attempt)
        output = write(source, encoder, destination, runner)

        runner.enter("checking SINR", 1 - 0.07 / attempt, passes=CHECK_PASSES)
        check = Check.of(source, geometry, output.network, request, attempt, runner)
        sinr_excess = 0.0
        if check and target:
            sinr_excess = check.comparisons.excess(request.uses, target).max()
            errors.append(target * sinr_excess)
        link_excess = output.errors.max() / (request.max_link_error or np.inf)
        if max(sinr_excess, link_excess) <= 1:
            return output, check, errors

        if check and target and plan.weights and multipliers.size and sinr_excess > 1:
            excess = check.comparisons.excess(request.uses, target, CAUTION)
            multipliers = plan.weights.corrected(multipliers, np.maximum(excess, 1) ** attempt)
        if link_excess > 1:
            bounds /= 2 * link_excess
    raise InvalidInputError("The target is below complex64 rounding. Ask for a larger error.")


@dataclass(frozen=True)
class _Plan:
    """What the fit and the sensitivity analysis found: enough to round for any multipliers."""

    source: Network
    geometry: Geometry | None
    request: Request
    bases: Bases  # complete, and not rounded
    spectra: Profiles
    only_waves: bool  # every ray is a plane wave
    weights: Weights | None = None  # under an SINR target
    exact: frozenset[tuple[int, int]] = frozenset()  # (user, station) that must not be rounded

    @classmethod
    def of(
        cls,
        source: Network,
        geometry: Geometry | None,
        request: Request,
        shares: Array,
        runner: Runner,
    ) -> "_Plan":
        """Steps 1 and 2."""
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

        def analysed() -> Sensitivity:
            cases = draw_cases(
                source,
                geometry,
                conditions,
                request.uses,
                _ANALYSIS_SEED,
                _ANALYSED_STREAMS,
                runner,
            )
            return analyse_sensitivity(source, bases, variants(request.uses), cases, target, runner)

        runner.enter("analysing sensitivity", 0.35, passes=3)
        sensitivity = Sensitivity(*runner.remember("costs", analysed))
        weights = Weights(source, *with_margins(source, request, sensitivity, shares), plan.spectra)
        # Rounding would give a silent stream a singular value, and with it full power.
        exact = frozenset(
            (user, station) for user, station in np.argwhere(sensitivity.rank_deficient).tolist()
        )
        return replace(plan, weights=weights, exact=exact)

    def coder(self, multipliers: Array, bounds: Array) -> LinkCoder:
        """The quantiser for multipliers (variant,), and for `bounds` as from `link_bounds`."""
        weights = self.weights.profiles(multipliers) if self.weights else None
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

    def search(self, runner: Runner) -> SearchResult:
        """Step 3. Without an SINR target there is nothing to search for."""
        source, geometry, request = self.source, self.geometry, self.request
        if not (self.weights and geometry and request.conditions and request.max_sinr_error):
            return SearchResult(multipliers=np.ones(1), errors=np.zeros(0))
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
class _Unrounded:
    """An encoder that keeps every link as it is, on identity bases."""

    bases: Bases
    basis_codes: None = None

    @classmethod
    def of(cls, source: Network) -> "_Unrounded":
        return cls(Bases(*(np.eye(size, dtype=np.complex64)[None] for size in source.ranks)))

    def for_station(self, station: int) -> "_Unrounded":
        return self

    def encode(self, link: Link, user: int, station: int) -> Encoded:
        return Encoded(link, 0.0)
