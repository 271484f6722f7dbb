"""What a file says about a network, or about one link."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from csistore.channel import Link, Shape, make_link
from csistore.channel.linalg import Array
from csistore.channel.network import serving_map
from csistore.errors import InvalidInputError
from csistore.formats import quadriga
from csistore.formats.assumptions import Assumption
from csistore.formats.axes import CHANNEL, CHOSEN, PAIR, choose, parse_axes
from csistore.formats.containers import Container
from csistore.formats.layouts import Tensor, channel_tensor, fitted, timing_tensor
from csistore.formats.lazy import joined, loaded
from csistore.formats.variables import (
    CHANNELS,
    TIMING,
    arrays_of,
    check_unused,
    listing,
    only_candidate,
    select,
)
from csistore.formats.workspace import Workspace

Part: TypeAlias = Callable[[int, int], Array]

_NO_PATH = -1  # Sionna RT's delay where there is no path


@dataclass(frozen=True)
class Choices:
    """The caller's answers to what a file leaves open."""

    variable: str | None = None
    axes: str | None = None
    batch: int | None = None
    snapshot: int | None = None
    index_base: int | None = None
    domain: str | None = None
    direction: str | None = None
    delays: str | None = None
    dopplers: str | None = None
    delay_unit: str | None = None


@dataclass(frozen=True)
class Drop:
    """A network in a file. `parts` gives, by name, the arrays that `make_link` takes."""

    shape: Shape
    parts: Mapping[str, Part]
    serving: Array | None
    description: str

    def link(self, user: int, station: int) -> Link:
        arrays = {name: part(user, station) for name, part in self.parts.items()}
        paths = arrays["channel"].shape[2] if "channel" in arrays else len(arrays["left"])
        try:
            return make_link(
                **{name: x[:paths] if name in TIMING else x for name, x in arrays.items()}
            )
        except InvalidInputError as error:
            if self.shape[:2] == (1, 1):
                raise
            raise InvalidInputError(f"User {user}, station {station}: {error}") from error

    def warnings(self) -> list[Assumption]:
        """What was assumed. Ask after reading every link, since their values are evidence."""
        return []


def read_drop(
    container: Container, choices: Choices, workspace: Workspace, single: bool = False
) -> Drop:
    """A whole network, or with `single` a network of one link."""
    return _Reading(container, choices, workspace, single).drop()


