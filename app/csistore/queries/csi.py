"""The query for CSI reports: each user's rank, Type I precoder and quality."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from csistore.errors import InvalidInputError
from csistore.queries import work
from csistore.queries.conditions import NoiseFields, refusals_in_given_unit
from csistore.queries.context import Answer, Context
from csistore.queries.fields import (
    Choice,
    Coefficients,
    Count,
    DbmList,
    Index,
    Real,
    Scalar,
    Vector,
    VectorOrEmpty,
    WattList,
    watts_of,
)
from csistore.queries.instants import GivenInstants
from csistore.queries.queried import Queried
from csistore.queries.units import power_warnings
from csistore.queries.warnings import answer_warnings, report_warnings
from csistore.sinr.feedback import ReportRequest, csi_reports


class CsiQuery(NoiseFields):
    panel: Vector[Count] = Field(examples=[[4, 4]])
    """[N1, N2]: the columns and rows of cross-polarised ports, 2 N1 N2 ports in all."""
    port_map: Coefficients | None = None
    """(transmit antenna, port), used as given: the channel at the ports is H times it."""
    times: Vector[Real] | None = None
    """Seconds; the first snapshot by default. Values that are not stored need Dopplers."""
    frequencies: Vector[Real] | None = None
    """Hertz from the carrier; the first sample, or 0, by default. Paths need delays for others."""
    users: VectorOrEmpty[Index] | None = None
    """Those who report; all by default. A list of noise powers has one for each."""
    serving: Vector[Index] | None = None
    """A station for every user of the network, in place of the stored ones."""
    subband_size: Scalar[Count] = 1
    """How many consecutive `frequencies` make a subband. The last may be shorter."""
    station_power: WattList = None
    """Watts on one resource block, over all streams; 1 by default. A number, or one a station."""
    station_power_dbm: DbmList = None
    interference: Choice[Literal["all", "none"]] = "all"
    """With `all`, every other station sends its power evenly and independently on its ports."""
    ranks: Vector[Count] | None = None
    """Those that may be reported. By default 1 to the least of 4, rx and the ports."""
    cqi_thresholds_db: Vector[Real] | None = None
    """Ascending. It adds `cqi` to the answer: how many of them `effective_sinr` reaches."""

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        self.refuse_both("station_power", "station_power_dbm")
        if (np.diff(self.cqi_thresholds_db or [0]) < 0).any():
            raise ValueError("cqi_thresholds_db must ascend")
        return self


def answer(queried: Queried, query: CsiQuery, context: Context) -> Answer:
    """`rank` as (time, user), `pmi` as (time, subband, user, 4), and the quality of each subband.

    `rate`, `effective_sinr` and `cqi` are (time, subband, user).
    """
    stored = queried.stored
    grid = stored.sampling.grid(query.times, query.frequencies)
    users = stored.shape.users if query.users is None else max(len(query.users), 1)
    subbands = -(-len(grid.frequencies) // query.subband_size)
    context.check_size(len(grid.times) * users * (1 + 7 * subbands), 8)
    with refusals_in_given_unit(query):
        request = ReportRequest.of(
            stored,
            grid,
            panel=query.panel,
            noise_power=watts_of(query.noise_power, query.noise_power_dbm),
            port_map=query.port_map,
            users=query.users,
            serving=query.serving,
            subband_size=query.subband_size,
            station_power=watts_of(query.station_power, query.station_power_dbm),
            interference=query.interference,
            ranks=query.ranks,
        )
    if query.ranks is None:  # so that whatever is reported can be granted
        request = replace(request, ranks=request.ranks[: _most_streams(queried)])
    check_rank(queried, "ranks", request.ranks[-1])
    context.check_work(work.reports(stored, request), "times, frequencies or users")

    network = queried.decoded() if len(request.users) else stored
    with context.computing:
        reports = csi_reports(network, request, context.runner)
    effective_sinr = reports.effective_sinr
    found: Answer = {**reports._asdict(), "effective_sinr": effective_sinr}
    if query.cqi_thresholds_db is not None:
        with np.errstate(over="ignore"):
            thresholds = 10 ** (np.array(query.cqi_thresholds_db) / 10)
        found["cqi"] = thresholds.searchsorted(effective_sinr, side="right") * (effective_sinr > 0)
    found["users"] = request.users
    found["warnings"] = answer_warnings(
        queried,
        [GivenInstants(query.times, query.frequencies)],
        of_powers=power_warnings(query, "station_power"),
        of_accuracy=report_warnings(queried, request),
        is_sinr=True,
    )
    return found


def check_rank(queried: Queried, name: str, rank: int) -> None:
    """Refuse a rank, given in the field `name`, that a compression at fixed ranks cannot carry."""
    if (most := _most_streams(queried)) is not None and rank > most:
        raise InvalidInputError(
            f"{name} goes up to {rank}, but this compression's fixed rx and tx ranks allow at most "
            f"{most}. Ask the data set, or compress with higher ranks or with a target."
        )


def _most_streams(queried: Queried) -> int | None:
    """For one user of a compression at fixed ranks. Nothing else has a limit of its own."""
    fixed = queried.accuracy.promise.request.ranks if queried.accuracy else None
    return min(fixed.rx, fixed.tx) if fixed else None
