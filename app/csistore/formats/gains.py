"""The gains of a file's links, from one tensor or from path factors."""

import math
from collections.abc import Mapping

import numpy as np

from csistore.channel import Shape
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.axes import CHANNEL, PAIR, Axes, Named, Part, fitted
from csistore.formats.cells import Tensor
from csistore.formats.containers.workspace import Workspace
from csistore.formats.dimensions import named_axes
from csistore.formats.inventory import Inventory
from csistore.formats.lazy import joined

_FACTORS = {"left": ("path", "rx", "rank"), "right": ("path", "rank", "tx")}


def channel_part(
    tensor: Tensor, third: str, chosen: Mapping[str, int | None], workspace: Workspace
) -> Part:
    """(rx, tx, `third`, snapshot)"""
    inner = "rx", "tx", third
    if "part" not in tensor.axes:
        return tensor.links(inner, chosen, workspace)
    if tensor.size("part") != 2:
        raise InvalidInputError(f"The part axis of {tensor.name} must be (real, imaginary).")
    halves = tensor.links(("part", *inner), chosen, workspace)
    return lambda *where: joined(*halves(*where))


def factors(file: Inventory, single: bool, workspace: Workspace) -> tuple[list[Named], Shape]:
    pair = () if single else PAIR
    left, right = (_factor(file, name, pair + axes) for name, axes in _FACTORS.items())
    if file.choices.axes or any(left.size(x) != right.size(x) for x in (*PAIR, "path", "rank")):
        raise InvalidInputError(
            f"left is {left.array.shape} and right is {right.array.shape}, but their axes "
            f"must be {pair + _FACTORS['left']} and {pair + _FACTORS['right']}; axes is not used."
        )
    if file.choices.domain == "frequency":
        raise InvalidInputError("domain is frequency, but left and right are factors of paths.")
    for side in left, right:
        file.note(side)
        size = 8 * math.prod(map(side.size, _FACTORS[side.name]))
        workspace.limits.check("max_link_bytes", size, f"The size of a link's {side.name}")
    return [left, right], Shape(*map(left.size, PAIR + CHANNEL))._replace(tx=right.size("tx"))


def _factor(file: Inventory, name: str, axes: Axes) -> Named:
    """It has these axes, in this order unless its dimensions name another."""
    value = file.unread.pop(name)
    return fitted(name, value, named_axes(value, axes) or axes, file.matlab)


def factor_parts(sides: list[Named], workspace: Workspace) -> dict[str, Part]:
    return {side.name: side.links(_FACTORS[side.name], {}, workspace) for side in sides}


def multiplied(left: Part, right: Part) -> Part:
    """Path factors as a channel."""

    def channel(user: int, station: int, snapshots: range) -> Array:
        first, second = (side(user, station, snapshots)[..., 0] for side in (left, right))
        with np.errstate(invalid="ignore", over="ignore"):
            slices = first.astype(np.complex128) @ second  # (path, rx, tx)
        return np.moveaxis(slices, 0, -1)[..., None]

    return channel