class _Reading:
    """Takes variables out of `unread`, and keeps `notes` on how each was understood."""

    def __init__(
        self, container: Container, choices: Choices, workspace: Workspace, single: bool
    ) -> None:
        self.container, self.choices = container, choices
        self.workspace, self.single = workspace, single
        self.unread, self.matlab = arrays_of(container), container.matlab
        self.chosen = {axis: getattr(choices, axis) for axis in CHOSEN}
        self.notes = [f"Read as {container.format}"]

    def drop(self) -> Drop:
        if quadriga.is_quadriga(self.unread) and not self.choices.variable:
            self._open_quadriga()
        factors = {"left", "right"} <= set(self.unread) and not set(CHANNELS) & set(self.unread)
        read = self._factors if factors and not self.choices.variable else self._channels
        main, shape, parts = read()
        prefix = main.name[: main.name.rfind(".") + 1]
        for part, names in TIMING.items():
            if timing := self._timing(part, [prefix + name for name in names] + [part], main):
                parts[part] = timing
        serving = None if self.single else self._serving([f"{prefix}serving", "serving"], shape)
        if self.unread:
            check_unused(self.container, [] if self.choices.variable else list(self.unread))
            self.notes.append(f"not used: {listing(self.unread)}")
        description = "; ".join(self.notes).replace("\0", "").encode(errors="replace").decode()
        return Drop(shape, parts, serving, f"{description[:2000]}.")

    def _open_quadriga(self) -> None:
        limits, (batch, snapshot) = self.workspace.limits, self.chosen.values()
        self.unread, used = quadriga.as_struct_array(
            self.unread, self.matlab, batch, snapshot, limits
        )
        self.notes[0] += " from QuaDRiGa's mat_save" if self.matlab else " from quadriga-lib"
        self.notes += [
            f"{axis} {index}"
            for axis, index in self.chosen.items()
            if index and (used or axis == "batch")
        ]
        self.chosen = {"batch": None, "snapshot": None if used else snapshot}
        self.matlab = True

    def _channels(self) -> tuple[Tensor, Shape, dict[str, Part]]:
        wanted = self.choices.variable
        name, value = select(self.unread, only_candidate(self.unread) if wanted is None else wanted)
        for each in name, *name.split(","):
            self.unread.pop(each, None)
        given = None if self.choices.axes is None else parse_axes(self.choices.axes)
        tensor, layout = channel_tensor(name, value, given, self.matlab, self.single)
        self.notes[0] += f" in the layout of {layout}" if layout else ""
        self._note(tensor)
        shape = self._checked(tensor, Shape(*map(tensor.size, PAIR + CHANNEL)))
        if "part" not in tensor.axes:
            return tensor, shape, {"channel": tensor.links(CHANNEL, self.chosen, self.workspace)}
        if tensor.size("part") != 2:
            raise InvalidInputError(f"The part axis of {tensor.name} must be (real, imaginary).")
        halves = tensor.links(("part", *CHANNEL), self.chosen, self.workspace)
        return tensor, shape, {"channel": lambda *pair: joined(*halves(*pair))}

    def _factors(self) -> tuple[Tensor, Shape, dict[str, Part]]:
        pair = () if self.single else PAIR
        inner = {"left": ("path", "rx", "rank"), "right": ("path", "rank", "tx")}
        left, right = (fitted(x, self.unread.pop(x), pair + inner[x], self.matlab) for x in inner)
        if self.choices.axes or any(left.size(x) != right.size(x) for x in (*PAIR, "path", "rank")):
            raise InvalidInputError(
                f"left is {left.array.shape} and right is {right.array.shape}, but their axes "
                f"must be {pair + inner['left']} and {pair + inner['right']}; axes is not used."
            )
        shape = Shape(*map(left.size, PAIR + CHANNEL))._replace(tx=right.size("tx"))
        for side in left, right:
            self._note(side)
            size = 8 * math.prod(map(side.size, inner[side.name]))
            self.workspace.limits.check("max_link_bytes", size, f"The size of a link's {side.name}")
        parts = {x.name: x.links(inner[x.name], self.chosen, self.workspace) for x in (left, right)}
        return left, self._checked(left, shape), parts

    def _checked(self, tensor: Tensor, shape: Shape) -> Shape:
        for axis, size in zip((*PAIR, "rx", "tx"), shape, strict=False):
            if size == 0:
                raise InvalidInputError(f"The {axis} axis of {tensor.name} is empty.")
        for axis, index in self.chosen.items():
            choose(tensor.name, axis, tensor.size(axis), index)
            self.notes += [f"{axis} {index}"] * (tensor.size(axis) > 1)
        self.workspace.limits.check_shape(*shape)
        return shape._replace(paths=max(shape.paths, 1))

    def _note(self, tensor: Tensor, suffix: str = "") -> None:
        axes = ", ".join(axis for axis in tensor.axes if axis)
        self.notes.append(f"{tensor.name} is ({axes}){suffix}")

    def _timing(self, part: str, names: list[str], main: Tensor) -> Part | None:
        """Our own name for a variable must fit; another program's is passed over if it does not."""
        for name in (name for name in names if name in self.unread):
            try:
                tensor = timing_tensor(name, self.unread[name], main, self.matlab)
            except InvalidInputError:
                if name == part:
                    raise
                continue
            del self.unread[name]
            by_antenna = tensor.size("rx") * tensor.size("tx") > 1
            self._note(tensor, f", taken as {part}" + ", averaged over antennas" * by_antenna)
            values = tensor.links(CHANNEL, self.chosen, self.workspace)
            return lambda *pair: _mean_over_antennas(values(*pair), part == "delays")
        return None

    def _serving(self, names: list[str], shape: Shape) -> Array | None:
        name = next((name for name in names if name in self.unread), None)
        if name is None:
            return None
        values, base = self.unread.pop(name), self.choices.index_base
        if isinstance(values, str) or values.dtype.kind not in "iuf" or values.size != shape.users:
            raise InvalidInputError(
                f"serving must hold one station for each of the {shape.users} users."
            )
        values = np.squeeze(loaded(values)).astype(np.float64)
        if base is None and self.container.matlab:
            if (values.min() == 0) == (values.max() == shape.stations):
                raise InvalidInputError(
                    f"serving runs from {values.min():g} to {values.max():g}, which does not tell "
                    f"whether the {shape.stations} stations count from 0 or from 1. Say so with "
                    "the parameter index_base."
                )
            base = int(values.min() != 0)
        self.notes.append(f"serving counts from {base or 0}")
        return serving_map(values - (base or 0), shape)


def _mean_over_antennas(values: Array, padded: bool) -> Array:
    """(rx, tx, path) -> (path,). A path that no antenna pair has gets NaN."""
    valid = np.isfinite(values) & ~(padded & (values == _NO_PATH))
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(values.sum((0, 1), np.float64, where=valid) / valid.sum((0, 1)))
