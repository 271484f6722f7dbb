"""A compression from request to report.

Fixed ranks take the paper's fit, and their SINR error is only measured. A target takes the steps
of `rate_control.plan`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array
from csistore.tucker.destination import Destination, InMemory, Result
from csistore.tucker.fit.bases import fit_bases
from csistore.tucker.fit.fixed_ranks import FixedRanks
from csistore.tucker.fit.shares import link_shares
from csistore.tucker.output import Output, write
from csistore.tucker.rate_control.plan import meet_targets
from csistore.tucker.request import Ranks, Request, storage_ratio
from csistore.tucker.validation.check import CHECK_PASSES, Check, SinrError, UseError
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.uses import Use


@dataclass(frozen=True)
class Report:
    """What was measured of a compression. Errors are relative."""

    ranks: Ranks  # under a target, the largest of any link
    storage_ratio: float  # the numbers in the dense tensors, over those that are kept
    relative_error: float  # |X - X~| / |X| over the whole network
    max_link_error: float  # the same for the worst link
    objective: list[float]  # of the fit, at its start and after each sweep
    sinr_error: SinrError | None  # under full load, given conditions
    trials: list[float]  # the worst SINR error in each round of the search, then in each check
    uses: dict[Use, UseError] | None = None  # given conditions
    nonempty_slices: int = 0  # of the source


def compress(
    source: Network, request: Request, runner: Runner | None = None
) -> tuple[Network, Report]:
    """The compressed network, in memory, and what was measured."""
    return compress_into(InMemory(), source, request, runner or Runner())


def compress_into(
    destination: Destination[Any, Result], source: Network, request: Request, runner: Runner
) -> tuple[Result, Report]:
    """Write the compression to `destination`. Gives it as read back from there, and its report."""
    request.check(source.shape)
    shares = link_shares(source, request)
    objective, trials = list[float](), list[float]()
    geometry = None
    if request.conditions:
        runner.enter("finding close users", 0.02)
        geometry = Geometry.of(source, runner)
    if ranks := request.ranks:
        output, objective, check = _at_fixed_ranks(
            destination, source, geometry, request, ranks, shares, runner
        )
    else:
        output, check, trials = meet_targets(destination, source, geometry, request, shares, runner)
        ranks = Ranks(*output.ranks.max((0, 1)).tolist())
    ratio = source.shape.size * source.sampling.snapshots / max(output.numbers, 1)
    if request.ranks and not source.sampling.is_series:
        ratio = storage_ratio(source.shape, ranks, request.model)
    losses, energies = output.losses, source.energies  # (user, station)
    return output.network, Report(
        ranks=ranks,
        storage_ratio=ratio,
        relative_error=float(np.sqrt((energies * losses).sum() / (energies.sum() or 1))),
        max_link_error=float(output.errors.max()),
        objective=objective or [float((shares * losses).sum())],
        sinr_error=check.full_load if check else None,
        trials=trials,
        uses=check.uses if check else None,
        nonempty_slices=output.source_slices,
    )


def _at_fixed_ranks(
    destination: Destination[Any, Result],
    source: Network,
    geometry: Geometry | None,
    request: Request,
    ranks: Ranks,
    shares: Array,
    runner: Runner,
) -> tuple[Output[Result], list[float], Check | None]:
    """What was written, the objective of the fit, and the check if there are conditions."""
    bases, objective = None, list[float]()
    if request.model != "individual":
        shared = request.model == "shared"
        bases, objective = fit_bases(source, shares, ranks, shared, request.max_sweeps, runner)
    runner.enter("writing", 0.9)
    output = write(source, FixedRanks(ranks, bases, request.max_sweeps), destination, runner)
    runner.enter("measuring SINR", 0.99, passes=CHECK_PASSES)
    check = Check.of(source, geometry, output.network, request, 1, runner)
    return output, objective or np.tensordot(shares, output.objectives, 2).tolist(), check
