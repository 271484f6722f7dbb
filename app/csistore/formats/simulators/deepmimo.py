"""What is saved from DeepMIMO.

MATLAB's generator gives `DeepMIMO_dataset{station}.user{user}.channel`, and Python's one array
for each station.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.formats.containers.lazy import LazyArray, Slab, as_lazy, loaded
from csistore.formats.containers.mat_files import Tree, cells_of
from csistore.formats.simulators.protocol import Layout, Simulator, Variable

_ONE_STATION = Layout("DeepMIMO", ("user", "rx", "tx", "path"))

# The generator writes ToA beside channels in the time domain only. The ToA in `path_params` is
# there beside subcarriers too, so it does not describe the channel's last axis.
_FIELDS = {"channel": "channel", "ToA": "delay"}


class DeepMimo(Simulator):
    """Paths or subcarriers, which have the same shape."""

    name = "DeepMIMO"

    def path_layouts(self, variable: Variable) -> list[Layout]:
        # np.savez(file, *channels) of one station is read as that of several is.
        return [replace(_ONE_STATION, certain=variable.name == "arr_0")]

    def response_layouts(self, variable: Variable) -> list[Layout]:
        return [_ONE_STATION.of_frequencies()]

    def cell_layout(self, variable: Variable) -> Layout | None:
        if variable.value.ndim == 1:  # a list of arrays
            return Layout(self.name, ("station", *_ONE_STATION.axes), certain=True)
        return None

    def may_be_subcarriers(self, name: str, layout: Layout | None, nested: bool) -> bool:
        in_its_layout = layout is not None and layout.writer == self.name
        return in_its_layout or (nested and name.endswith(".channel")) or "deepmimo" in name.lower()

    def channels_among(self, candidates: dict[str, Any]) -> str | None:
        """`np.savez(file, *channels)` gives arr_0, arr_1 and so on, each (user, rx, tx, path)."""
        stations = [f"arr_{number}" for number in range(len(candidates))]
        ndims = {value.ndim for value in candidates.values()}
        is_list = set(candidates) == set(stations) and ndims == {len(_ONE_STATION.axes)}
        return ",".join(stations) if is_list else None

    def unnamed_delays(self, channels: str, variables: dict[str, Any]) -> dict[str, Any]:
        """The delays in `np.savez(file, *channels, *delays)` as one variable, or nothing.

        `channels` is "arr_0,arr_1" for two stations. Their delays, each (user, path), are then
        arr_2 and arr_3. Values that cannot be seconds are something else, such as positions.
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

    def nested_variables(self, name: str, root: Any, tree: Tree) -> dict[str, Any]:
        """`name.channel` and `name.delay` as cells (user, station), if this is its data set."""
        stations = [tree.items(tree.field(station, "user")) for station in tree.items(root)]
        if not (stations and all(stations) and _has(stations[0][0], "channel", tree)):
            return {}
        if len(counts := {len(users) for users in stations}) > 1:
            fault = f"DeepMIMO's stations with unequal numbers of users, {sorted(counts)[:6]}"
            return {name: fault}
        variables = {}
        for field, ours in _FIELDS.items():
            nodes = [tree.field(user, field) for users in stations for user in users]
            if any(node is not None for node in nodes):
                cells = (_cell(node, tree) for node in nodes)
                variables[f"{name}.{ours}"] = cells_of((len(stations), len(stations[0])), cells).T
        # Version 1 saves only channel and loc, and its users have one antenna and no axis for it.
        first, channels = stations[0][0], variables[f"{name}.channel"]
        marks = [x for x in ("loc", "LoS_status", "path_params", "ToA") if _has(first, x, tree)]
        if marks == ["loc"] and all(getattr(cell, "ndim", 0) == 2 for cell in channels.flat):
            for index, cell in np.ndenumerate(channels):
                channels[index] = _with_one_rx(cell)
        return variables


SIMULATOR = DeepMimo()


def _has(struct: Any, field: str, tree: Tree) -> bool:
    return tree.field(struct, field) is not None


def _with_one_rx(cell: LazyArray) -> LazyArray:
    """(tx, subcarrier) -> (rx, tx, subcarrier)"""

    def read(slab: Slab) -> Array:
        return np.asarray(cell.load()[None][slab])

    return replace(cell, shape=(1, *cell.shape), read=read, fortran=False)


def _cell(node: Any, tree: Tree) -> LazyArray | str:
    value = "missing" if node is None else tree.value(node)
    if isinstance(value, str):
        return value
    return replace(as_lazy(value), assembled=True)
