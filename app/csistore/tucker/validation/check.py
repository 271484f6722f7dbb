"""How far a compression's SINR is from its source's, in each use."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array, decibels
from csistore.sinr.engine import sinr_of_slots
from csistore.tucker.request import Request
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.joining import joined_slots
from csistore.tucker.validation.trials import Case, draw_cases
from csistore.tucker.validation.uses import TAIL_FACTOR, TAIL_SHARE, USES, VARIANTS, Use, sinr_floor

# The standard errors that are kept to spare by a use, and by each of its variants alone.
STANDARD_ERRORS, _VARIANT_ERRORS = 3, 2

CHECK_PASSES = 9  # over the links, if each direction fits in one round

_MANY_SNAPSHOTS = 16

# About how many streams are compared in a use. Outside the scope a rough figure will do.
CHECKED_STREAMS, _ROUGH_STREAMS = 8192, 1024


@dataclass(frozen=True)
class SinrError:
    """The paper's e_c as `mean`, over the streams with SINR > 0 and over draws of path phases.

    A sampled network has draws of its samples instead. `bound` is the mean plus three standard
    errors. A figure in dB is None where it is infinite, because a stream was lost altogether.
    """

    mean: float
    bound: float
    p95_db: float | None
    max_db: float | None
    draws: int
    seed: int
    percentiles: Array = field(repr=False, compare=False)  # (exact or compressed, 0 to 100)


@dataclass(frozen=True)
class UseError:
    """The error in one use, over so many `streams`. The fields are as in `SinrError`.

    Each figure is the worst among the kinds of instant, and among the loads of `multi_user`.
    """

    mean: float
    bound: float
    p99_db: float | None
    max_db: float | None
    streams: int
    in_scope: bool


class Pair(NamedTuple):
    """Exact and compressed SINR as (trial, connection, stream), and which of them count."""

    exact: Array
    ours: Array
    counted: Array
    snapshots: Array  # (trial,)


class Comparison:
    """The errors of one use, over the trials of some of its cases.

    If all of them are on `one_channel`, no number of trials averages out how it happened to be
    rounded. `rounding_spread` says how far the mean would move if it were rounded anew.
    """

    def __init__(self, use: Use, pairs: Sequence[Pair], one_channel: bool = False) -> None:
        self.use, self.pairs, floor = use, pairs, sinr_floor(use)
        # A stream that is silent on both sides would only flatter the mean.
        masks = [x.counted & ((x.exact > 0) | (x.ours * floor > 0)) for x in pairs]
        self.exact, self.ours = (
            np.concatenate([[], *(x[side][mask] for x, mask in zip(pairs, masks, strict=True))])
            for side in (0, 1)
        )
        self.errors = np.abs(self.ours - self.exact) / np.maximum(self.exact, floor)
        self.count = len(self.errors)
        self.mean = float(self.errors.sum() / max(self.count, 1))
        # Streams of one trial are not independent, so the spread is that of the trials' sums.
        sizes = np.concatenate([[], *(mask.sum((1, 2)) for mask in masks)]).astype(int)
        # In a long series, the same goes for the trials of one snapshot.
        snapshots = np.concatenate([np.zeros(0, int), *(x.snapshots for x in pairs)])
        distinct, groups = np.unique(snapshots, return_inverse=True)
        if len(distinct) < _MANY_SNAPSHOTS:
            groups = np.arange(len(sizes))
        sums = np.bincount(
            groups.repeat(sizes), self.errors - self.mean, groups.max(initial=-1) + 1
        )
        spread = np.sqrt((sums**2).sum() * len(sums) / max(len(sums) - 1, 1))
        self.standard_error = float(spread / max(self.count, 1))
        self.rounding_spread = 0.0
        if one_channel and self.count:
            streams = max(int(mask.any(0).sum()) for mask in masks)
            self.rounding_spread = float(min(self.errors.std() / streams**0.5, self.mean / 4))

    def bound(self, standard_errors: float = STANDARD_ERRORS) -> float:
        return self.mean + standard_errors * self.standard_error

    def cautious_bound(self, standard_errors: float, caution: float) -> float:
        """`bound`, with room for new trials and a new rounding if there is any `caution`."""
        return self.bound(standard_errors + caution) + self.rounding_spread * (caution > 0)

    def tail(self, share: float) -> float:
        """The error that this share of the streams is within."""
        return float(np.quantile(self.errors, share, method="higher")) if self.count else 0.0

    def offset_db(self, share: float) -> float | None:
        """How many dB this share of the streams is within; None if that is infinite."""
        if not self.count:
            return 0.0
        floor = sinr_floor(self.use)
        offsets = np.abs(decibels(np.maximum(self.ours, floor) / np.maximum(self.exact, floor)))
        found = np.quantile(offsets, share, method="higher")
        return float(found) if np.isfinite(found) else None


class Comparisons:
    """Exact and compressed SINR of some cases, by use and by variant.

    Each of those has a `Comparison` for each group of its cases, in the order of the cases.
    """

    def __init__(
        self, cases: Sequence[Case], exact: Sequence[Array], ours: Sequence[Array]
    ) -> None:
        pairs = [
            Pair(a, b, case.slot.counted, case.slot.instants.snapshots)
            for case, a, b in zip(cases, exact, ours, strict=True)
        ]

        def by_group(use: Use, names: Sequence[str]) -> list[Comparison]:
            groups = defaultdict(list)
            for pair, case in zip(pairs, cases, strict=True):
                if case.variant in names:
                    groups[case.group].append(pair)
            return [
                Comparison(use, chosen, one_channel=kind == "origin")
                for (kind, _), chosen in groups.items()
            ] or [Comparison(use, [])]

        self.uses = {use: by_group(use, VARIANTS[use]) for use in USES}
        self._variants = {name: by_group(use, [name]) for use in USES for name in VARIANTS[use]}

    def excess(self, uses: Sequence[Use], target: float, caution: float = 0) -> Array:
        """For each variant, at most 1 if its mean is within the target and its use's promise holds.

        That is in the worst group. `caution` is a number of further standard errors to spare.
        """
        errors = []
        for use in uses:
            groups = self.uses[use]
            worst = max(x.cautious_bound(STANDARD_ERRORS, caution) for x in groups)
            if use != "full_load" and (streams := sum(x.count for x in groups)):
                share_error = np.sqrt(TAIL_SHARE * (1 - TAIL_SHARE) / streams)
                share = min(TAIL_SHARE + (STANDARD_ERRORS + caution) * share_error, 1)
                worst = max(worst, *(x.tail(share) / TAIL_FACTOR for x in groups))
            errors += [
                max(
                    worst,
                    *(x.cautious_bound(_VARIANT_ERRORS, caution) for x in self._variants[name]),
                )
                for name in VARIANTS[use]
            ]
        return np.array(errors) / target


def sinr_in(network: Network, cases: Sequence[Case], runner: Runner) -> list[Array]:
    """The SINR of each case, as (trial, connection, stream)."""
    joined, by_case = joined_slots(cases), dict[int, Array]()
    answers = sinr_of_slots(network, [slot for slot, _ in joined], runner)
    for (_, numbers), sinr in zip(joined, answers, strict=True):
        ends = np.cumsum([len(cases[number].slot.instants) for number in numbers])
        by_case.update(zip(numbers, np.split(sinr, ends[:-1]), strict=True))
    return [by_case[number] for number in range(len(cases))]


@dataclass(frozen=True)
class Check:
    """A compression as it is stored, measured on the trials of one seed."""

    found: Comparisons
    scope: Sequence[Use]
    seed: int

    @classmethod
    def of(
        cls,
        source: Network,
        geometry: Geometry | None,
        compressed: Network,
        request: Request,
        seed: int,
        runner: Runner,
    ) -> "Check | None":
        """None if the request has no conditions to measure under, and so no `geometry`."""
        if (conditions := request.conditions) is None or geometry is None:
            return None
        scope = request.uses
        outside = [use for use in USES if use not in scope]
        draw = partial(draw_cases, source, geometry, conditions, runner=runner)
        cases = draw(scope, seed, CHECKED_STREAMS) + draw(outside, seed + (1 << 16), _ROUGH_STREAMS)
        exact, ours = (sinr_in(network, cases, runner) for network in (source, compressed))
        return cls(Comparisons(cases, exact, ours), scope, seed)

    @property
    def uses(self) -> dict[Use, UseError]:
        def largest_db(groups: list[Comparison], share: float) -> float | None:
            finite = [db for x in groups if (db := x.offset_db(share)) is not None]
            return max(finite) if len(finite) == len(groups) else None

        return {
            use: UseError(
                mean=max(x.mean for x in groups),
                bound=max(x.bound() for x in groups),
                p99_db=largest_db(groups, TAIL_SHARE),
                max_db=largest_db(groups, 1),
                streams=sum(x.count for x in groups),
                in_scope=use in self.scope,
            )
            for use, groups in self.found.uses.items()
        }

    @property
    def full_load(self) -> SinrError:
        found, percentiles = self.found.uses["full_load"][0], np.zeros((2, 0))
        if found.count:
            percentiles = np.percentile([found.exact, found.ours], np.arange(101), axis=1).T
        p95, worst, draws = found.offset_db(0.95), found.offset_db(1), len(found.pairs[0].exact)
        return SinrError(found.mean, found.bound(), p95, worst, draws, self.seed, percentiles)
