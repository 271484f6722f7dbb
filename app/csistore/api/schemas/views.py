"""What callers get back."""

from datetime import datetime
from typing import Annotated, Any, Generic, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, WithJsonSchema

from csistore.api.schemas.fields import COMPLEX_ARRAY
from csistore.channel.linalg import Array
from csistore.store.catalogue.block_records import LinkTotals
from csistore.store.catalogue.records import DatasetState, ImportStatus, Status
from csistore.store.report import ReportView

T = TypeVar("T")

_MISSING_LISTED = 100_000

Texts = Annotated[list[str], BeforeValidator(list)]


class View(BaseModel):
    model_config = ConfigDict(from_attributes=True, use_attribute_docstrings=True)


class Page(View, Generic[T]):
    """Part of a list."""

    items: list[T]
    """Newest first."""
    total: int
    limit: int
    offset: int


class DatasetView(View):
    """A network's channels, as they were uploaded."""

    id: str
    name: str | None
    description: str | None
    """How an imported file was read."""
    users: int
    stations: int
    rx_antennas: int
    tx_antennas: int
    paths: int
    """The most paths that a link has, or its number of frequencies."""
    frequencies: list[float] | None
    """Hertz from the carrier, if links are frequency responses."""
    times: list[float] | None
    """The seconds of each snapshot, if it is a time series."""
    snapshots: int
    """1 unless it is a time series."""
    snapshot_interval: float | None
    """The seconds at which snapshots follow that are appended without times."""
    segment_length: int
    """How many snapshots are kept, and decoded, together."""
    serving: list[int] | None
    """Null while it was not given and links are missing."""
    state: DatasetState
    missing_count: int
    missing_links: list[list[int]]
    """(user, station) pairs that lack any snapshot; at most the first 100,000."""
    missing_runs: list[list[int]]
    """The same links as (station, first user, number of users); at most the first 100,000 runs."""
    has_delays: bool
    has_dopplers: bool
    bytes: int
    """What the source takes in the store."""
    created_at: datetime
    warnings: Texts
    """What was assumed about its files and could be wrong, each with the parameter to give."""
    first_snapshot: int | None = None
    """Only in the answer to an append: the number of its first snapshot, also when it is repeated.

    It is null if the append that is repeated was made before format version 3.
    """

    @classmethod
    def of(cls, totals: LinkTotals, lists: bool = True, first_snapshot: int | None = None) -> Self:
        """The view of a data set. Without `lists`, those of users and links are left empty."""
        dataset, has_links = totals.dataset, bool(totals.blocks)
        missing_count = int(np.count_nonzero(totals.is_missing))
        fields = vars(dataset) | {
            "rx_antennas": dataset.rx,
            "tx_antennas": dataset.tx,
            "snapshots": dataset.snapshots,
            "missing_count": missing_count,
            "first_snapshot": first_snapshot,
            "missing_links": [],
            "missing_runs": [],
            "has_delays": has_links and totals.has_delays,
            "has_dopplers": has_links and totals.has_dopplers,
            "bytes": 0 if dataset.state == "source_deleted" else totals.bytes,
        }
        if not lists:
            fields["serving"] = None
        elif missing_count:
            first = np.flatnonzero(totals.is_missing)[:_MISSING_LISTED]
            fields["missing_links"] = np.column_stack(np.divmod(first, dataset.stations)).tolist()
            fields["missing_runs"] = _runs(totals.is_missing)[:_MISSING_LISTED].tolist()
        elif has_links:
            fields["serving"] = totals.serving
        return cls.model_validate(fields)


def _runs(flags: Array) -> Array:
    """Where `flags` (user, station) are true, as rows of (station, first user, number of users)."""
    stations, edges = np.nonzero(np.diff(flags.T, prepend=False, append=False))
    return np.column_stack([stations[::2], edges[::2], edges[1::2] - edges[::2]])


class ImportView(View):
    """What became of an import."""

    status: ImportStatus
    """If it is `unknown`, send the import again. If it is `refused`, doing so gives the reason."""
    dataset_id: str | None
    compression_id: str | None = None
    """Only for the import of an archive."""


class LinkView(View):
    """What an upload stored. For several links, `user` and `station` are the first."""

    user: int
    station: int
    bytes: int
    warnings: Texts
    """What was assumed about this file. The data set has them until the link is replaced."""


class CompressionView(View):
    """A compression, and its job."""

    id: str
    dataset_id: str
    status: Status
    progress: float
    """From 0 to 1."""
    stage: str | None
    request: dict[str, Any]
    """With defaults filled in, and powers in watts."""
    report: ReportView | None
    error: str | None
    created_at: datetime
    warnings: Texts
    """Those of the data set that change answers, and any about the request."""


ComplexArray = Annotated[Any, WithJsonSchema(COMPLEX_ARRAY)]


class LinkAnswer(View):
    channel: ComplexArray
    """(rx, tx, path or frequency), and snapshot for a whole time series."""


class ChannelAnswer(View):
    channels: ComplexArray
    """(time, frequency, user, station, rx, tx)"""
    users: list[int]
    stations: list[int]
    warnings: list[str]


class GainAnswer(View):
    gains: list[list[list[list[float]]]]
    """The mean of |H|^2 over antenna pairs, as (time, frequency, user, station)."""
    users: list[int]
    stations: list[int]
    warnings: list[str]


class SinrAnswer(View):
    sinr: list[list[list[list[float]]]]
    """(time, frequency, user, stream)"""
    sinr_db: list[list[list[list[float | None]]]]
    """Null where SINR is 0."""
    users: list[int]
    effective_sinr: list[list[float]] | None = None
    """(time, user), given `eesm_beta`. It is 0 for a user who is sent nothing."""
    warnings: list[str]


class Problem(View):
    """RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    error: str | None = None
    """The class in `csistore.errors` that the Python client raises."""
