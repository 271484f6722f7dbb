"""The gains of a file's links, from one tensor or from path factors, and checks of them."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from csistore.channel import Shape
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers.lazy import joined
from csistore.formats.containers.workspace import Workspace
from csistore.formats.inference.axes import CHANNEL, PAIR, Axes, LinkReader, NamedArray, with_axes
from csistore.formats.inference.cells import Tensor
from csistore.formats.inference.dimensions import named_axes
from csistore.formats.inference.inventory import Inventory

_FACTORS = {"left": ("path", "rx", "rank"), "right": ("path", "rank", "tx")}

# Negative numbers are decibels if this many of them go this low.
_DECIBEL_COUNT, _DECIBEL_DEPTH = 4, -6


def channel_reader(
    tensor: Tensor, third: str, chosen: Mapping[str, int | None], workspace: Workspace
) -> LinkReader:
    """Reads a link as (rx, tx, `third`, snapshot), where `third` is "path" or "frequency"."""
    inner = "rx", "tx", third
    if "part" not in tensor.axes:
        return tensor.links(inner, chosen, workspace)
    if tensor.size("part") != 2:
        raise InvalidInputError(f"The part axis of {tensor.name} must be (real, imaginary).")
    parts = tensor.links(("part", *inner), chosen, workspace)
    return lambda *where: joined(*np.moveaxis(parts(*where), -5, 0))


def factors(file: Inventory, single: bool, workspace: Workspace) -> tuple[list[NamedArray], Shape]:
    """Take `left` and `right` out of the file, and give the shape of their network."""
    pair = () if single else PAIR
    left, right = (_factor(file, name, pair + axes) for name, axes in _FACTORS.items())
    if file.options.axes or any(left.size(x) != right.size(x) for x in (*PAIR, "path", "rank")):
        raise InvalidInputError(
            f"left is {left.array.shape} and right is {right.array.shape}, but their axes "
            f"must be {pair + _FACTORS['left']} and {pair + _FACTORS['right']}; axes is not used."
        )
    if file.options.domain == "frequency":
        raise InvalidInputError("domain is frequency, but left and right are factors of paths.")
    for side in left, right:
        file.note(side)
        size = 8 * math.prod(map(side.size, _FACTORS[side.name]))
        workspace.limits.check("max_link_bytes", size, f"The size of a link's {side.name}")
    return [left, right], Shape(*map(left.size, PAIR + CHANNEL))._replace(tx=right.size("tx"))


def _factor(file: Inventory, name: str, axes: Axes) -> NamedArray:
    """It has these axes, in this order unless its dimensions name another."""
    value = file.unread.pop(name)
    return with_axes(name, value, named_axes(value, axes) or axes, file.matlab)


def factor_readers(sides: list[NamedArray], workspace: Workspace) -> dict[str, LinkReader]:
    """They read `left` as (path, rx, rank, 1) and `right` as (path, rank, tx, 1)."""
    return {side.name: side.links(_FACTORS[side.name], {}, workspace) for side in sides}


def product(left: Array, right: Array) -> Array:
    """(..., path, rx, rank, 1) times (..., path, rank, tx, 1), as (..., rx, tx, path, 1)."""
    with np.errstate(invalid="ignore", over="ignore"):
        slices = left[..., 0].astype(np.complex128) @ right[..., 0]  # (..., path, rx, tx)
    return np.moveaxis(slices, -3, -1)[..., None]


def multiplied(left: LinkReader, right: LinkReader) -> LinkReader:
    """Readers of path factors as one of their `product`."""
    return lambda *where: product(left(*where), right(*where))


def check_linear(name: str, links: Iterable[Array]) -> None:
    """Refuse gains in decibels. This reads only up to the first links that show they are not."""
    named = name.endswith(("dB", "dBm")) or name.lower().endswith(("_db", "_dbm"))
    count, lowest = 0, 0.0
    for link in links:
        if link.dtype.kind == "c" or (not named and (link > 0).any()):
            return
        negative = link[(link < 0) & np.isfinite(link)]
        count, lowest = count + negative.size, min(lowest, float(negative.min(initial=0)))
    if count >= _DECIBEL_COUNT and lowest <= _DECIBEL_DEPTH:
        raise InvalidInputError(
            f"{name} is real and {'' if named else 'all '}negative, down to {lowest:.3g}, so it "
            "holds decibels. Save complex amplitudes: 10^(dB / 20) exp(j phase)."
        )


def check_not_all_nan(name: str, links: Iterable[Array]) -> None:
    """With no delays to say that paths are absent, nothing but NaN is a failed simulation."""
    if all(link.size and np.isnan(link).all() for link in links):
        raise InvalidInputError(f"{name} holds NaN and nothing else.")
