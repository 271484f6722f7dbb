"""Arrays from outside, checked and turned into links.

network = from_arrays(channels=h, delays=tau)    # h is (user, station, rx, tx, path)
"""

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.forms import Dense
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import MemoryNetwork, Shape
from csistore.errors import InvalidInputError

# A link's largest value must be in this range for complex64 to hold it, and sums of it, in full.
PEAK_RANGE = 1e-33, 1e24


def make_link(channel: Array, delays: Array | None = None, dopplers: Array | None = None) -> Link:
    """A link from its tensor (rx, tx, path). Empty paths are dropped."""
    _check_axes("channel", channel, "rx", "tx", "path")
    _check_peak("channel", _peak("channel", channel))
    slices = np.ascontiguousarray(channel.transpose(2, 0, 1), np.complex64)
    kept = np.flatnonzero(slices.any(axis=(1, 2)))
    core = Dense(slices if len(kept) == len(slices) else slices[kept])
    timing = (
        _timing(name, values, len(slices), kept)
        for name, values in (("delays", delays), ("dopplers", dopplers))
    )
    return Link(core, kept, *timing)


def from_arrays(
    channels: Array,
    *,
    delays: Array | None = None,
    dopplers: Array | None = None,
    serving: ArrayLike | None = None,
) -> MemoryNetwork:
    """A network in memory. Each array has the axes (user, station) before those of a link."""
    _check_axes("channels", channels, "user", "station", "rx", "tx", "path")
    shape = Shape(*channels.shape)
    links = {
        (user, station): make_link(
            channels[user, station],
            *(None if x is None else x[user, station] for x in (delays, dopplers)),
        )
        for user, station in np.ndindex(shape[:2])
    }
    return MemoryNetwork(shape, links, serving)


def _check_axes(name: str, values: Array, *axes: str) -> None:
    if values.ndim != len(axes):
        raise InvalidInputError(
            f"{name} must have the axes ({', '.join(axes)}), but has the shape {values.shape}."
        )


def _peak(name: str, values: Array) -> float:
    """The largest real or imaginary part of finite numbers."""
    if values.dtype.kind not in "iufc":
        raise InvalidInputError(f"{name} must hold numbers, but has the dtype {values.dtype}.")
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    ends = np.array([end(initial=0) for part in parts for end in (part.min, part.max)], float)
    if not np.isfinite(ends).all():
        index = tuple(np.argwhere(~np.isfinite(values))[0].tolist())
        raise InvalidInputError(f"{name} holds NaN or infinity, first at index {index}.")
    return float(np.abs(ends).max())


def _check_peak(name: str, peak: float) -> None:
    low, high = PEAK_RANGE
    if peak and not low <= peak <= high:
        raise InvalidInputError(
            f"The largest value of {name} is {peak:.3g}, outside the range {low} to {high} that "
            "single precision holds well. Scale the channels by s, and the noise power by s^2."
        )


def _timing(name: str, values: Array | None, paths: int, kept: Array) -> Array | None:
    """The delays or Dopplers of the kept paths. Those of empty paths may be any padding."""
    if values is None:
        return None if len(kept) else np.zeros(0)
    if values.shape != (paths,) or values.dtype.kind not in "iuf":
        raise InvalidInputError(
            f"{name} must hold one real number for each of the {paths} paths, but has the shape "
            f"{values.shape} and the dtype {values.dtype}."
        )
    used = values[kept].astype(np.float64)
    if not (sound := np.abs(used) < 1e100).all():
        raise InvalidInputError(
            f"{name} holds NaN, infinity or a value past 1e100 for path {kept[~sound][0]}, "
            "which is not empty."
        )
    return used
