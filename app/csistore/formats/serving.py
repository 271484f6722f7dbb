"""A file's `serving`, which MATLAB may count from 0 or from 1."""

from typing import Any

import numpy as np

from csistore.channel import Shape
from csistore.channel.linalg import Array
from csistore.channel.network import serving_map
from csistore.errors import InvalidInputError
from csistore.formats.lazy import loaded


def read_serving(values: Any, shape: Shape, base: int | None, matlab: bool) -> tuple[Array, int]:
    """Each user's station, counted from 0, and what the file counts from."""
    if isinstance(values, str) or values.dtype.kind not in "iuf" or values.size != shape.users:
        raise InvalidInputError(
            f"serving must hold one station for each of the {shape.users} users."
        )
    values = np.squeeze(loaded(values)).astype(np.float64)
    if base is None and matlab:
        if (values.min() == 0) == (values.max() == shape.stations):
            raise InvalidInputError(
                f"serving runs from {values.min():g} to {values.max():g}, which does not tell "
                f"whether the {shape.stations} stations count from 0 or from 1. Say so with "
                "the parameter index_base."
            )
        base = int(values.min() != 0)
    return serving_map(values - (base or 0), shape), base or 0
