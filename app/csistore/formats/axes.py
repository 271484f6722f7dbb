"""Named axes: one link at a time out of an array in any order."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats import lazy
from csistore.formats.lazy import Lazy
from csistore.formats.workspace import Workspace

Axes: TypeAlias = tuple[str, ...]
Part: TypeAlias = Callable[[int, int], Array]  # from user and station to an array of that link

PAIR = "user", "station"
CHOSEN = "batch", "snapshot"
CHANNEL = "rx", "tx", "path"
AXES = *PAIR, *CHANNEL, *CHOSEN, "part"  # a part axis is (real, imaginary)

NO_RESPONSES = (
    "csistore stores paths, not frequency responses: save the paths and their delays, such as "
    "Sionna RT's paths.cir() or DeepMIMO's time domain."
)

_FREQUENCY = "frequency", "frequencie", "freq", "subcarrier", "sc", "rb"
_SYNONYMS = {
    "user": "ue ut ms terminal",
    "station": "bs gnb enb cell basestation",
    "rx": "rxant rxantenna ueant utant nr",
    "tx": "txant txantenna bsant nt",
    "path": "tap ray cluster",
    "batch": "batche batchsize drop",
    "snapshot": "snap time timestep sample",
    "part": "complex reim",
}
_SPELLINGS = {word: axis for axis, words in _SYNONYMS.items() for word in (axis, *words.split())}


def parse_axes(text: str) -> tuple[str, ...]:
    """Axis names in any case, singular or plural, separated by commas or spaces."""
    axes: list[str] = []
    for word in re.findall(r"[^\s,;()\[\]'\"]+", text) or [text]:
        plain = re.sub("[_-]", "", word.lower())
        axis = _SPELLINGS.get(plain) or _SPELLINGS.get(plain.removesuffix("s"))
        if plain.removesuffix("s") in _FREQUENCY:
            raise InvalidInputError(f"axes names {word!r}, but {NO_RESPONSES}")
        if axis is None:
            raise InvalidInputError(f"axes names {word!r}, which is none of {', '.join(AXES)}.")
        if axis in axes:
            raise InvalidInputError(f"axes names {axis} more than once.")
        axes.append(axis)
    return tuple(axes)


def choose(name: str, axis: str, count: int, index: int | None) -> int:
    """The caller's batch or snapshot, which may go unsaid only where there is just one."""
    if count == 1 and index is None:
        return 0
    if index is None or not 0 <= index < count:
        raise InvalidInputError(
            f"{name} has {count} along its {axis} axis. "
            f"Choose one with the parameter {axis}, from 0 to {count - 1}."
        )
    return index


@dataclass(frozen=True)
class Named:
    """An array with a name for each axis. An axis that it lacks has length 1."""

    name: str
    array: Array | Lazy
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
        return self.array.dtype.kind != "c" and "part" not in self.axes

    def size(self, axis: str) -> int:
        return int(self.array.shape[self.axes.index(axis)]) if axis in self.axes else 1

    def links(
        self, inner: Sequence[str], chosen: Mapping[str, int | None], workspace: Workspace
    ) -> Part:
        """A function from user and station to that link's part, with the axes `inner`."""
        fixed = {
            axis: choose(self.name, axis, self.size(axis), chosen.get(axis))
            for axis in CHOSEN
            if axis in self.axes
        }
        array, axes = self.array, self.axes
        if isinstance(array, Lazy):
            array, axes = _link_by_link(array, axes[::-1] if array.fortran else axes, workspace)
        order = [axes.index(axis) for axis in inner if axis in axes]
        order += [position for position in range(len(axes)) if position not in order]
        sizes = dict(zip(axes, array.shape, strict=True))

        def link(user: int, station: int) -> Array:
            at = {"user": user, "station": station, **fixed}
            slab = tuple(slice(at[a], at[a] + 1) if a in at else slice(0, sizes[a]) for a in axes)
            part = array.read(slab) if isinstance(array, Lazy) else np.asarray(array[slab])
            return part.transpose(order).reshape([self.size(axis) for axis in inner])

        return link


def fitted(name: str, value: Any, axes: Axes, matlab: bool) -> Named:
    """MATLAB drops trailing axes of length 1, and gives every vector two axes."""
    if isinstance(value, str) or value.dtype == object:
        raise InvalidInputError(f"{name} must be an array of numbers.")
    if matlab and value.ndim == 2 and len(axes) == 1 and 1 in value.shape:
        axes = ("", *axes) if value.shape[0] == 1 else (*axes, "")
    return Named(name, value, axes[: value.ndim] if matlab else axes)


def _link_by_link(
    array: Lazy, axes: tuple[str, ...], workspace: Workspace
) -> tuple[Lazy, tuple[str, ...]]:
    """The array in an order in which each link is one slab. `axes` are in stored order.

    If it is in another order, one pass copies it to a scratch file, a slab at a time.
    """
    outer = [i for i, axis in enumerate(axes) if axis in PAIR + CHOSEN]
    order = outer + [i for i in range(len(axes)) if i not in outer]
    shape = tuple(array.stored_shape[i] for i in order)
    moved = [i for i in order if array.stored_shape[i] > 1]
    if moved == sorted(moved) or not array.size:
        return Lazy(array.stored_shape, array.dtype, array.read), axes
    workspace.need_room(array.nbytes)
    file = workspace.file()
    link_size = math.prod(shape[len(outer) :])
    for slab in array.slabs():
        block = np.ascontiguousarray(array.read(slab).transpose(order))
        start = lazy.first_item(tuple(slab[i] for i in order), shape)
        for index in np.ndindex(block.shape[: len(outer)]):
            links = int(np.ravel_multi_index(index, shape[: len(outer)]))
            file.seek((start + links * link_size) * array.dtype.itemsize)
            file.write(block[index].tobytes())
    return lazy.in_file(file, 0, shape, array.dtype, False), tuple(axes[i] for i in order)
