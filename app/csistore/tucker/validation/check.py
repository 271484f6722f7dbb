"""The check: how far a written compression's SINR is from its source's, in each use."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array
from csistore.sinr import Slot
from csistore.sinr.engine import sinr_of_slots
from csistore.tucker.request import Request
from csistore.tucker.validation.comparison import Comparison, Comparisons
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.in_memory import even_shares, fits_in_memory, run_in_memory
from csistore.tucker.validation.trials import Case, draw_cases
from csistore.tucker.validation.uses import TAIL_SHARE, USES, Use

CHECK_PASSES = 9  # over the links, if the trials of each direction fit in memory together


@dataclass(frozen=True)
class SinrError:
    """The paper's e_c: the `mean` of |SINR - SINR~| / SINR where SINR > 0, over draws of phases.

    Those are `RandomPhases(range(draws), seed, paths)`. A sampled network has draws of its samples
    instead. `bound` is the mean plus three standard errors. A figure in dB is None where it is
    infinite, because a stream was lost altogether.
    """

    mean: float
    bound: float
    p95_db: float | None
    max_db: float | None
    draws: int
    seed: int
    percentiles: Array = field(repr=False, compare=False)  # SINR: (exact or compressed, 0 to 100)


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


def sinr_in(network: Network, cases: Sequence[Case], runner: Runner, fits: bool) -> list[Array]:
    """The linear SINR of each case, as float64 (trial, connection, stream).

    `fits` says whether each worker can hold the network: see `in_memory`.
    """
    slots = [case.slot for case in cases]
    if not fits:
        return sinr_of_slots(network, slots, runner)
    shares = even_shares([[slot] for slot in slots], runner)
    tasks = [partial(_one_by_one, [slots[number] for number in share]) for share in shares]
    by_number = dict[int, Array]()
    for share, answers in zip(shares, run_in_memory(network, tasks, runner), strict=True):
        by_number.update(zip(share, answers, strict=True))
    return [by_number[number] for number in range(len(slots))]


def _one_by_one(slots: Sequence[Slot], network: Network, runner: Runner) -> list[Array]:
    return [sinr_of_slots(network, [slot], runner)[0] for slot in slots]


@dataclass(frozen=True)
class Check:
    """A compression as it is stored, measured on the trials of one seed."""

    comparisons: Comparisons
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
        cases = draw(scope, seed, "check") + draw(outside, seed + (1 << 16), "estimate")
        fits = fits_in_memory(source, runner)
        exact, rounded = (sinr_in(each, cases, runner, fits) for each in (source, compressed))
        return cls(Comparisons(cases, exact, rounded), scope, seed)

    @property
    def uses(self) -> dict[Use, UseError]:
        """The figures of every use, for the report."""

        def largest_db(groups: list[Comparison], share: float) -> float | None:
            finite = [db for x in groups if (db := x.quantile_db(share)) is not None]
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
            for use, groups in self.comparisons.uses.items()
        }

    @property
    def full_load(self) -> SinrError:
        """The paper's figure: full load, at the first kind of instant."""
        first, percentiles = self.comparisons.uses["full_load"][0], np.zeros((2, 0))
        if first.count:
            percentiles = np.percentile([first.exact, first.compressed], np.arange(101), axis=1).T
        return SinrError(
            mean=first.mean,
            bound=first.bound(),
            p95_db=first.quantile_db(0.95),
            max_db=first.quantile_db(1),
            draws=len(first.results[0].exact),
            seed=self.seed,
            percentiles=percentiles,
        )
