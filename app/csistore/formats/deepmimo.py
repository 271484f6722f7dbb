"""What is saved from DeepMIMO.

MATLAB's generator gives `DeepMIMO_dataset{station}.user{user}.channel`, and Python's one array
for each station.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.formats.lazy import Lazy, Slab, as_lazy, loaded

DEPTH = 4  # a cell, a struct, a cell and a struct

# The generator writes ToA beside channels in the time domain only. The ToA in `path_params` is
# there beside subcarriers too, so it does not describe the channel's last axis.
_FIELDS = {"channel": "channel", "ToA": "delay"}


@dataclass(frozen=True)
class Tree:
    """How to walk a file: a cell array's items or [], a struct's field or None, and an array."""

    items: Callable[[Any], list[Any]]
    field: Callable[[Any, str], Any]
    value: Callable[[Any], Any]


def as_links(name: str, root: Any, tree: Tree) -> dict[str, Any]:
    """`name.channel` and `name.delay` as cells of (user, station); nothing for another layout."""
    stations = [tree.items(tree.field(station, "user")) for station in tree.items(root)]
    if not (stations and all(stations) and _has(stations[0][0], "channel", tree)):
        return {}
    if len(counts := {len(users) for users in stations}) > 1:
        return {name: f"DeepMIMO's stations with unequal numbers of users, {sorted(counts)[:6]}"}
    variables = {}
    for field, ours in _FIELDS.items():
        nodes = [tree.field(user, field) for users in stations for user in users]
        if any(node is not None for node in nodes):
            cells = (_cell(node, tree) for node in nodes)
            variables[f"{name}.{ours}"] = np.fromiter(cells, object).reshape(len(stations), -1).T
    # Version 1 saves only channel and loc, and its users have one antenna and no axis for it.
    first, channels = stations[0][0], variables[f"{name}.channel"]
    marks = [x for x in ("loc", "LoS_status", "path_params", "ToA") if _has(first, x, tree)]
    if marks == ["loc"] and all(getattr(cell, "ndim", 0) == 2 for cell in channels.flat):
        for index, cell in np.ndenumerate(channels):
            channels[index] = _with_one_rx(cell)
    return variables


def unnamed_delays(channels: str, variables: dict[str, Any]) -> dict[str, Any]:
    """The delays in `np.savez(file, *channels, *delays)` as one variable, or nothing.

    `channels` is "arr_0,arr_1" for two stations. Their delays, each (user, path), are then arr_2
    and arr_3. Values that are no seconds show that those are something else, such as positions.
    """
    stations = channels.split(",")
    names = [f"arr_{number}" for number in range(2 * len(stations))]
    if stations != names[: len(stations)]:
        return {}
    names = names[len(stations) :]
    arrays: list[Any] = [variables.get(name) for name in names]
    if not all(getattr(x, "ndim", 0) == 2 and x.dtype.kind == "f" for x in arrays):
        return {}
    if any((((x < 0) & (x != -1)) | (x >= 1)).any() for x in map(loaded, arrays)):
        return {}
    return {",".join(names): arrays[0] if len(arrays) == 1 else np.fromiter(arrays, object)}


def _has(struct: Any, field: str, tree: Tree) -> bool:
    return tree.field(struct, field) is not None


def _with_one_rx(cell: Lazy) -> Lazy:
    """(tx, subcarrier) -> (rx, tx, subcarrier)"""

    def read(slab: Slab) -> Array:
        return np.asarray(cell.load()[None][slab])

    return replace(cell, shape=(1, *cell.shape), read=read, fortran=False)


def _cell(node: Any, tree: Tree) -> Lazy | str:
    value = "missing" if node is None else tree.value(node)
    if isinstance(value, str):
        return value
    return replace(as_lazy(value), assembled=True)
