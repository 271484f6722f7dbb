"""What callers send."""

from dataclasses import asdict
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from csistore.api.schemas.fields import (
    AnyCase,
    Choice,
    Count,
    Dbm,
    Index,
    Name,
    Real,
    Scalar,
    Watts,
    watts_of,
)
from csistore.formats.answers import Format
from csistore.sinr import Conditions
from csistore.sinr.schedule import Interference
from csistore.store.catalogue.records import Status
from csistore.tucker.request import Model, Request, Weighting
from csistore.tucker.validation.uses import Scope


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    def refuse_both(self, first: str, second: str) -> None:
        if getattr(self, first) is not None and getattr(self, second) is not None:
            raise ValueError(f"give {first} or {second}, not both")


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
        noise = float(watts_of(self.noise_power, self.noise_power_dbm))
        stream = float(watts_of(self.stream_power, self.stream_power_dbm))
        return Conditions(noise, stream, self.streams, self.interference)


class RankFields(Strict):
    rx: Scalar[Count]
    tx: Scalar[Count]
    path: Scalar[Count]


class NewCompression(Strict):
    model: Choice[Model] = "groupwise"
    conditions: ConditionFields | None = None
    """Where the SINR error is measured. On their own they stand for `max_sinr_error` 0.01."""
    max_sinr_error: Scalar[Real] | None = None
    """The mean relative SINR error to stay within. Needs `conditions`."""
    scope: Choice[Scope] | None = None
    """The uses in which `max_sinr_error` holds; `scheduled` by default."""
    max_link_error: Scalar[Real] | None = None
    """The relative Frobenius error that every link stays within."""
    ranks: RankFields | None = None
    """In place of targets: fixed ranks, for dense and unquantised cores as in the paper."""
    weighting: Choice[Weighting] = "sinr"
    """`uniform` is the paper's objective."""
    max_sweeps: Scalar[Index] = Field(default=10, le=1000)
    missing_links: Choice[Literal["refuse", "zero"]] = "refuse"

    def resolved(self) -> dict[str, Any]:
        """The request as it is recorded: defaults filled in, and powers in watts."""
        conditions = self.conditions and asdict(self.conditions.conditions())
        fields = self.model_dump() | {"conditions": conditions}
        request = Request.from_fields(fields)
        return fields | {"max_sinr_error": request.max_sinr_error, "scope": request.scope}


class AnswerOptions(Strict):
    format: AnyCase[Format] | None = None
    """Overrides the Accept header."""


class LinkAnswerOptions(AnswerOptions):
    snapshot: Index | None = None
    """Of a time series, only the snapshot with this number."""


class PageOptions(Strict):
    limit: int = Field(default=100, ge=1, le=1000)
    offset: Index = 0


class CompressionFilter(PageOptions):
    dataset_id: Name | None = None
    status: AnyCase[Status] | None = None


class WaitOptions(Strict):
    wait: float = Field(default=0, ge=0, le=86400)
    """Seconds to wait for the job to end."""
