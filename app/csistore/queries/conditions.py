"""The conditions of SINR, which a query shares with the request for a compression."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from pydantic import Field, model_validator

from csistore.errors import InvalidInputError
from csistore.queries.fields import (
    Choice,
    Count,
    Dbm,
    DbmList,
    Scalar,
    Strict,
    WattList,
    Watts,
    watts_of,
)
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
        self.refuse_both("stream_power", "stream_power_dbm")
        _check_noise(self)
        return self

    def conditions(self) -> Conditions:
        """The conditions, with their powers in watts."""
        noise = float(watts_of(self.noise_power, self.noise_power_dbm))
        stream = float(watts_of(self.stream_power, self.stream_power_dbm))
        return Conditions(noise, stream, self.streams, self.interference)


class NoiseFields(Strict):
    noise_power: WattList = Field(default=None, examples=[2.5e-14])
    """Watts at each receive antenna: a number or a list. This or `noise_power_dbm` is required."""
    noise_power_dbm: DbmList = None

    @model_validator(mode="after")
    def _check_powers(self) -> Self:
        _check_noise(self)
        return self


def _check_noise(fields: ConditionFields | NoiseFields) -> None:
    fields.refuse_both("noise_power", "noise_power_dbm")
    if fields.noise_power is None and fields.noise_power_dbm is None:
        raise ValueError("give noise_power in watts, or noise_power_dbm")


@contextmanager
def refusals_in_given_unit(query: Strict) -> Iterator[None]:
    """The engine knows only watts. Its refusals start with a field, which may have come in dBm."""
    try:
        yield
    except InvalidInputError as error:
        field, _, fault = str(error).partition(" ")
        if getattr(query, f"{field}_dbm", None) is None:
            raise
        raise InvalidInputError(f"{field}_dbm {fault}") from error
