"""The query for the SINR of one slot that is written as a list of grants."""

import re
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from csistore.channel.network import Shape
from csistore.errors import InvalidInputError
from csistore.queries import work
from csistore.queries.conditions import NoiseFields, refusals_in_given_unit
from csistore.queries.context import Answer, Context
from csistore.queries.csi import check_rank
from csistore.queries.fields import (
    Choice,
    Coefficients,
    Count,
    DbmList,
    Index,
    Indices,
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
from csistore.queries.warnings import answer_warnings, scope_warnings
from csistore.sinr import checks, slot_sinr
from csistore.sinr.grants import Grants
from csistore.sinr.slot import Direction
from csistore.wording import counted


class GrantsQuery(NoiseFields):
    time: Scalar[Real] | None = None
    """The slot's time in seconds; the first snapshot, or 0, by default."""
    frequencies: Vector[Real] | None = None
    """The resource blocks, in hertz from the carrier; the first sample, or 0, by default."""
    user: VectorOrEmpty[Index] = Field(examples=[[0, 1]])
    """Each grant's user. One may have several that do not overlap. There may be no grant."""
    first_block: VectorOrEmpty[Index] = Field(examples=[[0, 0]])
    """Where each grant starts, as a position in `frequencies`."""
    blocks: VectorOrEmpty[Count] = Field(examples=[[1, 1]])
    """How many consecutive `frequencies` each grant has."""
    rank: VectorOrEmpty[Count] | None = None
    """A number, or one for each grant. By default 1, or as many streams as `weights` has."""
    power: WattList = None
    """Watts on one resource block, over all streams; 1 by default. A number, or one a grant."""
    power_dbm: DbmList = None
    panel: Vector[Count] | None = None
    """[N1, N2] of the Type I codebook that `pmi` is from."""
    port_map: Coefficients | None = None
    """(transmit antenna, port), used as given: a precoder at the antennas is it times W."""
    pmi: Indices | None = None
    """(grant, 4): i11, i12, i13 and i2, each from 0."""
    weights: Coefficients | None = None
    """In place of a codebook: (grant, transmit antenna, stream), used as given, times the root of
    the power. The uplink needs them."""
    serving: Vector[Index] | None = None
    """A station for every user of the network, in place of the stored ones."""
    direction: Choice[Direction] = "downlink"
    """A list of noise powers is over all users of the network, or in the uplink all stations."""
    eesm_beta: VectorOrEmpty[Real] | None = None
    """A number, or one for each grant. It adds `effective_sinr` to the answer."""

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        self.refuse_both("power", "power_dbm")
        for name in "first_block", "blocks":
            if (length := len(getattr(self, name))) != len(self.user):
                raise ValueError(
                    f"{name} has {counted(length, 'entry', 'entries')} and user has "
                    f"{len(self.user)}, but each needs one for every grant"
                )
        return self


def answer(queried: Queried, query: GrantsQuery, context: Context) -> Answer:
    """`sinr` as (grant, block, stream), and with `eesm_beta` also `effective_sinr` as (grant,)."""
    try:
        found = _answer(queried, query, context)
    except InvalidInputError as error:
        raise InvalidInputError(_of_one_time(str(error))) from error
    return found | {"warnings": list(map(_of_one_time, found["warnings"]))}


def _of_one_time(message: str) -> str:
    """Refusals and warnings start with a field. Other queries' `times` is `time` in this one."""
    return re.sub(r"^times\b", "time", message)


def _answer(queried: Queried, query: GrantsQuery, context: Context) -> Answer:
    stored = queried.stored
    times = None if query.time is None else [query.time]
    grid = stored.sampling.grid(times, query.frequencies)
    # The precoders and the slot's tables take room before their work is known, so what is plainly
    # too much stops here.
    tables = work.USER_WORK * len(query.user) + 100 * len(grid) * len(set(query.user))
    context.check_work(tables, "grants or frequencies")
    context.limits.check(
        "max_query_bytes",
        _slot_bytes(query, stored.shape, len(grid)),
        "The size in bytes of the slot's precoders and powers",
        "Ask for fewer grants or frequencies at once.",
    )
    with refusals_in_given_unit(query):
        grants = Grants.of(
            stored,
            grid,
            user=query.user,
            first_block=query.first_block,
            blocks=query.blocks,
            noise_power=watts_of(query.noise_power, query.noise_power_dbm),
            rank=query.rank,
            power=watts_of(query.power, query.power_dbm),
            panel=query.panel,
            port_map=query.port_map,
            pmi=query.pmi,
            weights=query.weights,
            serving=query.serving,
            direction=query.direction,
        )
    count, blocks, streams = grants.answer_shape
    context.check_size(count * (blocks * streams + 1), 8)
    context.check_work(work.USER_WORK * int(grants.blocks.sum()), "grants or frequencies")
    if query.eesm_beta is not None:
        checks.eesm_beta(query.eesm_beta, count, "grants")
    slot = grants.slot(stored)
    context.check_work(work.slot(stored, slot), "grants or frequencies")
    check_rank(queried, "rank", streams)

    sinr = np.zeros(grants.answer_shape)
    if count:
        network = queried.decoded()
        with context.computing:
            sinr = grants.by_grant(slot_sinr(network, slot, context.runner))
    found: Answer = {"sinr": sinr}
    if query.eesm_beta is not None:
        found["effective_sinr"] = grants.effective_sinr(sinr, query.eesm_beta)
    found["warnings"] = answer_warnings(
        queried,
        [GivenInstants(times, query.frequencies)],
        of_powers=power_warnings(query, "power"),
        of_accuracy=scope_warnings(queried, slot),
        is_sinr=True,
    )
    return found


def _slot_bytes(query: GrantsQuery, shape: Shape, blocks: int) -> int:
    """What the grants take once they are written out, as the SINR route would be sent them."""
    own_streams = 1 if query.weights is None else max(query.weights.shape[2:], default=1)
    streams = min(max(query.rank or [own_streams]), shape.rx, shape.tx)
    antennas = shape.rx if query.direction == "uplink" else shape.tx
    precoders = len(query.user) * antennas * streams
    powers_and_indices = blocks * len(set(query.user)) * (streams + 1)
    return 8 * (precoders + powers_and_indices)
