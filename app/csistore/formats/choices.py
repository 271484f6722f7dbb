"""The parameters of an import that say how to read its file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Choices:
    """The caller's answers to what a file leaves open. Enumerated values are in lower case."""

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
