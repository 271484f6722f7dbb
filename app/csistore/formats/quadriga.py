"""The numbered channel objects that QuaDRiGa's `mat_save` and quadriga-lib's HDF5 files hold."""

import math
import re
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.axes import CHANNEL, choose
from csistore.formats.lazy import Lazy, Slab, loaded
from csistore.limits import Limits

_LIB_FIELD = re.compile(r"channel_(\d{1,9})\.(?:Snap_(\d{1,9})\.)?(coeff|delay)")
_MAT_FIELD = re.compile(r"channel_(\d{1,9})_()(Coeffs|Delays)")
_FIELDS = {"coeff": "coeff", "Coeffs": "coeff", "delay": "delay", "Delays": "delay"}
_DEFAULT_SLOTS = 65536, 1, 1, 1  # quadriga-lib's layout when none was asked for


def is_quadriga(variables: dict[str, Any]) -> bool:
    return "ChannelDims" in variables and "Order" in variables


def as_struct_array(
    variables: dict[str, Any], matlab: bool, batch: int | None, snapshot: int | None, limits: Limits
) -> tuple[dict[str, Any], bool]:
    """The cells `channel.coeff` and `channel.delay`, and whether `snapshot` was used up.

    Without `snapshot`, the cells have all snapshots as their last axis.
    The slots beyond the first two dimensions, often carriers, are chosen by `batch`.
    """
    numbers = _slots(variables, limits)
    numbers = numbers[..., choose("The file", "batch", numbers.shape[2], batch)]
    found = {
        (int(match[1]), int(match[2] or 0), _FIELDS[match[3]]): value
        for name, value in variables.items()
        if (match := (_MAT_FIELD if matlab else _LIB_FIELD).fullmatch(name))
        and isinstance(value, Lazy)
    }
    snapshots = 1 + max((key[1] for key in found), default=0)
    if series := snapshots > 1 and snapshot is None:
        limits.check_samples(0, snapshots)
        wanted = range(snapshots)
    else:
        first = 0 if matlab else choose("The file", "snapshot", snapshots, snapshot)
        wanted = range(first, first + 1)
    present = {key[0] for key in found}
    for number in (n for n in numbers.flat if n in present and snapshots > 1):
        if lacking := [at for at in wanted if (number, at, "coeff") not in found]:
            raise InvalidInputError(
                f"Channel {number} of the file has no snapshot {lacking[0]}. Choose one that all "
                "have with the parameter snapshot."
            )

    def cell(number: int, field: str) -> Array | Lazy:
        arrays = [found.get((number, at, field)) for at in wanted]
        if arrays[0] is None:
            return np.zeros((0, 0))
        # quadriga-lib writes column-major arrays to HDF5, where their axes appear reversed.
        if series:
            return _stacked(f"{field} of channel {number}", arrays, limits).transposed()
        return arrays[0] if matlab else arrays[0].transposed()

    def cells(field: str) -> Array:
        return np.fromiter((cell(n, field) for n in numbers.flat), object).reshape(numbers.shape)

    fields = {key[2] for key in found}
    return {f"channel.{field}": cells(field) for field in fields}, not matlab


def _stacked(name: str, snapshots: list[Lazy | None], limits: Limits) -> Lazy:
    """Arrays of (path, tx, rx) as one of (snapshot, path, tx, rx), padded with empty paths."""
    arrays = [x for x in snapshots if x is not None and x.ndim == len(CHANNEL)]
    if len(arrays) < len(snapshots) or len({x.shape[1:] for x in arrays}) > 1:
        raise InvalidInputError(
            f"{name} is not (rx, tx, path) with the same antennas in every snapshot. Choose one "
            "with the parameter snapshot."
        )
    shape = max(x.shape for x in arrays)
    limits.check("max_link_bytes", 8 * math.prod(shape), f"The size of {name} in bytes")
    dtype = np.result_type(*{x.dtype for x in arrays})

    def read(slab: Slab) -> Array:
        block = np.zeros((len(wanted := arrays[slab[0]]), *shape), dtype)
        for row, array in zip(block, wanted, strict=True):
            row[: array.shape[0]] = array.load()
        return block[:, *slab[1:]]

    return Lazy((len(arrays), *shape), dtype, read)


def _slots(variables: dict[str, Any], limits: Limits) -> Array:
    """The number of the channel in each slot, or 0, as (first, second, other dimensions)."""
    dims, order = (variables[name] for name in ("ChannelDims", "Order"))
    if all(
        isinstance(x, Lazy) and x.dtype.kind in "iuf" and x.size < 1 << 24 for x in (dims, order)
    ):
        sizes, order = loaded(dims).ravel(), loaded(order).ravel()
        if len(sizes) == 4 and ((sizes >= 1) & (sizes <= len(order))).all():
            shape = tuple(map(int, sizes))
            if shape == _DEFAULT_SLOTS:
                shape = (int(np.flatnonzero(order).max(initial=0)) + 1, 1, 1, 1)
            limits.check("max_links", shape[0] * shape[1], "The number of links")
            if math.prod(shape) <= len(order):
                return np.asarray(order[: math.prod(shape)].reshape(*shape[:2], -1, order="F"))
    raise InvalidInputError("ChannelDims and Order do not describe a layout of QuaDRiGa channels.")
