"""Which axis of a variable is which. An order is either known for certain, or asked for."""

import itertools
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from csistore.errors import InvalidInputError
from csistore.formats.axes import CHANNEL, PAIR, Named
from csistore.formats.cells import Cells
from csistore.formats.variables import CHANNELS

Tensor: TypeAlias = Named | Cells
Axes: TypeAlias = tuple[str, ...]

SIONNA_RT = "user", "rx", "station", "tx", "path", "snapshot"
DEEPMIMO = "user", *CHANNEL
PATH_GAINS = "snapshot", "path", "tx", "rx"

_HINTS = {
    4: f"DeepMIMO's are {','.join(DEEPMIMO)}",
    6: f"Sionna RT's are {','.join(SIONNA_RT)}",
    7: f"Sionna's are batch,{','.join(SIONNA_RT)}",
}


def channel_tensor(
    name: str, value: Any, given: Axes | None, matlab: bool, single: bool
) -> tuple[Tensor, str | None]:
    """The variable with its axes named, and the name of its layout if that was recognised."""
    label = name or "The array"
    if isinstance(value, str):
        raise InvalidInputError(f"{label} is {value}.")
    if value.dtype == object:
        by_station = value.ndim == 1 and not given
        cells = _cells(label, value, ("station", *DEEPMIMO) if by_station else given, matlab)
        cells.check_alike(*PAIR, "rx", "tx", "part")
        return cells, "DeepMIMO" if by_station else None
    layout, axes = (None, given) if given else _known_axes(name, value, matlab, single)
    return fitted(label, value, axes, matlab), layout


def _known_axes(name: str, value: Any, matlab: bool, single: bool) -> tuple[str | None, Axes]:
    field, ours = name.rpartition(".")[2], CHANNEL if single else PAIR + CHANNEL
    if field == "pathGains":
        return "MATLAB's pathGains", PATH_GAINS
    if field == "a" and value.ndim == 6:
        return "Sionna RT", SIONNA_RT
    if field == "a" and value.ndim == 7:
        halves = value.dtype.kind != "c" and value.shape[0] == 2
        return ("Sionna RT", ("part", *SIONNA_RT)) if halves else ("Sionna", ("batch", *SIONNA_RT))
    if field == "coeff" and value.ndim <= 4 and matlab:
        return "QuaDRiGa", (*CHANNEL, "snapshot")
    if value.ndim == len(ours) or (
        matlab and value.ndim < len(ours) and (single or field in CHANNELS)
    ):
        return None, ours
    hint = f" ({_HINTS[value.ndim]})" if value.ndim in _HINTS else ""
    raise InvalidInputError(
        f"{name or 'The array'} has the shape {value.shape}, which is not ({', '.join(ours)}). "
        f"Name its axes in order with the parameter axes{hint}."
    )


def fitted(name: str, value: Any, axes: Axes, matlab: bool) -> Named:
    """MATLAB drops trailing axes of length 1, and gives every vector two axes."""
    if isinstance(value, str) or value.dtype == object:
        raise InvalidInputError(f"{name} must be an array of numbers.")
    if matlab and value.ndim == 2 and len(axes) == 1 and 1 in value.shape:
        axes = ("", *axes) if value.shape[0] == 1 else (*axes, "")
    return Named(name, value, axes[: value.ndim] if matlab else axes)


def _cells(name: str, value: Any, given: Axes | None, matlab: bool) -> Cells:
    depth = max((getattr(cell, "ndim", 0) for cell in value.flat), default=0)
    leading = tuple(itertools.takewhile(PAIR.__contains__, given or ()))
    if (
        given
        and value.size in value.shape
        and (len(leading) == 1 or (leading and depth == len(given) - 1))
    ):
        value, leading = value.ravel(), leading[:1]
    outer = leading or PAIR
    inner = (given or ())[len(leading) :] or (CHANNEL if depth < 4 else (*CHANNEL, "snapshot"))
    if value.ndim != len(outer) or set(inner) & set(outer):
        raise InvalidInputError(
            f"{name} is a cell array of the shape {value.shape}. In the parameter axes, name its "
            "own axes first (user, station or both), and then those of a cell."
        )
    named = np.empty(value.shape, object)
    for index, cell in np.ndenumerate(value):
        if isinstance(cell, str) or cell.size:
            label = f"{name}{{{','.join(str(i + 1) for i in index)}}}"
            named[index] = fitted(
                label if matlab else name.split(",")[index[0] % len(name.split(","))],
                cell,
                inner,
                matlab,
            )
    cells = Cells(name, named, outer)
    if not leading and value.shape[0] == 1 < value.size:
        cells.check_alike("rx", "tx")
        raise InvalidInputError(
            f"{name} is one row of {value.size} links, which could be users or stations. Say "
            "which with the parameter axes: user,rx,tx,path or station,rx,tx,path."
        )
    return cells


def timing_tensor(name: str, value: Any, main: Tensor, matlab: bool) -> Tensor:
    """Delays or Dopplers, whose axes are those of the channels, with or without the antennas."""
    if isinstance(main, Cells) and getattr(value, "dtype", None) == np.dtype(object):
        if value.size == main.cells.size:
            named = np.empty(main.cells.shape, object)
            for (index, ours), cell in zip(np.ndenumerate(main.cells), value.flat, strict=True):
                named[index] = ours and timing_tensor(name, cell, ours, matlab)
            return Cells(name, named, main.outer)
    elif not isinstance(value, str) and value.dtype.kind in "iuf":
        for axes in _timing_axes(main.axes):
            if value.ndim == len(axes) or (matlab and value.ndim <= max(2, len(axes))):
                try:
                    tensor = fitted(name, value, axes, matlab)
                except InvalidInputError:
                    continue
                if _fits(tensor, axes, main):
                    return tensor
    wanted = tuple(main.size(axis) for axis in (*PAIR, "path") if axis in (*main.axes, "path"))
    raise InvalidInputError(
        f"{name} must hold one real number for each path of {main.name}, in the shape {wanted}, "
        f"but is {value if isinstance(value, str) else f'{value.shape} of {value.dtype}'}."
    )


def _timing_axes(axes: Axes) -> Iterator[Axes]:
    axes = tuple(axis for axis in axes if axis not in ("", "part", "rank"))
    axes += ("path",) * ("path" not in axes)
    for antennas in ("rx", "tx"), ():
        for others in ("snapshot",), (), ("snapshot", "batch"):
            yield tuple(axis for axis in axes if axis not in antennas + others)
    yield (*PAIR, "path")
    yield ("path",)


def _fits(tensor: Named, axes: Axes, main: Tensor) -> bool:
    """An antenna axis may have length 1, for a value that all antennas share."""
    return all(
        tensor.size(axis) == main.size(axis) or (axis in ("rx", "tx") and tensor.size(axis) == 1)
        for axis in axes
    )
