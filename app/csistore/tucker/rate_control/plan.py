"""Compression to a target, step by step.

1. One fit gives complete bases A and B, and each link's *spectrum*: its energy along their columns.
2. The sensitivity analysis gives the *cost* of an error in each entry of each core, in each use.
3. The search finds a Lagrange multiplier for each use, and with those the quantisation steps.
   A use with several kinds of precoder or load has one for each of these *variants*.
4. The links are rounded and written.
5. The check measures what was written. After a miss, 4 and 5 are repeated with finer steps.

With very many users, steps 2 and 3 work on samples of them, and cost no more as the users grow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from csistore.channel import Bases, Link, Network, Runner
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.sinr import Conditions
from csistore.tucker.destination import Destination, Encoded, Encoder, Result
from csistore.tucker.fit.bases import hosvd
from csistore.tucker.output import Output, write
from csistore.tucker.quantisation.basis_codes import basis_codes
from csistore.tucker.quantisation.integers import basis_from
from csistore.tucker.quantisation.link_coder import LinkCoder
from csistore.tucker.quantisation.spectra import Profiles, link_spectra, only_waves
from csistore.tucker.rate_control.costs import link_bounds, with_margins
from csistore.tucker.rate_control.rank_deficiency import rank_deficient_links
from csistore.tucker.rate_control.search import CAUTION, SearchResult, search
from csistore.tucker.rate_control.sensitivity import Sensitivity, analyse_sensitivity
from csistore.tucker.rate_control.user_sample import (
    FOR_ANALYSIS,
    FOR_SEARCH,
    SimilarLinks,
    UserSample,
    link_features,
)
from csistore.tucker.rate_control.weights import Weights
from csistore.tucker.request import Request
from csistore.tucker.validation.check import CHECK_PASSES, Check
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.trials import Case, Purpose, draw_cases
from csistore.tucker.validation.uses import variants

Users: TypeAlias = Array | slice
ALL_USERS = slice(None)

_SEARCH_SEED, _ANALYSIS_SEED = 0, 1 << 20  # the checks draw with the seeds 1, 2, ...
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
    multipliers, search_errors = runner.remember("multipliers", lambda: plan.search(runner))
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
        del output, check  # the worker's memory budget has room for one of each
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
    rank_deficient: Array | None = None  # bool (user, station): the links not to be rounded
    similar: SimilarLinks | None = None  # if `weights` are those of a sample of the users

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

        def taken() -> tuple[Array, Array]:
            found = link_spectra(source, bases, runner)
            return found.rx, found.tx

        spectra = Profiles(*runner.remember("spectra", taken))
        plan = cls(source, geometry, request, bases, spectra, only_waves(source, runner))
        if not (target and conditions and geometry):
            return plan

        runner.enter("analysing sensitivity", 0.35, passes=3)
        sample = UserSample.of(source, conditions, FOR_ANALYSIS, runner)
        analysed, users = (sample, sample.users) if sample else (source, ALL_USERS)

        def analysis() -> Sensitivity:
            cases = plan._cases(sample, geometry, conditions, _ANALYSIS_SEED, "analysis", runner)
            own_bases, names = _bases_of(bases, users), variants(request.uses)
            found = analyse_sensitivity(analysed, own_bases, names, cases, target, runner)
            if not sample:
                return found
            deficient = rank_deficient_links(source, geometry, conditions, request.uses, runner)
            deficient[users] |= found.rank_deficient
            return found._replace(rank_deficient=deficient)

        sensitivity, similar = Sensitivity(*runner.remember("costs", analysis)), None
        deficient = sensitivity.rank_deficient
        if sample:
            with_handover = "handover" in request.uses
            features = link_features(source, conditions, spectra, deficient, with_handover)
            similar = SimilarLinks(source, sample, features)
            similar.pool(sensitivity.rx)
            similar.pool(sensitivity.tx)
        costs = with_margins(analysed, request, sensitivity, shares[users])
        weights = Weights(analysed, *costs, Profiles(spectra.rx[users], spectra.tx[users]))
        return replace(plan, weights=weights, rank_deficient=deficient, similar=similar)

    def coder(self, multipliers: Array, bounds: Array, users: Users = ALL_USERS) -> LinkCoder:
        """The quantiser for multipliers (variant,), and for `bounds` as from `link_bounds`.

        Given some `users`, it is for a `UserSample` of those.
        """
        weights = self.weights.profiles(multipliers) if self.weights else None
        if weights and self.similar:
            weights = self.similar.extended(weights, self.spectra)
        deficient = () if self.rank_deficient is None else np.argwhere(self.rank_deficient[users])
        sampling = self.source.sampling
        without_bases = LinkCoder(
            bases=None,
            basis_codes=None,
            weights=weights and Profiles(weights.rx[users], weights.tx[users]),
            bounds=bounds[users],
            exact=frozenset((int(user), int(station)) for user, station in deficient),
            sampling=sampling,
        )
        if self.only_waves:  # bases would outweigh the rays
            return replace(without_bases, directions=_bases_of(self.bases, users))
        if self.request.model == "individual":
            return without_bases
        segments = sampling.snapshots / sampling.segment_length  # that the bases serve
        overall = weights and Profiles(weights.rx * segments, weights.tx)
        codes = _bases_of(basis_codes(self.bases, self.spectra, overall, bounds), users)
        bases = Bases(basis_from(codes.rx), basis_from(codes.tx))
        return replace(without_bases, bases=bases, basis_codes=codes)

    def search(self, runner: Runner) -> SearchResult:
        """Step 3. Without an SINR target there is nothing to search for."""
        source, geometry, request = self.source, self.geometry, self.request
        conditions, target = request.conditions, request.max_sinr_error
        if not (self.weights and geometry and conditions and target):
            return SearchResult(multipliers=np.ones(1), errors=np.zeros(0))
        sample = UserSample.of(source, conditions, FOR_SEARCH, runner)
        searched, users = (sample, sample.users) if sample else (source, ALL_USERS)
        segments = sorted({int(source.sampling.segments * share) for share in _SEARCHED_SEGMENTS})
        cases = self._cases(sample, geometry, conditions, _SEARCH_SEED, "search", runner, segments)
        coder_for = partial(self.coder, bounds=link_bounds(source, request), users=users)
        return search(searched, cases, request.uses, target, self.weights, coder_for, runner)

    def _cases(
        self,
        sample: UserSample | None,
        geometry: Geometry,
        conditions: Conditions,
        seed: int,
        purpose: Purpose,
        runner: Runner,
        segments: Sequence[int] | None = None,
    ) -> list[Case]:
        """Trials of the request's uses on the source, whose `geometry` is given, or on a sample."""
        network, uses, stands_for = sample or self.source, self.request.uses, None
        if sample:
            geometry = geometry._replace(closest=Geometry.of(sample, runner).closest)
            stands_for = sample.stands_for
        return draw_cases(
            network, geometry, conditions, uses, seed, purpose, runner, segments, stands_for
        )


def _bases_of(bases: Bases, users: Users) -> Bases:
    """The bases of a network of only these users."""
    return Bases(bases.rx if len(bases.rx) == 1 else bases.rx[users], bases.tx)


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
