"""The statistics of a compression's SINR error over some trials, and whether they meet a target.

A stream's error is |SINR - SINR~| / max(SINR, floor), where SINR~ is that of the compression.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csistore.channel.linalg import Array, decibels
from csistore.tucker.validation.trials import Case
from csistore.tucker.validation.uses import TAIL_FACTOR, TAIL_SHARE, USES, VARIANTS, Use, sinr_floor

# The standard errors that are kept to spare by a use, and by each of its variants alone.
STANDARD_ERRORS, _VARIANT_STANDARD_ERRORS = 3, 2

_MANY_SNAPSHOTS = 16  # enough to take a standard error over


class CaseSinr(NamedTuple):
    """A case with its linear SINR, as float64 (trial, connection, stream)."""

    case: Case
    exact: Array
    compressed: Array


class Comparison:
    """The errors in some cases of one use, which are all of one group.

    Attributes:
        exact, compressed, errors: (stream,): of every stream that counts, in every trial.
        mean: Of the errors.
        standard_error: Of that mean, over new trials and new samples of the users.
        rounding_spread: How far the mean would move if the links were rounded anew. It is 0 unless
            all trials are on one channel, where no number of them averages the rounding out.
    """

    def __init__(self, use: Use, results: Sequence[CaseSinr]) -> None:
        self.use, self.results, floor = use, results, sinr_floor(use)
        # Streams that are 0 on both sides would only flatter the mean, and are left out. Under
        # full load, whose floor is 0, so are all with an exact SINR of 0.
        masks = [
            x.case.slot.counted & ((x.exact > 0) | (x.compressed * floor > 0)) for x in results
        ]
        both = list(zip(results, masks, strict=True))
        self.exact = np.concatenate([[], *(x.exact[mask] for x, mask in both)])
        self.compressed = np.concatenate([[], *(x.compressed[mask] for x, mask in both)])
        self.errors = np.abs(self.compressed - self.exact) / np.maximum(self.exact, floor)
        self.count = len(self.errors)
        self.mean = float(self.errors.sum() / max(self.count, 1))
        self.standard_error = self.rounding_spread = 0.0
        if not self.count:
            return

        # Streams of one trial are not independent. Nor, in a long series, are those of a snapshot.
        streams_in_trial = np.concatenate([mask.sum((1, 2)) for mask in masks])
        snapshots = np.concatenate([x.case.slot.instants.snapshots for x in results])
        distinct, clusters = np.unique(snapshots, return_inverse=True)  # (trial,)
        if len(distinct) < _MANY_SNAPSHOTS:
            clusters = np.arange(len(snapshots))
        if not all(x.case.is_exhaustive for x in results):
            cluster_of = clusters.repeat(streams_in_trial)
            self.standard_error = self._clustered_error(cluster_of, clusters.max() + 1)
        # And where all trials count the same sample of users, that sample has an error of its own.
        places = [(x.case.slot.users, *np.nonzero(mask)[1:]) for x, mask in both]
        users = np.concatenate([users[connections] for users, connections, _ in places])
        if any(x.case.samples_users for x in results):
            distinct, clusters = np.unique(users, return_inverse=True)
            of_sample = self._clustered_error(clusters, len(distinct))
            self.standard_error = float(np.hypot(self.standard_error, of_sample))
        if results[0].case.one_channel:
            layers = np.concatenate([layers for _, _, layers in places])
            streams = len(np.unique(users * (layers.max() + 1) + layers))
            self.rounding_spread = float(min(self.errors.std() / streams**0.5, self.mean / 4))

    def _clustered_error(self, cluster_of: Array, clusters: int) -> float:
        """The standard error of the mean, if only streams of different clusters are independent.

        With d a cluster's sum of (error - mean), that is sqrt(n / (n - 1) sum of d^2) / count.
        """
        sums = np.bincount(cluster_of, self.errors - self.mean, clusters)
        return float(np.sqrt((sums**2).sum() * clusters / max(clusters - 1, 1)) / self.count)

    def bound(self, standard_errors: float = STANDARD_ERRORS) -> float:
        """The mean plus so many standard errors."""
        return self.mean + standard_errors * self.standard_error

    def cautious_bound(self, standard_errors: float, caution: float) -> float:
        """`bound`, with room for new trials and a new rounding if there is any `caution`."""
        return self.bound(standard_errors + caution) + self.rounding_spread * (caution > 0)

    def quantile(self, share: float) -> float:
        """The error that this share of the streams is within."""
        return float(np.quantile(self.errors, share, method="higher")) if self.count else 0.0

    def quantile_db(self, share: float) -> float | None:
        """How many dB this share of the streams is within; None if that is infinite."""
        if not self.count:
            return 0.0
        floor = sinr_floor(self.use)
        ratios = np.maximum(self.compressed, floor) / np.maximum(self.exact, floor)
        offset = np.quantile(np.abs(decibels(ratios)), share, method="higher")
        return float(offset) if np.isfinite(offset) else None


class Comparisons:
    """The errors of some cases, from their `exact` and `compressed` SINR as in `CaseSinr`.

    Attributes:
        uses: For every use, a `Comparison` for each group of its cases, in the order of the cases.
    """

    def __init__(
        self, cases: Sequence[Case], exact: Sequence[Array], compressed: Sequence[Array]
    ) -> None:
        results = []
        for case, *sinr in zip(cases, exact, compressed, strict=True):
            if case.stands_for is not None:
                sinr = [each / case.stands_for[:, None] for each in sinr]
            results.append(CaseSinr(case, *sinr))

        def by_group(use: Use, variants: Sequence[str]) -> list[Comparison]:
            groups = defaultdict(list)
            for result in results:
                if result.case.variant in variants:
                    groups[result.case.group].append(result)
            return [Comparison(use, group) for group in groups.values()] or [Comparison(use, [])]

        self.uses = {use: by_group(use, VARIANTS[use]) for use in USES}
        self._variants = {
            variant: by_group(use, [variant]) if len(VARIANTS[use]) > 1 else self.uses[use]
            for use in USES
            for variant in VARIANTS[use]
        }

    def excess(
        self, uses: Sequence[Use], target: float, caution: float = 0, sampled_share: float = 1
    ) -> Array:
        """For each variant of these uses, its error over the target: the promise holds up to 1.

        That error is the largest, in any group, of the bound on the use's mean, the use's tail over
        `TAIL_FACTOR`, and the bound on the variant's own mean.

        Args:
            caution: A number of further standard errors to spare.
            sampled_share: What share of the check's streams these are. The bounds then foretell
                those of the check, whose standard errors are smaller by the root of that.
        """
        errors, shrink = [], sampled_share**0.5
        for_use, for_variant = shrink * STANDARD_ERRORS, shrink * _VARIANT_STANDARD_ERRORS
        for use in uses:
            groups = self.uses[use]
            of_use = max(x.cautious_bound(for_use, caution) for x in groups)
            if use != "full_load" and (streams := sum(x.count for x in groups)):
                share_error = shrink * np.sqrt(TAIL_SHARE * (1 - TAIL_SHARE) / streams)
                share = min(TAIL_SHARE + (STANDARD_ERRORS + caution) * share_error, 1)
                of_use = max(of_use, *(x.quantile(share) / TAIL_FACTOR for x in groups))
            for variant in VARIANTS[use]:
                own = self._variants[variant]
                of_variant = max(x.cautious_bound(for_variant, caution) for x in own)
                errors.append(max(of_use, of_variant))
        return np.array(errors) / target
