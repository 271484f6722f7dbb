"""Paths as a frequency response, with each antenna pair's own delays."""

import math
from typing import Any

import numpy as np

from csistore.channel.instants import phasors
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError


def response(gains: Array, delays: Array, frequencies: Array) -> Array:
    """H(f) = sum over paths of gain exp(-2 pi j f delay), as (..., rx, tx, frequency, snapshot).

    Args:
        gains: (..., rx, tx, path, snapshot), where the first axes count links.
        delays: Likewise, in seconds and NaN where there is no path, but with length 1 along the
            antennas or snapshots over which they are shared.
        frequencies: (frequency,) in hertz.
    """
    _check(gains, delays)
    gains, delays = gains.mT, np.nan_to_num(delays).mT  # (..., rx, tx, snapshot, path)
    links, paths = gains.shape[:-4], gains.shape[-1]
    result = np.empty((*gains.shape[:-1], len(frequencies)), np.result_type(gains, np.complex64))
    for index in np.ndindex(delays.shape[-4:-1]):
        spans = [
            slice(None) if size == 1 else slice(i, i + 1)
            for i, size in zip(index, delays.shape[-4:-1], strict=True)
        ]
        sharing: tuple[Any, ...] = (..., *spans, slice(None))
        terms = phasors(-delays[..., *index, :, None] * frequencies)  # (..., path, frequency)
        own = gains[sharing]
        rows = np.ascontiguousarray(own).reshape(*links, math.prod(own.shape[-4:-1]), paths)
        result[sharing] = (rows @ terms).reshape(*own.shape[:-1], len(frequencies))
    return result.mT


def _check(gains: Array, delays: Array) -> None:
    if (faults := ~np.isfinite(gains)).any():
        raise InvalidInputError(
            f"channel holds NaN or infinity in path {np.argwhere(faults)[0, -2]}."
        )
    if (faults := np.isnan(delays) & (gains != 0)).any():
        raise InvalidInputError(
            f"delays has no value for path {np.argwhere(faults)[0, -2]}, which is not empty."
        )
