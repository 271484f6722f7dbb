"""The parameters of an import that say how to read its file."""

from collections.abc import Sequence
from dataclasses import dataclass

from csistore.channel import Sampling
from csistore.errors import InvalidInputError


@dataclass(frozen=True)
class ImportOptions:
    """The caller's answers to what a file leaves open, as docs/files.md lists them.

    Enumerated values are in lower case. `frequencies` are offsets in hertz at which paths with
    delays are evaluated. `into` is the sampling of the data set that a link, or appended snapshots,
    go into.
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


Choices = ImportOptions  # a released name


def chosen_index(name: str, axis: str, count: int, index: int | None) -> int:
    """The `index` that was asked for among `count` batches or snapshots of the variable `name`.

    It may be None only where there is just one.
    """
    if count == 1 and index is None:
        return 0
    if index is None or not 0 <= index < count:
        raise InvalidInputError(
            f"{name} has {count} along its {axis} axis. "
            f"Choose one with the parameter {axis}, from 0 to {count - 1}."
        )
    return index
