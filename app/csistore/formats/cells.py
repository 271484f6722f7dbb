"""Links in separate arrays: cell and struct arrays, or one array for each station."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.axes import CHOSEN, Named, choose
from csistore.formats.workspace import Workspace


class Cells:
    """Answers as `Named` does. `cells` has the axes `outer`, and None where a link has no paths.

    Cells may differ in their number of paths, and in nothing else.
    """

    def __init__(self, name: str, cells: Array, outer: tuple[str, ...]) -> None:
        self.name, self.cells, self.outer = name, cells, outer
        self._filled: list[Named] = [cell for cell in cells.flat if cell is not None]
        if not self._filled:
            raise InvalidInputError(f"{name} holds no link that has a path.")
        self.axes = (*outer, *max((cell.axes for cell in self._filled), key=len))

    def check_alike(self, *axes: str) -> None:
        for axis in set(axes) - set(self.outer):
            if len({cell.size(axis) for cell in self._filled}) > 1:
                shapes = list(dict.fromkeys(cell.array.shape for cell in self._filled))
                raise InvalidInputError(
                    f"The arrays of {self.name} have the shapes {shapes[:6]}, so they are "
                    "separate cases, not the links of one network. Choose one with the parameters "
                    f"variable (such as {self._filled[0].name}) and axes."
                )

    def size(self, axis: str) -> int:
        if axis in self.outer:
            return int(self.cells.shape[self.outer.index(axis)])
        return max(cell.size(axis) for cell in self._filled)

    def links(
        self, inner: Sequence[str], chosen: Mapping[str, int | None], workspace: Workspace
    ) -> Callable[[int, int], Array]:
        fixed = {
            axis: choose(self.name, axis, self.size(axis), chosen[axis])
            for axis in CHOSEN
            if axis in self.axes
        }
        empty = np.zeros([0 if axis == "path" else self.size(axis) for axis in inner])

        # A cell that holds many users' links is asked again and again.
        @lru_cache(maxsize=None if {"user", "station"} - set(self.outer) else 0)
        def reader(index: tuple[int, ...]) -> Callable[[int, int], Array]:
            cell: Named | None = self.cells[index]
            return cell.links(inner, fixed, workspace) if cell else lambda *_: empty

        def link(user: int, station: int) -> Array:
            at = {"user": user, "station": station, **fixed}
            return reader(tuple(at.get(axis, 0) for axis in self.outer))(user, station)

        return link
