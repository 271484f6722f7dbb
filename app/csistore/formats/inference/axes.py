"""Named axes: links out of an array in any order."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers import lazy
from csistore.formats.containers.lazy import LazyArray
from csistore.formats.containers.transposition import transposed
from csistore.formats.containers.workspace import Workspace
from csistore.formats.options import chosen_index

Axes: TypeAlias = tuple[str, ...]
Ends: TypeAlias = int | range  # one user or station, or consecutive ones
# From user, station and snapshots to an array of that link, with those snapshots as its last axis.
# If the user or else the station is a range, the array has a first axis for its links.
LinkReader: TypeAlias = Callable[[Ends, Ends, range], Array]

PAIR = "user", "station"
CHOSEN = "batch", "snapshot"
CHANNEL = "rx", "tx", "path"
AXES = *PAIR, *CHANNEL, "frequency", *CHOSEN, "part"  # a part axis is (real, imaginary)
OTHER_END = {"user": "station", "station": "user", "rx": "tx", "tx": "rx"}

_SYNONYMS = {
    "user": "ue ut ms terminal",
    "station": "bs gnb enb cell basestation",
    "rx": "rxant rxantenna ueant utant nr",
    "tx": "txant txantenna bsant nt",
    "path": "tap ray cluster",
    "frequency": "frequencie freq subcarrier sc rb",
    "batch": "batche batchsize drop",
    "snapshot": "snap time timestep sample",
    "part": "complex reim",
}
_SPELLINGS = {word: axis for axis, words in _SYNONYMS.items() for word in (axis, *words.split())}


def axis_of(word: str) -> str | None:
    """The axis that a word names, in any case, singular or plural."""
    plain = re.sub("[_-]", "", word.lower())
    return _SPELLINGS.get(plain) or _SPELLINGS.get(plain.removesuffix("s"))


def parse_axes(text: str) -> tuple[str, ...]:
    """Axis names in any case, singular or plural, separated by commas or spaces."""
    axes: list[str] = []
    for word in re.findall(r"[^\s,;()\[\]'\"]+", text) or [text]:
        if (axis := axis_of(word)) is None:
            raise InvalidInputError(f"axes names {word!r}, which is none of {', '.join(AXES)}.")
        if axis in axes:
            raise InvalidInputError(f"axes names {axis} more than once.")
        axes.append(axis)
    if {"path", "frequency"} <= set(axes):
        raise InvalidInputError("axes names both path and frequency, but a link has one of them.")
    return tuple(axes)


@dataclass(frozen=True)
class NamedArray:
    """An array with a name for each axis. An axis that it lacks has length 1."""

    name: str
    array: Array | LazyArray
    axes: tuple[str, ...]

    def __post_init__(self) -> None:
        if self.array.dtype.kind not in "iufc":
            raise InvalidInputError(
                f"{self.name} must hold numbers, but has the dtype {self.array.dtype}."
            )
        if self.array.ndim != len(self.axes):
            raise InvalidInputError(
                f"{self.name} has the shape {self.array.shape}, which does not fit the axes "
                f"({', '.join(self.axes)})."
            )

    @property
    def real(self) -> bool:
        """Whether its values are real, with no axis for imaginary parts."""
        return self.array.dtype.kind != "c" and "part" not in self.axes

    @property
    def long_axes(self) -> Axes:
        """Those longer than 1. Two namings of an array that agree in these read alike."""
        return tuple(axis for axis in self.axes if self.size(axis) > 1)

    def size(self, axis: str) -> int:
        """The length of the axis of this name."""
        return int(self.array.shape[self.axes.index(axis)]) if axis in self.axes else 1

    def varies(self, axis: str) -> bool:
        """Whether links differ in their length along the axis, as only cells can."""
        return False

    def is_stacked(self, axis: str) -> bool:
        """Whether `links` takes a range of users, or of stations, as not all cells do."""
        return True

    def renamed(self, old: str, new: str) -> "NamedArray":
        """The same array, with the axis `old` called `new`."""
        return replace(self, axes=tuple(new if axis == old else axis for axis in self.axes))

    def links(
        self, inner: Sequence[str], chosen: Mapping[str, int | None], workspace: Workspace
    ) -> LinkReader:
        """Reads each link with the axes `inner` and then snapshots.

        If `chosen` has a snapshot, or the array only one, that is given whichever are asked for.
        """
        fixed = {
            axis: chosen_index(self.name, axis, self.size(axis), index)
            for axis, index in chosen.items()
            if axis in self.axes
        }
        array, axes = self.array, self.axes
        series = "snapshot" not in fixed and self.size("snapshot") > 1
        if isinstance(array, LazyArray):
            array, axes = _link_by_link(array, axes, (*PAIR, *fixed), workspace)
        order = [axes.index(axis) for axis in (*inner, "snapshot") if axis in axes]
        order += [position for position in range(len(axes)) if position not in order]
        sizes = dict(zip(axes, array.shape, strict=True))

        def link(user: Ends, station: Ends, snapshots: range) -> Array:
            at = {"user": user, "station": station, **fixed}
            spans = {
                axis: slice(x.start, x.stop) if isinstance(x, range) else slice(x, x + 1)
                for axis, x in at.items()
            }
            if series:
                spans["snapshot"] = slice(snapshots.start, snapshots.stop)
            box = tuple(spans.get(axis, slice(0, sizes[axis])) for axis in axes)
            values = array.gather(box) if isinstance(array, LazyArray) else np.asarray(array[box])
            shape = *map(self.size, inner), len(snapshots) if series else 1
            for axis, ends in ("user", user), ("station", station):
                if isinstance(ends, range) and axis in axes:
                    links_first = sorted(order, key=lambda position: axes[position] != axis)
                    return values.transpose(links_first).reshape(len(ends), *shape)
            one_link = values.transpose(order).reshape(shape)
            return np.broadcast_to(one_link, (*links_shape(user, station), *shape))

        return link


def links_shape(user: Ends, station: Ends) -> tuple[int, ...]:
    """The first axes of what a `LinkReader` gives: (link,) for a range, and () for one link."""
    return tuple(len(ends) for ends in (user, station) if isinstance(ends, range))


def with_axes(name: str, value: Any, axes: Axes, matlab: bool) -> NamedArray:
    """A variable with names for its axes.

    MATLAB drops last axes of length 1, and gives every vector two axes.
    """
    if isinstance(value, str) or value.dtype == object:
        raise InvalidInputError(f"{name} must be an array of numbers.")
    if matlab and value.ndim == 2 and len(axes) == 1 and 1 in value.shape:
        axes = ("", *axes) if value.shape[0] == 1 else (*axes, "")
    return NamedArray(name, value, axes[: value.ndim] if matlab else axes)


def _link_by_link(
    array: LazyArray, axes: Axes, outer: Axes, workspace: Workspace
) -> tuple[Array | LazyArray, Axes]:
    """The array in an order in which consecutive snapshots of a link are one slab.

    `outer` are the axes of which one index is read at a time.
    """
    stored = axes[::-1] if array.fortran else axes
    order = sorted(
        range(len(axes)),
        key=lambda i: (stored[i] not in outer, stored[i] != "snapshot" or "snapshot" in outer),
    )
    moved = [i for i in order if array.stored_shape[i] > 1]
    if moved == sorted(moved) or not array.size:
        return LazyArray(array.stored_shape, array.dtype, array.read), stored
    if array.nbytes <= lazy.SLAB_BYTES and not any(stored[i] in PAIR for i in moved):
        return array.load(), axes  # one of many cells, each of which would keep a file open
    return transposed(array, order, workspace), tuple(stored[i] for i in order)
