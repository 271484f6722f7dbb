"""What callers ask of a network."""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from csistore.api.schemas.fields import (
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
from csistore.api.schemas.requests import ConditionFields, Strict
from csistore.channel import Grid, Network, Shape
from csistore.errors import InvalidInputError
from csistore.sinr import Slot
from csistore.sinr.checks import stream_count
from csistore.sinr.slot import Direction, Precoder


class InstantFields(Strict):
    times: Vector[Real] | None = None
    """Seconds; the first snapshot by default. Values that are not stored need Dopplers."""
    frequencies: Vector[Real] | None = None
    """Hertz from the carrier; the first sample, or 0, by default. Paths need delays for others."""
    coefficients: Coefficients | None = None
    """(time, user, station, path) over the whole network, in place of `times`."""

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        self.refuse_both("times", "coefficients")
        return self

    def grid(self, network: Network) -> Grid:
        shape = network.shape
        gains, wanted = self.coefficients, (shape.users, shape.stations, shape.paths)
        if gains is not None and (gains.shape[1:] != wanted or len(gains) == 0):
            raise InvalidInputError(
                f"coefficients has the shape {gains.shape}, but must be (time, user, station, "
                f"path) with the last three {wanted}."
            )
        return network.sampling.grid(self.times, self.frequencies, gains)


class ChannelQuery(InstantFields):
    users: VectorOrEmpty[Index] | None = None
    stations: VectorOrEmpty[Index] | None = None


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

    def stream_count(self, shape: Shape) -> int:
        given = self.streams if "streams" in self.model_fields_set else None
        powers = self.stream_power_dbm if self.stream_power is None else self.stream_power
        return stream_count(shape, given, np.asarray(powers), self.codebook)

    def share_on(self) -> float:
        """The share of users and instants at which anything is sent."""
        sent = np.atleast_1d(watts_of(self.stream_power, self.stream_power_dbm) != 0)
        return float(sent.any(-1).mean()) if sent.size else 0.0

    def slot(self, network: Network, grid: Grid) -> Slot:
        names = ["precoder", "regularization", "codebook", "codebook_index", "direction"]
        names += ["users", "serving", "csi_times", "csi_frequencies", "interference"]
        as_given: dict[str, Any] = {name: getattr(self, name) for name in names}
        try:
            return Slot.of(
                network,
                grid,
                noise_power=watts_of(self.noise_power, self.noise_power_dbm),
                stream_power=watts_of(self.stream_power, self.stream_power_dbm),
                streams=self.stream_count(network.shape),
                **as_given,
            )
        except InvalidInputError as error:  # a refusal starts with its field, known only in watts
            field, _, fault = str(error).partition(" ")
            if getattr(self, f"{field}_dbm", None) is None:
                raise
            raise InvalidInputError(f"{field}_dbm {fault}") from error
