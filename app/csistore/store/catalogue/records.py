"""Rows of the catalogue."""

import secrets
import time
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from csistore.channel import Shape

DatasetState: TypeAlias = Literal["open", "sealed", "source_deleted"]
ImportStatus: TypeAlias = Literal["unknown", "running", "done", "refused"]
Status: TypeAlias = Literal["queued", "running", "done", "failed"]
Warnings: TypeAlias = dict[str, bool]  # each text, and whether answers repeat it


def new_id() -> str:
    return secrets.token_hex(8)


def repeated(warnings: Warnings) -> list[str]:
    """Those that change answers."""
    return [text for text, changes_answers in warnings.items() if changes_answers]


@dataclass(frozen=True)
class Dataset:
    """`revision` counts changes to the source. `serving` is None until it is given or sealed.

    `warnings` and `max_doppler` sum up its links.
    """

    users: int
    stations: int
    rx: int
    tx: int
    paths: int
    name: str | None = None
    description: str | None = None
    serving: list[int] | None = None
    state: DatasetState = "open"
    revision: int = 0
    id: str = field(default_factory=new_id)
    created_at: float = field(default_factory=time.time)
    warnings: Warnings = field(default_factory=dict)
    max_doppler: float = 0.0

    @property
    def shape(self) -> Shape:
        return Shape(self.users, self.stations, self.rx, self.tx, self.paths)


@dataclass(frozen=True)
class LinkFile:
    user: int
    station: int
    upload: str
    bytes: int
    crc: int
    energy: float
    has_delays: bool
    has_dopplers: bool
    max_doppler: float = 0.0  # in hertz, of either sign; 0 if none is known


@dataclass(frozen=True)
class Compression:
    """Also its own job. Only the worker that holds the current `attempt` may change it.

    It has its own copy of what queries need from the sealed data set: `warnings` and `max_doppler`.
    """

    dataset_id: str
    request: dict[str, Any]
    status: Status = "queued"
    stage: str | None = None
    progress: float = 0.0
    attempt: int = 0
    crashes: int = 0
    lease_until: float | None = None
    report: dict[str, Any] | None = None
    files: dict[str, int] | None = None
    error: str | None = None
    id: str = field(default_factory=new_id)
    created_at: float = field(default_factory=time.time)
    warnings: Warnings = field(default_factory=dict)
    max_doppler: float = 0.0

    @property
    def ended(self) -> bool:
        return self.status in ("done", "failed")

    @property
    def folder(self) -> str:
        return f"compressions/{self.id}/"

    @property
    def checkpoints(self) -> str:
        return f"{self.folder}checkpoints/"

    @property
    def group(self) -> str:
        """Each attempt writes under a name of its own, so a stale worker spoils nothing."""
        return f"{self.folder}{self.attempt}.zarr/"
