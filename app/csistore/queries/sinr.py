"""The query for the SINR of a slot."""

from typing import Any

import numpy as np
from pydantic import Field

from csistore.channel import Grid, Network, Shape
from csistore.channel.linalg import decibels
from csistore.queries import work
from csistore.queries.conditions import ConditionFields, refusals_in_given_unit
from csistore.queries.context import Answer, Context
from csistore.queries.fields import (
    Choice,
    Coefficients,
    DbmGrid,
    DbmList,
    Index,
    Indices,
    Real,
    Scalar,
    Vector,
    VectorOrEmpty,
    WattGrid,
    WattList,
    watts_of,
)
from csistore.queries.instants import GivenInstants, InstantFields
from csistore.queries.queried import Queried
from csistore.queries.units import power_warnings
from csistore.queries.warnings import answer_warnings, scope_warnings
from csistore.sinr import Slot, checks, effective_sinr, slot_sinr
from csistore.sinr.effective import transmitted_streams
from csistore.sinr.slot import Direction, Precoder
from csistore.store.decoded_cache import Stored


class SinrQuery(InstantFields, ConditionFields):
    noise_power: WattList = Field(default=None, examples=[2.5e-14])
    """Watts at each receive antenna: a number, or one for each of `users`, or in the uplink for
    each station. This or `noise_power_dbm` is required."""
    noise_power_dbm: DbmList = None
    stream_power: WattGrid = None
    """Watts; 1 by default. A number, or (time, frequency, user, stream), in which an axis of
    length 1 is repeated. A stream at 0 is not sent. `streams` then defaults to the last axis."""
    stream_power_dbm: DbmGrid = None
    """Likewise, with null or minus infinity for a stream that is not sent."""
    users: VectorOrEmpty[Index] | None = None
    """The scheduled users; all by default. It may be empty. The others are sent nothing."""
    serving: Vector[Index] | None = None
    """A station for every user of the network, in place of the stored ones."""
    precoder: Choice[Precoder] = "svd"
    regularization: Scalar[Real] | None = None
    """The alpha of RZF; 0 is zero forcing. By default, noise over the station's mean power."""
    codebook: Coefficients | None = None
    """(entry, transmit antenna, stream), used as given."""
    codebook_index: Indices | None = None
    """(time, frequency, user), in which an axis of length 1 is repeated."""
    csi_times: Vector[Real] | None = None
    """When the precoders' channels were measured: one value, or one for each time."""
    csi_frequencies: Vector[Real] | None = None
    """Where they were measured: one value, or one for each frequency."""
    direction: Choice[Direction] = "downlink"
    eesm_beta: VectorOrEmpty[Real] | None = None
    """A number, or one for each of `users`. It adds `effective_sinr` to the answer."""

    def given_instants(self) -> list[GivenInstants]:
        """The slot's times and frequencies, and those of its CSI."""
        of_csi = GivenInstants(self.csi_times, self.csi_frequencies, "csi_")
        return [*super().given_instants(), of_csi]

    def stream_count(self, shape: Shape) -> int:
        """`streams` if it is given, or else as many as the powers or the codebook have."""
        given = self.streams if "streams" in self.model_fields_set else None
        powers = self.stream_power_dbm if self.stream_power is None else self.stream_power
        return checks.stream_count(shape, given, np.asarray(powers), self.codebook)

    def share_on(self) -> float:
        """The share of users and instants at which anything is sent."""
        sent = np.atleast_1d(watts_of(self.stream_power, self.stream_power_dbm) != 0)
        return float(sent.any(-1).mean()) if sent.size else 0.0

    def slot(self, network: Network, grid: Grid) -> Slot:
        """The slot that the fields describe, checked against the network."""
        names = ["precoder", "regularization", "codebook", "codebook_index", "direction"]
        names += ["users", "serving", "csi_times", "csi_frequencies", "interference"]
        as_given: dict[str, Any] = {name: getattr(self, name) for name in names}
        with refusals_in_given_unit(self):
            return Slot.of(
                network,
                grid,
                noise_power=watts_of(self.noise_power, self.noise_power_dbm),
                stream_power=watts_of(self.stream_power, self.stream_power_dbm),
                streams=self.stream_count(network.shape),
                **as_given,
            )


def answer(queried: Queried, query: SinrQuery, context: Context) -> Answer:
    """`sinr` and `sinr_db` as (time, frequency, user, stream).

    With `eesm_beta` there is also `effective_sinr`, as (time, user).
    """
    stored, accuracy = queried.stored, queried.accuracy
    grid = query.grid(stored)
    slot = _slot_within_limits(stored, query, grid, context)
    if accuracy:
        accuracy.promise.request.check_ranks(slot.power.shape[2])

    sinr, sent = np.zeros(slot.power.shape), slot.sent
    if len(slot.users):
        network = queried.decoded()
        with context.computing:
            sinr = slot_sinr(network, slot, context.runner)
            if query.eesm_beta is not None:
                sent = transmitted_streams(network, slot, sinr, context.runner)
    sinr, sent = grid.unflatten(sinr), grid.unflatten(sent)
    found: Answer = {"sinr": sinr, "sinr_db": decibels(sinr), "users": slot.users}
    if query.eesm_beta is not None:
        found["effective_sinr"] = effective_sinr(sinr, sent, query.eesm_beta, count_zeros=True)

    found["warnings"] = answer_warnings(
        queried,
        query.given_instants(),
        of_powers=power_warnings(query),
        of_accuracy=scope_warnings(queried, slot),
        is_sinr=True,
    )
    return found


def _slot_within_limits(stored: Stored, query: SinrQuery, grid: Grid, context: Context) -> Slot:
    """The query's slot, provided that its answer and its work are within the limits.

    An empty slot weighs as one user's, since its grid still takes room.
    """
    users = stored.shape.users if query.users is None else max(len(query.users), 1)
    effective = 0 if query.eesm_beta is None else grid.shape[0] * users
    context.check_size(2 * len(grid) * users * query.stream_count(stored.shape) + effective, 8)
    # The slot repeats the powers over the whole grid, so what is plainly too much stops here.
    context.check_work(int(query.share_on() * len(grid) * users) * work.USER_WORK)
    slot = query.slot(stored, grid)
    if query.eesm_beta is not None:
        checks.eesm_beta(query.eesm_beta, len(slot.users))
    context.check_work(work.slot(stored, slot))
    return slot
