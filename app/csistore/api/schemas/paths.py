"""The answer to a query for a network's paths."""

from csistore.api.schemas.views import ComplexArray, View


class PathAnswer(View):
    a: ComplexArray
    """(batch, user, rx, station, tx, path, time), with a batch of one."""
    tau: list[list[list[list[float]]]]
    """Seconds, as (batch, user, station, path). 0 for a path that is empty."""
    dopplers: list[list[list[list[float]]]]
    """Hertz, shaped like `tau`. 0 for a path that is empty, and where none were uploaded."""
    users: list[int]
    stations: list[int]
    warnings: list[str]
