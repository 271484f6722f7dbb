"""The numbered channel objects that QuaDRiGa's `mat_save` and quadriga-lib's HDF5 files hold."""

import math
import re
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.axes import choose
from csistore.formats.lazy import Lazy, loaded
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
    at = 0 if matlab else choose("The file", "snapshot", snapshots, snapshot)
    present = {key[0] for key in found}
    if lacking := [
        n for n in numbers.flat if n in present and (n, at, "coeff") not in found and snapshots > 1
    ]:
        raise InvalidInputError(f"Channel {lacking[0]} of the file has no snapshot {at}.")

    def cells(field: str) -> Array:
        arrays = (found.get((number, at, field), np.zeros((0, 0))) for number in numbers.flat)
        # quadriga-lib writes column-major arrays to HDF5, where their axes appear reversed.
        upright = (x.transposed() if isinstance(x, Lazy) and not matlab else x for x in arrays)
        return np.fromiter(upright, object).reshape(numbers.shape)

    fields = {key[2] for key in found}
    return {f"channel.{field}": cells(field) for field in fields}, not matlab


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
