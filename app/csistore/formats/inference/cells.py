"""Links in separate arrays: cell and struct arrays, or one array for each station."""

import itertools
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers.lazy import is_assembled
from csistore.formats.containers.mat_files import cell_depth
from csistore.formats.containers.workspace import Workspace
from csistore.formats.inference.axes import (
    CHANNEL,
    PAIR,
    Axes,
    Ends,
    LinkReader,
    NamedArray,
    links_shape,
    with_axes,
)
from csistore.formats.options import chosen_index


class Cells:
    """Used like a `NamedArray`. `cells` has the axes `outer`, and None for a link without paths.

    Cells may differ in their number of paths, and in nothing else.
    """

    def __init__(self, name: str, cells: Array, outer: tuple[str, ...]) -> None:
        self.name, self.cells, self.outer = name, cells, outer
        self._filled: list[NamedArray] = [cell for cell in cells.flat if cell is not None]
        if not self._filled:
            raise InvalidInputError(f"{name} holds no link that has a path.")
        self.axes = (*outer, *max((cell.axes for cell in self._filled), key=len))

    def check_alike(self, *axes: str) -> None:
        """Refuse cells that differ in their length along any of these axes."""
        unequal = {axis for axis in set(axes) - set(self.outer) if self.varies(axis)}
        if not unequal:
            return
        shapes = list(dict.fromkeys(cell.array.shape for cell in self._filled))
        text = (
            f"The arrays of {self.name} have the shapes {shapes[:6]}. If they are separate cases, "
            "not the links of one network, choose one with the parameters variable (such as "
            f"{self._filled[0].name}) and axes."
        )
        if unequal <= {"rx", "tx"}:
            text += (
                " Links need equal antenna counts: pad the smaller arrays with zeros, to "
                f"{self.size('rx')} rx and {self.size('tx')} tx antennas. Such antennas carry no "
                "signal, but gains is a mean over all antenna pairs, so it falls by the share of "
                "pairs that are padding: by 3 dB for half."
            )
        raise InvalidInputError(text)

    def varies(self, axis: str) -> bool:
        """Whether cells differ in their length along the axis."""
        return len({cell.size(axis) for cell in self._filled}) > 1

    def is_stacked(self, axis: str) -> bool:
        """Whether `links` takes a range of users, or of stations: if their links have one shape."""
        kinds = {(cell.axes, cell.array.shape, cell.array.dtype) for cell in self._filled}
        return axis not in self.outer or len(kinds) == 1

    def renamed(self, old: str, new: str) -> "Cells":
        """The same cells, with their axis `old` called `new`."""
        cells = np.fromiter((x and x.renamed(old, new) for x in self.cells.flat), object)
        return Cells(self.name, cells.reshape(self.cells.shape), self.outer)

    @property
    def assembled(self) -> bool:
        """Whether every cell was put together from other structures."""
        return all(is_assembled(cell.array) for cell in self._filled)

    @property
    def real(self) -> bool:
        """Whether every cell is real."""
        return all(cell.real for cell in self._filled)

    def size(self, axis: str) -> int:
        """The length of an axis, in the cell where it is longest."""
        if axis in self.outer:
            return int(self.cells.shape[self.outer.index(axis)])
        return max(cell.size(axis) for cell in self._filled)

    def links(
        self, inner: Sequence[str], chosen: Mapping[str, int | None], workspace: Workspace
    ) -> LinkReader:
        """As `NamedArray.links`. An empty cell gives an array with no paths."""
        fixed = {
            axis: chosen_index(self.name, axis, self.size(axis), index)
            for axis, index in chosen.items()
            if axis in self.axes
        }
        shares_cells = any(self.size(axis) > 1 for axis in PAIR if axis not in self.outer)
        empty = [0 if axis == "path" else self.size(axis) for axis in inner]

        # A cell is asked again and again: for each span of snapshots, and for each user it holds.
        @lru_cache(maxsize=None if shares_cells else 1)
        def reader(index: tuple[Ends, ...]) -> LinkReader | None:
            cell: Any = self.cells[index]
            return cell.links(inner, fixed, workspace) if cell else None

        def link(user: Ends, station: Ends, snapshots: range) -> Array:
            if isinstance(user, range) and "user" in self.outer:
                return _stacked([link(x, station, snapshots) for x in user])
            if isinstance(station, range) and "station" in self.outer:
                return _stacked([link(user, x, snapshots) for x in station])
            at = {"user": user, "station": station, **fixed}
            if read := reader(tuple(at.get(axis, 0) for axis in self.outer)):
                return read(user, station, snapshots)
            return np.zeros((*links_shape(user, station), *empty, len(snapshots)), np.float32)

        return link


Tensor: TypeAlias = NamedArray | Cells


def _stacked(links: list[Array]) -> Array:
    """Links of one shape along a new first axis. Those without paths become zeros."""
    largest = max(links, key=lambda link: link.size)
    return np.stack([link if link.size else np.zeros_like(largest) for link in links])


def named_cells(name: str, value: Any, given: Axes | None, matlab: bool) -> Cells:
    """`given` names the axes of the cell array, and then those of a cell."""
    depth = cell_depth(value)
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
            named[index] = with_axes(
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
            "which with the parameter axes: user,rx,tx,path or station,rx,tx,path. If it has "
            "several of both, save it as a (user, station) array."
        )
    return cells
