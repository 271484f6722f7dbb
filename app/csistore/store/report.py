"""The fields of a compression's report, as the API gives it and as an archive must hold it."""

from pydantic import BaseModel, ConfigDict


class _Figures(BaseModel):
    model_config = ConfigDict(from_attributes=True, use_attribute_docstrings=True)


class RanksView(_Figures):
    rx: int
    tx: int
    path: int


class SinrErrorView(_Figures):
    mean: float
    """The mean of |SINR - SINR~| / SINR over streams and draws of path phases."""
    bound: float
    """The mean plus three standard errors."""
    p95_db: float | None
    """Null where it is infinite, because streams were lost altogether; so is `max_db`."""
    max_db: float | None
    draws: int
    seed: int


class UseErrorView(_Figures):
    mean: float
    """The mean of |SINR - SINR~| / max(SINR, 0.01); under full load, of that over SINR."""
    bound: float
    """The mean plus three standard errors."""
    p99_db: float | None
    """Null where it is infinite, because streams were lost altogether; so is `max_db`."""
    max_db: float | None
    streams: int
    """How many were compared. It is 0 if the network has no such use."""
    in_scope: bool


class ReportView(_Figures):
    """The size of a finished compression, and its errors."""

    ranks: RanksView
    """As asked for, or under a target the largest that any link has."""
    storage_ratio: float
    """The paper's R_s, which counts numbers."""
    bytes: int
    """The size of the stored group: everything that a query needs."""
    byte_ratio: float
    """The size of the dense complex64 tensors over `bytes`."""
    nonempty_byte_ratio: float | None = None
    """The same without the slices that are all zero. Null in reports of earlier releases."""
    source_bytes: int
    relative_error: float
    """The Frobenius error of the whole network, relative to its norm."""
    max_link_error: float
    objective: list[float]
    """The weighted, squared relative error at the start and after each sweep."""
    seconds: float
    sinr_error: SinrErrorView | None
    """Under full load."""
    uses: dict[str, UseErrorView] | None = None
    """The SINR error in each use. Null without conditions, and in reports of earlier releases."""
