"""The attributes of an archive's group: all that it says beside its arrays."""

import json
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from csistore.channel import Shape
from csistore.errors import FormatVersionError, InvalidInputError, UnreadableError
from csistore.formats.containers.json_text import read_json
from csistore.limits import Limits
from csistore.sinr.schedule import Interference
from csistore.store.archives.files import DOCUMENT, ArchiveFiles, damaged_archive, no_archive
from csistore.store.objects import checksum
from csistore.store.reader import check_version
from csistore.store.report import RanksView, ReportView
from csistore.tucker.request import Model, Request, Weighting
from csistore.tucker.validation.uses import USES, Scope

CHECKSUM = "attributes_crc32"

_LARGEST = 1e100


def _printable(text: str) -> str:
    """Warnings end up in headers and terminals."""
    if not text.isprintable():
        raise ValueError("must hold only printable characters")
    return text


def _storable(text: str) -> str:
    if "\0" in text:
        raise ValueError("must not hold a NUL character")
    return text


_Count = Annotated[int, Field(ge=1, lt=2**31)]
_Size = Annotated[float, Field(ge=0)]
_Warning = Annotated[str, Field(max_length=4000), AfterValidator(_printable)]


class _Fields(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _Shape(_Fields):
    users: _Count
    stations: _Count
    rx: _Count
    tx: _Count
    paths: _Count


class _Averaging(_Fields):
    delays: _Size
    dopplers: _Size
    warnings: list[_Warning]


class _Conditions(_Fields):
    noise_power: float
    stream_power: float
    streams: _Count
    interference: Interference


class _Request(_Fields):
    model: Model
    conditions: _Conditions | None
    max_sinr_error: float | None
    scope: Scope | None
    max_link_error: float | None
    ranks: RanksView | None
    weighting: Weighting
    max_sweeps: int
    missing_links: Literal["refuse", "zero"]

    @model_validator(mode="before")
    @classmethod
    def _before_scopes(cls, fields: Any) -> Any:
        """In format version 1, whatever had conditions was measured under full load."""
        if isinstance(fields, dict) and "scope" not in fields:
            return fields | {"scope": "full_load" if fields.get("conditions") else None}
        return fields


class Remark(_Fields):
    """A warning. Every answer repeats one that `changes_answers`."""

    text: _Warning
    changes_answers: bool


class Origin(_Fields):
    """What the catalogue knew of the data set that was compressed."""

    name: Annotated[str, Field(max_length=200), AfterValidator(_storable)] | None
    description: Annotated[str, Field(max_length=100_000), AfterValidator(_storable)] | None
    snapshot_interval: Annotated[float, Field(gt=0)] | None
    has_delays: bool
    has_dopplers: bool
    max_doppler: _Size
    warnings: Annotated[list[Remark], Field(max_length=100)]


class Export(_Fields):
    """What an export adds from the catalogue. Format versions 1 and 2 added nothing."""

    dataset: Origin
    warnings: Annotated[list[Remark], Field(max_length=100)]
    files: dict[str, int]  # the checksum of every other file


class Attributes(_Fields):
    """Those of the group. docs/format.md says what each one means."""

    csistore_format: _Count
    shape: _Shape
    segment_length: _Count = 1
    has_delays: bool = False
    has_dopplers: bool = False
    averaging: _Averaging | None = None
    request: _Request
    report: ReportView
    export: Export | None = None

    @property
    def network_shape(self) -> Shape:
        """The numbers of users, stations, antennas and paths."""
        return Shape(**self.shape.model_dump())


def attributes_checksum(attributes: dict[str, Any]) -> int:
    """That of all other attributes. Once it is unzipped, nothing else would guard the report."""
    others = {name: value for name, value in attributes.items() if name != CHECKSUM}
    return checksum(json.dumps(others, sort_keys=True).encode())


def read_document(files: ArchiveFiles, name: str, size: int, limits: Limits) -> dict[str, Any]:
    """The metadata of the group or of an array, from a file of `size` bytes."""
    limits.check("max_json_bytes", size, f"The size of {name} in bytes")
    content = files.content(name)
    try:
        document = read_json(content, limits)
    except (InvalidInputError, UnreadableError) as error:
        raise damaged_archive(f"{name} is not valid JSON") from error
    if not isinstance(document, dict):
        raise damaged_archive(f"{name} is no JSON object")
    return document


def read_attributes(files: ArchiveFiles, limits: Limits) -> Attributes:
    """The group's attributes, provided that each has its type and lies in its range."""
    document = read_document(files, DOCUMENT, files.sizes()[DOCUMENT], limits)
    given = document.pop("attributes", None)
    if not isinstance(given, dict) or "csistore_format" not in given:
        raise no_archive(f"its {DOCUMENT} does not state a csistore_format")
    if not isinstance(version := given["csistore_format"], int):
        raise damaged_archive(f"its csistore_format is {version!r:.100}, and not an integer")
    try:
        check_version(version, "The archive")
    except FormatVersionError as error:
        raise UnreadableError(str(error)) from error  # a fault of the file, and not of the service
    stated = {name: value for name, value in document.items() if value is not None}
    if stated != {"zarr_format": 3, "node_type": "group"}:
        raise damaged_archive(f"{DOCUMENT} is not that of a plain Zarr group of version 3")
    is_exported = "export" in given or CHECKSUM in given
    if is_exported and given.pop(CHECKSUM, None) != attributes_checksum(given):
        raise damaged_archive(f"the attributes in {DOCUMENT} fail their checksum")
    for place, number in _numbers(given):
        if not abs(number) < _LARGEST:
            raise damaged_archive(f"the attribute {place!r:.100} is NaN, infinite or past 1e100")
    try:
        attributes = Attributes.model_validate(given, strict=True)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        raise damaged_archive(f"the attribute {place!r:.100} is wrong ({fault['msg']})") from error
    _check_request_and_report(attributes)
    return attributes


def _check_request_and_report(attributes: Attributes) -> None:
    try:
        Request.from_fields(attributes.request.model_dump()).check(attributes.network_shape)
    except InvalidInputError as error:
        raise damaged_archive(f"its request is impossible ({str(error).rstrip('.')})") from error
    if not attributes.report.objective:
        raise damaged_archive("its report has no objective")
    if unknown := [use for use in attributes.report.uses or () if use not in USES]:
        raise damaged_archive(f"its report has the unknown use {unknown[0]!r:.100}")


def _numbers(value: Any, place: str = "") -> Iterator[tuple[str, float]]:
    """Every number in a JSON value, with the dotted name of its place."""
    if isinstance(value, int | float):
        yield place.removeprefix("."), value
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _numbers(item, f"{place}.{key}")
