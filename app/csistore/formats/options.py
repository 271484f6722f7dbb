"""The parameters of an import that say how to read its file."""

from collections.abc import Sequence
from dataclasses import dataclass

from csistore.channel import Sampling


@dataclass(frozen=True)
class Choices:
    """The caller's answers to what a file leaves open. Enumerated values are in lower case.

    `frequencies` are offsets at which paths with delays are evaluated. `into` is the sampling of
    the data set that a link, or appended snapshots, go into.
    """

    variable: str | None = None
    axes: str | None = None
    batch: int | None = None
    snapshot: int | None = None
    index_base: int | None = None
    domain: str | None = None
    direction: str | None = None
    delays: str | None = None
    dopplers: str | None = None
    delay_unit: str | None = None
    subcarrier_spacing: float | None = None
    snapshot_interval: float | None = None
    frequencies: Sequence[float] | None = None
    into: Sampling | None = None
    time_unit: str | None = None
