"""What callers send, apart from uploads and queries."""

from dataclasses import asdict
from typing import Any, Literal

from pydantic import Field

from csistore.api.schemas.fields import Name
from csistore.formats.answers import Format
from csistore.queries.conditions import ConditionFields
from csistore.queries.fields import AnyCase, Choice, Count, Index, Real, Scalar
from csistore.queries.fields import Strict as Strict
from csistore.store.catalogue.records import Status
from csistore.tucker.request import Model, Request, Weighting
from csistore.tucker.validation.uses import Scope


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
