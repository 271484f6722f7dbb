"""Arrays from outside, checked and turned into a link."""

from dataclasses import replace

import numpy as np

from csistore.channel.factorise import balanced, smallest_form
from csistore.channel.forms import Dense, Form
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.samples import series
from csistore.channel.samples.compact import compact
from csistore.channel.samples.sampling import Sampling
from csistore.errors import InvalidInputError

# A link's largest value must be in this range for complex64 to hold it, and sums of it, in full.
PEAK_RANGE = 1e-33, 1e24


def make_link(
    channel: Array | None = None,
    left: Array | None = None,
    right: Array | None = None,
    delays: Array | None = None,
    dopplers: Array | None = None,
) -> Link:
    """A link from its tensor (rx, tx, path), or from (path, rx, rank) and (path, rank, tx).

    Empty paths are dropped, and the rest is kept in whichever exact form is smaller.
    """
    if channel is not None and left is None and right is None:
        form, kept, paths = _dense(channel)
    elif channel is None and left is not None and right is not None:
        form, kept, paths = _factored(left, right)
    else:
        raise InvalidInputError("A link needs either its channel, or both left and right.")
    timing = (
        _timing(name, values, paths, kept)
        for name, values in (("delays", delays), ("dopplers", dopplers))
    )
    return Link(smallest_form(form), kept, *timing)


def make_sampled_link(
    sampling: Sampling, channel: Array, delays: Array | None = None, dopplers: Array | None = None
) -> Link:
    """A link from (rx, tx, path or frequency), with snapshots as a last axis in a series.

    Those must lie within one segment. `delays` and `dopplers` are (path,) or (path, snapshot).
    """
    third = "frequency" if sampling.is_response else "path"
    check_axes("channel", channel, "rx", "tx", third, *["snapshot"] * sampling.is_series)
    _check_peak("channel", _peak("channel", channel))
    grid = (channel if sampling.is_series else channel[..., None]).transpose(2, 3, 0, 1)
    filled, (samples, snapshots, rx, tx) = series.filled(grid), grid.shape
    if sampling.frequencies is not None:
        if samples != len(sampling.frequencies):
            raise InvalidInputError(
                f"channel has {samples} frequencies, but {len(sampling.frequencies)} are needed."
            )
        if delays is not None or dopplers is not None:
            raise InvalidInputError("A frequency response has no delays or dopplers.")
    empty = series.silent_series(rx, tx, snapshots) if sampling.is_series else Link.silent(rx, tx)
    if not filled.any():
        return empty
    kept = np.flatnonzero(filled.any(1) | sampling.is_response)
    like = replace(
        empty,
        paths=kept,
        delays=_series_timing("delays", delays, filled, kept),
        dopplers=_series_timing("dopplers", dopplers, filled, kept),
    )
    return compact(like, np.ascontiguousarray(grid[kept], np.complex64), sampling.is_response)


def _dense(channel: Array) -> tuple[Form, Array, int]:
    """The paths that are not empty, their numbers, and how many paths there are in all."""
    check_axes("channel", channel, "rx", "tx", "path")
    _check_peak("channel", _peak("channel", channel))
    rx, tx, paths = channel.shape
    kept = np.flatnonzero(channel.any(axis=(0, 1)))
    slices = np.empty((len(kept), rx, tx), np.complex64)
    for row in range(rx):  # transposes within the cache, and with no second copy of a large link
        slices[:, row] = channel[row].T[kept]
    return Dense(slices), kept, paths


def _factored(left: Array, right: Array) -> tuple[Form, Array, int]:
    check_axes("left", left, "path", "rx", "rank")
    check_axes("right", right, "path", "rank", "tx")
    if (len(left), left.shape[2]) != right.shape[:2]:
        raise InvalidInputError(
            f"left is {left.shape} and right is {right.shape}, but as (path, rx, rank) and "
            "(path, rank, tx) they must agree on paths and rank."
        )
    for name, side in ("left", left), ("right", right):
        if _peak(name, side) > 1e100:
            raise InvalidInputError(f"{name} holds a value past 1e100.")
    peaks = np.abs(left).max(1).astype(float) * np.abs(right).max(2)  # (path, rank)
    _check_peak("left @ right", peaks.max(initial=0))
    kept = np.flatnonzero(peaks.any(1))
    return balanced(left[kept].mT, right[kept]), kept, len(left)


def check_axes(name: str, values: Array, *axes: str) -> None:
    if values.ndim != len(axes):
        raise InvalidInputError(
            f"{name} must have the axes ({', '.join(axes)}), but has the shape {values.shape}."
        )


def _peak(name: str, values: Array) -> float:
    """The largest real or imaginary part of finite numbers."""
    if values.dtype.kind not in "iufc":
        raise InvalidInputError(f"{name} must hold numbers, but has the dtype {values.dtype}.")
    parts = values.ravel("K").view(values.real.dtype)
    ends = np.array([parts.min(initial=0), parts.max(initial=0)], float)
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


def _series_timing(name: str, values: Array | None, filled: Array, kept: Array) -> Array | None:
    """As (snapshot or 1, kept path). `filled` says which (path, snapshot) are not empty."""
    if values is None:
        return None
    if values.shape != filled.shape:
        return np.array(_timing(name, values, len(filled), kept), ndmin=2)
    table = np.full(filled.shape, np.nan)
    for snapshot, present in enumerate(map(np.flatnonzero, filled.T)):
        table[present, snapshot] = _timing(name, values[:, snapshot], len(filled), present)
    return series.fewest_rows(table[kept].T)
