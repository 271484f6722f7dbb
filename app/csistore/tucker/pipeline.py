"""A compression from request to report."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csistore.channel import Network, Runner, Schedule, sinr
from csistore.tucker.encoded import Destination, InMemory, Result
from csistore.tucker.fit import fit_bases
from csistore.tucker.fixed import FixedRanks
from csistore.tucker.measure import SinrError, phase_draws, sinr_error
from csistore.tucker.output import write
from csistore.tucker.request import Ranks, Request, storage_ratio
from csistore.tucker.weights import link_shares


@dataclass(frozen=True)
class Report:
    ranks: Ranks
    storage_ratio: float
    relative_error: float
    max_link_error: float
    objective: list[float]
    sinr_error: SinrError | None


def compress(
    source: Network, request: Request, runner: Runner | None = None
) -> tuple[Network, Report]:
    """The compressed network, in memory, and what was measured."""
    return compress_into(InMemory(), source, request, runner or Runner())


def compress_into(
    destination: Destination[Any, Result], source: Network, request: Request, runner: Runner
) -> tuple[Result, Report]:
    request.check(source.shape)
    shares = link_shares(source, request)
    bases, objective = None, list[float]()
    if request.model != "individual":
        shared = request.model == "shared"
        bases, objective = fit_bases(
            source, shares, request.ranks, shared, request.max_sweeps, runner
        )
    runner.enter("writing", 0.9)
    encoder = FixedRanks(request.ranks, bases, request.max_sweeps)
    output = write(source, encoder, destination, runner)
    measured = None
    if request.conditions:
        runner.enter("measuring SINR", 0.99, passes=4)
        schedule = Schedule.of(source, request.conditions)
        draws = phase_draws(source, schedule, seed=1)
        exact, ours = (
            sinr(network, schedule, draws, runner) for network in (source, output.network)
        )
        measured = sinr_error(exact, ours, draws)
    total = source.energies.sum()
    return output.network, Report(
        ranks=request.ranks,
        storage_ratio=storage_ratio(source.shape, request.ranks, request.model),
        relative_error=float(np.sqrt((source.energies * output.errors**2).sum() / (total or 1))),
        max_link_error=float(output.errors.max()),
        objective=objective
        or np.tensordot(shares, output.objectives, 2).tolist()
        or [float((shares * output.errors**2).sum())],
        sinr_error=measured,
    )
