"""The conditions of SINR, which a query shares with the request for a compression."""

from typing import Self

from pydantic import Field, model_validator

from csistore.queries.fields import Choice, Count, Dbm, Scalar, Strict, Watts, watts_of
from csistore.sinr import Conditions
from csistore.sinr.schedule import Interference


class ConditionFields(Strict):
    noise_power: Scalar[Watts] | None = Field(default=None, examples=[2.5e-14])
    """Watts at each receive antenna. This or `noise_power_dbm` is required."""
    noise_power_dbm: Scalar[Dbm] | None = None
    stream_power: Scalar[Watts] | None = None
    """Watts in each stream; 1 by default."""
    stream_power_dbm: Scalar[Dbm] | None = None
    streams: Scalar[Count] = 1
    interference: Choice[Interference] = "all"

    @model_validator(mode="after")
    def _check_powers(self) -> Self:
        self.refuse_both("noise_power", "noise_power_dbm")
        self.refuse_both("stream_power", "stream_power_dbm")
        if self.noise_power is None and self.noise_power_dbm is None:
            raise ValueError("give noise_power in watts, or noise_power_dbm")
        return self

    def conditions(self) -> Conditions:
        """The conditions, with their powers in watts."""
        noise = float(watts_of(self.noise_power, self.noise_power_dbm))
        stream = float(watts_of(self.stream_power, self.stream_power_dbm))
        return Conditions(noise, stream, self.streams, self.interference)
