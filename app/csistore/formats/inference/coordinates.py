"""The frequencies and times of a file's samples: from the request, the file, or by number."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers.lazy import loaded
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.inventory import Inventory
from csistore.formats.inference.units import parse_unit, stated_unit
from csistore.formats.inference.variables import is_timing
from csistore.formats.simulators import SIMULATORS
from csistore.formats.simulators.protocol import field_of


class Coordinate(NamedTuple):
    """`names` are those of a vector of it in a file, ours first. `indices` only count."""

    axis: str
    parameter: str
    unit: str
    names: tuple[str, ...]
    indices: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """csistore's own name for the variable."""
        return self.names[0]

    @property
    def fields(self) -> tuple[str, ...]:
        """`names` with those of the simulators, which come before the last and least likely."""
        theirs = [name for x in SIMULATORS for name in x.time_names if self.axis == "snapshot"]
        return *self.names[:-1], *theirs, self.names[-1]


FREQUENCIES = Coordinate(
    "frequency",
    "subcarrier_spacing",
    "hertz",
    ("frequencies", "frequency", "freqs", "freq", "f"),
    ("subcarriers", "subcarrierindices"),
)
TIMES = Coordinate(
    "snapshot",
    "snapshot_interval",
    "seconds",
    ("times", "time", "timestamps"),
)

_CARRIER = 1e8  # hertz: a band that lies wholly above this is not around 0
_NARROW = 1e3  # hertz: no OFDM system has closer subcarriers
_EVEN = 1e-2  # steps that differ by less than this share are equal
_LONG_STEP = 60.0  # seconds: no channel is sampled more slowly
_LATE = 1e10  # seconds: a Unix time in the year 2286
_TIME_UNIT = "the parameter time_unit (s, ms, us, ns)"


def vectors(variables: dict[str, Any], coordinate: Coordinate) -> dict[str, int]:
    """The lengths of the variables that may label its axis, the likeliest first."""
    fields = coordinate.fields + coordinate.indices
    found = {
        name: int(value.size)
        for name, value in variables.items()
        if not isinstance(value, str) and _field(name, value, coordinate) in fields
        if value.dtype.kind in "iuf" and value.size in (1, *value.shape)
        if value.size > 1 or field_of(name) == coordinate.name  # a scalar f is the carrier
    }
    order = sorted(found, key=lambda x: fields.index(_field(x, variables[x], coordinate)))
    return {name: found[name] for name in order}


def _field(name: str, value: Any, coordinate: Coordinate) -> str:
    """What a variable counts as: its name, unless its dimension and its unit say more.

    So xarray's coordinate `subcarrier` in kHz holds frequencies, and `snapshot` in ms times.
    """
    field = field_of(name)
    along = getattr(value, "dimensions", ()) == (coordinate.axis,)
    if along and not is_timing(name) and parse_unit(value.unit, coordinate.unit):
        return field if field in coordinate.fields else coordinate.fields[-1]
    return field


def _holds_values(variables: dict[str, Any], name: str | None, coordinate: Coordinate) -> bool:
    """Whether a variable from `labels` has hertz or seconds, where others only count."""
    return name is not None and _field(name, variables[name], coordinate) in coordinate.fields


def labels(variables: dict[str, Any], coordinate: Coordinate, size: int) -> str | None:
    """The variable that labels an axis of this size."""
    return next((x for x, n in vectors(variables, coordinate).items() if n == size), None)


def ours(variables: dict[str, Any], coordinate: Coordinate) -> str | None:
    """The variable that has csistore's own name for the coordinate."""
    return next((x for x in variables if x.rpartition(".")[2] == coordinate.name), None)


def frequencies_of(file: Inventory, count: int) -> Array:
    """The frequencies of a response with `count` samples, as (frequency,) in hertz."""
    options = file.options
    if options.frequencies is not None:
        file.take(labels(file.unread, FREQUENCIES, count) or "")
        return requested_frequencies(file)
    name = labels(file.unread, FREQUENCIES, count)
    in_file = ours(file.unread, FREQUENCIES) or _holds_values(file.unread, name, FREQUENCIES)
    own = in_file or options.subcarrier_spacing is not None
    if not own and options.into and (theirs := options.into.frequencies) is not None:
        if len(theirs) != count:
            raise InvalidInputError(
                f"The file has {count} frequencies, but the data set has {len(theirs)}."
            )
        return theirs
    hertz, step = _values(file, FREQUENCIES, count)
    if step is None and not options.into:
        file.assumed += _not_offsets_in_hertz(name or "", hertz)
    return hertz


def requested_frequencies(file: Inventory) -> Array:
    """The parameter frequencies, as (frequency,) in hertz."""
    if file.options.subcarrier_spacing is not None:
        raise InvalidInputError("Give either frequencies or subcarrier_spacing, not both.")
    if not (hertz := np.array(file.options.frequencies, float, ndmin=1)).size:
        raise InvalidInputError("The parameter frequencies is empty.")
    if _is_absolute(hertz):
        text = (
            f"The parameter frequencies starts at {hertz.min():.9g} Hz, like a carrier. It was "
            "taken as offsets from the carrier: give it with the carrier subtracted."
        )
        file.assumed.append(Assumption(text, changes_answers=True))
    return hertz


