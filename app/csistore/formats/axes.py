"""Named axes: one link at a time out of an array in any order."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats import lazy
from csistore.formats.lazy import Lazy, Workspace

PAIR = "user", "station"
CHOSEN = "batch", "snapshot"
CHANNEL = "rx", "tx", "path"
AXES = *PAIR, *CHANNEL, *CHOSEN


def parse_axes(text: str) -> tuple[str, ...]:
    axes = tuple(word.strip() for word in text.split(","))
    for axis in axes:
        if axis not in AXES:
            raise InvalidInputError(f"axes names {axis!r}, which is none of {', '.join(AXES)}.")
        if axes.count(axis) > 1:
            raise InvalidInputError(f"axes names {axis} more than once.")
    return axes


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

    def size(self, axis: str) -> int:
        return int(self.array.shape[self.axes.index(axis)]) if axis in self.axes else 1

    def links(
        self, inner: Sequence[str], chosen: Mapping[str, int | None], workspace: Workspace
    ) -> Callable[[int, int], Array]:
        """A function from user and station to that link's part, with the axes `inner`."""
        fixed = {axis: self._choice(axis, chosen.get(axis)) for axis in CHOSEN}
        array, axes = self.array, self.axes
        if isinstance(array, Lazy) and array.nbytes > lazy.SLAB_BYTES:
            array, axes = _link_by_link(array, axes[::-1] if array.fortran else axes, workspace)
        else:
            array = lazy.loaded(array)
        order = [axes.index(axis) for axis in inner if axis in axes]
        order += [position for position in range(len(axes)) if position not in order]
        sizes = dict(zip(axes, array.shape, strict=True))

        def link(user: int, station: int) -> Array:
            at = {"user": user, "station": station, **fixed}
            slab = tuple(slice(at[a], at[a] + 1) if a in at else slice(0, sizes[a]) for a in axes)
            part = array.read(slab) if isinstance(array, Lazy) else np.asarray(array[slab])
            return part.transpose(order).reshape([self.size(axis) for axis in inner])

        return link

    def _choice(self, axis: str, index: int | None) -> int:
        count = self.size(axis)
        if count == 1 and (index is None or axis not in self.axes):
            return 0
        if index is None or not 0 <= index < count:
            raise InvalidInputError(
                f"{self.name} has {count} entries along its {axis} axis. "
                f"Choose one with the parameter {axis}, from 0 to {count - 1}."
            )
        return index


def _link_by_link(
    array: Lazy, axes: tuple[str, ...], workspace: Workspace
) -> tuple[Lazy, tuple[str, ...]]:
    """The array in an order in which each link is one slab. `axes` are in stored order.

    If it is in another order, one pass copies it to a scratch file, a slab at a time.
    """
    outer = [i for i, axis in enumerate(axes) if axis in PAIR + CHOSEN]
    order = outer + [i for i in range(len(axes)) if i not in outer]
    shape = tuple(array.stored_shape[i] for i in order)
    if order == sorted(order):
        return Lazy(shape, array.dtype, array.read), axes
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
