"""Paths as a frequency response, with each antenna pair's own delays."""

import numpy as np

from csistore.channel.instants import phasors
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError


def response(gains: Array, delays: Array, frequencies: Array) -> Array:
    """H(f) = sum over paths of gain exp(-2 pi j f delay), as (rx, tx, frequency, snapshot).

    `gains` is (rx, tx, path, snapshot). So is `delays`, in seconds and NaN where there is no path,
    but with length 1 along the axes over which it is shared.
    """
    _check(gains, delays)
    gains = np.moveaxis(gains, 2, -1)  # (rx, tx, snapshot, path)
    delays = np.moveaxis(np.nan_to_num(delays), 2, -1)
    result = np.empty((*gains.shape[:3], len(frequencies)), np.result_type(gains, np.complex64))
    for index in np.ndindex(delays.shape[:3]):
        sharing = tuple(
            slice(None) if size == 1 else slice(i, i + 1)
            for i, size in zip(index, delays.shape, strict=False)
        )
        terms = phasors(-np.outer(delays[index], frequencies))  # (path, frequency)
        result[sharing] = np.tensordot(gains[sharing], terms, 1)
    return result.swapaxes(2, 3)


def _check(gains: Array, delays: Array) -> None:
    if (faults := ~np.isfinite(gains)).any():
        raise InvalidInputError(
            f"channel holds NaN or infinity in path {np.argwhere(faults)[0, 2]}."
        )
    if (faults := np.isnan(delays) & (gains != 0)).any():
        raise InvalidInputError(
            f"delays has no value for path {np.argwhere(faults)[0, 2]}, which is not empty."
        )
