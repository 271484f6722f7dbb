"""The question for a network's paths, and its answer."""

from csistore.api.schemas.fields import Index, Real, Vector, VectorOrEmpty
from csistore.api.schemas.requests import Strict
from csistore.api.schemas.views import ComplexArray, View


class PathQuery(Strict):
    times: Vector[Real] | None = None
    """Seconds; the first snapshot by default. Times that are not stored need Dopplers."""
    users: VectorOrEmpty[Index] | None = None
    stations: VectorOrEmpty[Index] | None = None


class PathAnswer(View):
    a: ComplexArray
    """(batch, user, rx, station, tx, path, time), with a batch of one."""
    tau: list[list[list[list[float]]]]
    """Seconds, as (batch, user, station, path). 0 for a path that is empty."""
    users: list[int]
    stations: list[int]
    warnings: list[str]