def times_of(file: Inventory, count: int, snapshot: int | None) -> tuple[Array, float | None]:
    """The times of `count` snapshots, or of the chosen one, as (snapshot,) in seconds.

    With them comes their interval, if they were generated and not read.
    """
    seconds, step = _values(file, TIMES, count)
    if snapshot is None:
        return seconds, step
    return seconds[[snapshot if step is None else 0]], step


def _values(file: Inventory, coordinate: Coordinate, count: int) -> tuple[Array, float | None]:
    """The parameter outranks the file. The step is None for the file's own values."""
    step, name = getattr(file.options, coordinate.parameter), labels(file.unread, coordinate, count)
    if step is not None:
        if not (math.isfinite(step) and step > 0):
            raise InvalidInputError(f"{coordinate.parameter} must be above 0, but is {step}.")
        file.notes.append(f"{coordinate.name} from 0 in steps of {step:.9g} {coordinate.unit}")
        if name:
            values = np.asarray(loaded(file.unread.pop(name)), np.float64).ravel()
            file.assumed += _overridden(name, values, coordinate)
        return step * np.arange(count, dtype=float), step
    if name and _holds_values(file.unread, name, coordinate):
        return _taken(file, name, coordinate), None
    if misfit := ours(file.unread, coordinate):
        raise InvalidInputError(
            f"{misfit} must be a list of {count} real numbers, one for each {coordinate.axis}. "
            "Name the channels' axes in order with the parameter axes, or do without it and give "
            f"the parameter {coordinate.parameter}."
        )
    if not file.options.into:
        text = (
            f"The file has no {coordinate.name}, so its {count} samples along the "
            f"{coordinate.axis} axis are numbered 0, 1, 2, and a query's {coordinate.name} are "
            f"those numbers. Give the parameter {coordinate.parameter}, in {coordinate.unit}."
        )
        file.assumed.append(Assumption(text, changes_answers=False))
    return np.arange(count, dtype=float), 1.0


def _taken(file: Inventory, name: str, coordinate: Coordinate) -> Array:
    """The variable's values in hertz or in seconds."""
    value = file.unread.pop(name)
    remedy = f"Save it in {coordinate.unit}, or give the parameter {coordinate.parameter}"
    if coordinate is TIMES:
        remedy += f" or {_TIME_UNIT}"
    given = file.options.time_unit if coordinate is TIMES else None
    unit, warnings = stated_unit(name, value, coordinate.unit, f"{remedy}.", "time_unit", given)
    file.assumed += warnings
    file.notes.append(f"{name} taken as {coordinate.name}{f' in {unit.text}' if unit else ''}")
    values = np.asarray(loaded(value), np.float64).ravel()
    if unit is None:
        file.assumed += _not_seconds(name, values) if coordinate is TIMES else ()
        return values
    if unit.since and file.options.into:
        file.assumed += _other_date(name, unit.since)
    return unit.convert(values)


def _not_seconds(name: str, times: Array) -> Iterator[Assumption]:
    """A warning for times without a unit that look like a count of smaller ticks."""
    if not np.isfinite(times).all():
        return
    with np.errstate(over="ignore"):
        step = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    if step > _LONG_STEP:
        sign = f"its snapshots are then {step:.6g} s apart"
    elif times.max() > _LATE:
        sign = f"it reaches {times.max():.6g}, which is over 300 years"
    else:
        return
    yield Assumption(
        f"{name} was taken as seconds, but {sign}. Give its unit with {_TIME_UNIT}.",
        changes_answers=True,
    )


def _other_date(name: str, since: str) -> Iterator[Assumption]:
    """A warning for dates that are added to a data set, which keeps seconds and no date."""
    if not since.startswith("1970-01-01"):
        yield Assumption(
            f"{name} counts from {since}, and the data set's times were taken to count from then "
            "too. Save every file of a series with the same date in its units.",
            changes_answers=False,
        )


def _overridden(name: str, values: Array, coordinate: Coordinate) -> Iterator[Assumption]:
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(values)
        uneven = len(steps) and np.ptp(steps) > _EVEN * np.abs(steps).max()
    if uneven:
        yield Assumption(
            f"{name} is not evenly spaced, but {coordinate.parameter} made the samples so. Leave "
            f"that parameter out, and save {coordinate.name} in {coordinate.unit}.",
            changes_answers=True,
        )


def _is_absolute(hertz: Array) -> bool:
    return bool(hertz.min() >= _CARRIER)


def _not_offsets_in_hertz(name: str, hertz: Array) -> Iterator[Assumption]:
    if not np.isfinite(hertz).all():
        return
    if _is_absolute(hertz):
        yield Assumption(
            f"{name} starts at {hertz.min():.9g} Hz, so it seems to include the carrier. A query "
            "must name these values, not offsets. Save it with the carrier subtracted, or give "
            "the parameter subcarrier_spacing.",
            changes_answers=False,
        )
    elif 0 < np.ptp(hertz) < _NARROW:
        yield Assumption(
            f"{name} was taken as hertz, but spans only {np.ptp(hertz):.3g}. Save it in hertz, or "
            "give the parameter subcarrier_spacing.",
            changes_answers=False,
        )
