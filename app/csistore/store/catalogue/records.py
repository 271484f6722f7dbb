"""Rows of the catalogue."""

import secrets
import time
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from csistore.channel import Sampling, Shape
from csistore.channel.averaging import Averaging

DatasetState: TypeAlias = Literal["open", "sealed", "source_deleted"]
ImportStatus: TypeAlias = Literal["unknown", "running", "done", "refused"]
Status: TypeAlias = Literal["queued", "running", "done", "failed"]
Warnings: TypeAlias = dict[str, bool]  # each text, and whether answers repeat it

# Fields of a block's row, of which the data set holds the largest under the same name.
LINK_MAXIMA = "max_doppler", "delay_deviation", "doppler_deviation"


def new_id() -> str:
    """16 random hexadecimal digits."""
    return secrets.token_hex(8)


def repeated(warnings: Warnings) -> list[str]:
    """Those that change answers."""
    return [text for text, changes_answers in warnings.items() if changes_answers]


@dataclass(frozen=True)
class Dataset:
    """`revision` counts changes to the source. `serving` is None until it is given or sealed.

    `warnings` and the `LINK_MAXIMA` sum up its links. `frequencies`, `times` and `segment_length`
    are its `Sampling`; snapshots that are appended without times follow at `snapshot_interval`.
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
    frequencies: list[float] | None = None
    times: list[float] | None = None
    segment_length: int = 1
    snapshot_interval: float | None = None
    delay_deviation: float = 0.0
    doppler_deviation: float = 0.0

    def sampled(self, sampling: Sampling, snapshot_interval: float | None) -> "Dataset":
        """The same data set with these frequencies and times."""
        hertz, seconds = (
            None if x is None else x.tolist() for x in (sampling.frequencies, sampling.times)
        )
        return replace(
            self,
            frequencies=hertz,
            times=seconds,
            segment_length=sampling.segment_length,
            snapshot_interval=snapshot_interval,
        )

    @property
    def sampling(self) -> Sampling:
        """Where in time and frequency its links are stored."""
        hertz, seconds = (
            None if x is None else np.array(x) for x in (self.frequencies, self.times)
        )
        return Sampling(hertz, seconds, self.segment_length)

    @property
    def averaging(self) -> Averaging:
        """What its worst link lost by having one delay and one Doppler for each path."""
        return Averaging(self.delay_deviation, self.doppler_deviation)

    @property
    def snapshots(self) -> int:
        """How many it has: 1 unless it is a time series."""
        return 1 if self.times is None else len(self.times)

    @property
    def shape(self) -> Shape:
        """The numbers of users, stations, antennas and paths."""
        return Shape(self.users, self.stations, self.rx, self.tx, self.paths)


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
        """Whether it is done or has failed."""
        return self.status in ("done", "failed")

    @property
    def folder(self) -> str:
        """The key of all its files."""
        return f"compressions/{self.id}/"

    @property
    def checkpoints(self) -> str:
        """The key of what one attempt leaves for the next."""
        return f"{self.folder}checkpoints/"

    @property
    def group(self) -> str:
        """Each attempt writes under a name of its own, so a stale worker spoils nothing."""
        return f"{self.folder}{self.attempt}.zarr/"
