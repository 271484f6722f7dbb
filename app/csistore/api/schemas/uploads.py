"""What callers send to make a data set and fill it."""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from csistore.api.schemas.fields import (
    AnyCase,
    Count,
    Index,
    Listed,
    Name,
    Real,
    Scalar,
    Step,
    Vector,
)
from csistore.api.schemas.requests import Strict
from csistore.channel import Sampling, Shape
from csistore.channel.linalg import Array
from csistore.channel.network import serving_map
from csistore.errors import InvalidInputError
from csistore.formats.drops import Choices
from csistore.limits import Limits
from csistore.sinr.slot import Direction
from csistore.store.catalogue.records import Dataset

_PLACE = "first_user", "first_station", "first_snapshot"  # where in a data set a file goes


class NewSnapshots(Strict):
    """When the snapshots of a time series are."""

    times: Vector[Real] | None = None
    """The seconds of each snapshot, in ascending order."""
    snapshots: Scalar[Index] | None = None
    """In place of `times`: how many snapshots follow each other at `snapshot_interval`."""
    snapshot_interval: Scalar[Step] | None = None
    """In seconds. Snapshots that are appended without times follow at this interval."""

    @model_validator(mode="after")
    def _check_count(self) -> Self:
        if self.times and self.snapshots not in (None, len(self.times)):
            raise ValueError(f"times has {len(self.times)} entries, but snapshots differs")
        return self

    @property
    def count(self) -> int:
        """How many snapshots are declared."""
        return len(self.times) if self.times else self.snapshots or 0


class NewDataset(NewSnapshots):
    """The shape of a network whose links are uploaded afterwards."""

    users: Scalar[Count]
    stations: Scalar[Count]
    rx_antennas: Scalar[Count]
    tx_antennas: Scalar[Count]
    paths: Scalar[Count]
    """The most paths that a link has, or its number of frequencies. `frequencies` implies it."""
    name: Scalar[Name] | None = None
    serving: Vector[Index] | None = None
    """Each user's station. By default the strongest one serves."""
    frequencies: Vector[Real] | None = None
    """Hertz from the carrier. Links are then frequency responses."""
    subcarrier_spacing: Scalar[Step] | None = None
    """In place of `frequencies`: the hertz between `paths` samples, of which the first is at 0."""

    @model_validator(mode="before")
    @classmethod
    def _count_frequencies(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and fields.get("paths") is None and fields.get("frequencies"):
            return fields | {"paths": np.array(fields["frequencies"], object).size}
        return fields

    @model_validator(mode="after")
    def _check_samples(self) -> Self:
        self.refuse_both("frequencies", "subcarrier_spacing")
        if self.frequencies and len(self.frequencies) != self.paths:
            raise ValueError(f"frequencies has {len(self.frequencies)} entries, but paths differs")
        if not self.times and (self.snapshots is None) != (self.snapshot_interval is None):
            raise ValueError("give times, or both snapshot_interval and snapshots, which may be 0")
        return self

    def record(self, limits: Limits) -> Dataset:
        """The catalogue's row for it, with checked coordinates and serving map."""
        shape = Shape(self.users, self.stations, self.rx_antennas, self.tx_antennas, self.paths)
        is_response = bool(self.frequencies or self.subcarrier_spacing)
        limits.check_samples(self.paths * is_response, self.count)
        serving = None if self.serving is None else serving_map(self.serving, shape).tolist()
        sampling = Sampling.of(
            shape[2:],
            self.frequencies or _steps(self.subcarrier_spacing, self.paths),
            self.times or _steps(self.snapshot_interval, self.count),
        )
        dataset = Dataset(*shape, name=self.name, serving=serving)
        return dataset.sampled(sampling, self.snapshot_interval)


def _steps(step: float | None, count: int) -> Array | None:
    return None if step is None else step * np.arange(count)


class FileOptions(Strict):
    """How to read a file, where its names and shapes leave that open."""

    variable: Name | None = None
    """The variable that holds the channels."""
    axes: Name | None = None
    """Its axes in order, separated by commas."""
    batch: Index | None = None
    snapshot: Index | None = None
    domain: AnyCase[Literal["paths", "frequency"]] | None = None
    """What the third axis of a link runs over, where the file does not show it."""
    direction: AnyCase[Direction] | None = None
    """`uplink` for a file whose receivers are the stations. It is stored as its downlink."""
    delays: Name | None = None
    """The variable that holds the delays."""
    dopplers: Name | None = None
    """The variable that holds the Dopplers, in hertz."""
    delay_unit: AnyCase[Literal["s", "ms", "us", "ns"]] | None = None
    """The unit of the file's delays. The default is the one that it states, or else seconds."""
    time_unit: AnyCase[Literal["s", "ms", "us", "ns"]] | None = None
    """The unit of the file's times. The default is the one that it states, or else seconds."""
    subcarrier_spacing: Step | None = None
    """The hertz between the samples of a frequency response, of which the first is at 0."""
    snapshot_interval: Step | None = None
    """The seconds between the snapshots of a file that has no times."""
    frequencies: Listed[Real] | None = None
    """Hertz from the carrier, separated by commas. Paths with delays are evaluated there."""

    def choices(self, into: Sampling | None = None) -> Choices:
        """`into` is that of the data set which the file is added to."""
        fields = self.model_dump(exclude={"name", "evaluate", *_PLACE})
        fields["frequencies"] = self.frequencies and tuple(self.frequencies)
        return Choices(**fields, into=into)


class AdditionOptions(FileOptions):
    """How to read a file that is added to a data set."""

    evaluate: bool | None = None
    """Evaluate the file's paths at the data set's frequencies, which may be too many for a URL."""

    def choices(self, into: Sampling | None = None) -> Choices:
        """With `evaluate`, the frequencies are those of the data set."""
        choices = super().choices(into)
        if not self.evaluate:
            return choices
        if into is None or into.frequencies is None or self.frequencies:
            raise InvalidInputError(
                "evaluate needs a data set of frequency responses, and takes its frequencies."
            )
        return replace(choices, frequencies=tuple(into.frequencies.tolist()))


class LinkOptions(AdditionOptions):
    """How to read the file of one link, and where its snapshots go."""

    first_snapshot: Index | None = None
    """In a time series, the number of the file's first snapshot; 0 by default."""


class LinksOptions(LinkOptions):
    """How to read a file of several links, and where they go."""

    first_user: Index | None = None
    """The data set's number for the file's first user; 0 by default."""
    first_station: Index | None = None
    """The data set's number for the file's first station; 0 by default."""


class ImportOptions(FileOptions):
    """How to read a file that becomes a data set."""

    name: Name | None = None
    index_base: int | None = Field(default=None, ge=0, le=1)
    """What the file's `serving` counts from."""


class ArchiveOptions(Strict):
    name: Name | None = None
    """That of the new data set. By default it is the one in the archive."""
