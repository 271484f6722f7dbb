"""NaN in place of the paths that a link does not have."""

from collections.abc import Iterable

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError


def without_padding(values: Array, path_axis: int, delays: Array | None) -> Array:
    """Zeros for each path that is NaN throughout, if it has no delay or ends the link.

    Any other NaN is a fault in the data, and stays to be refused.
    """
    if values.dtype.kind not in "fc" or not values.size:
        return values
    by_path = np.moveaxis(values, path_axis, 0)
    if not np.isnan(by_path[:, 0, 0]).any():
        return values
    absent = np.asarray(np.isnan(by_path).all((1, 2)))
    last = np.logical_and.accumulate(absent[::-1])[::-1]
    padding = last if delays is None else (absent & np.isnan(delays)) | (last & (delays == 0))
    return np.moveaxis(np.where(padding[:, None, None], 0, by_path), 0, path_axis)


def check_not_all_nan(name: str, links: Iterable[Array]) -> None:
    """With no delays to say that paths are absent, nothing but NaN is a failed simulation."""
    if all(link.size and np.isnan(link).all() for link in links):
        raise InvalidInputError(f"{name} holds NaN and nothing else.")
