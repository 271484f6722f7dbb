"""Arrays from outside, checked and turned into a link, or into a block of many."""

from dataclasses import replace

import numpy as np

from csistore.channel.blocks import DTYPES, LinkBlock, LinkSizes
from csistore.channel.factorise import balanced, in_smallest_forms, smallest_form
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
    if not filled.any():
        return (
            series.silent_series(rx, tx, snapshots) if sampling.is_series else Link.silent(rx, tx)
        )
    timing = {}
    for name, values in ("delays", delays), ("dopplers", dopplers):
        if values is not None:
            _check_series_timing(name, values, filled)
            timing[name] = values[None]
    return _sampled_block(sampling, 0, np.zeros(1, int), grid[None], filled[None], timing).link(0)


def make_block(
    station: int,
    users: Array,
    channel: Array | None = None,
    left: Array | None = None,
    right: Array | None = None,
    **timing: Array,
) -> LinkBlock:
    """`make_link` for many small links of a station at once. Silent ones are left out.

    A fault is reported as `make_link` does for the first link that has one.

    Args:
        users: (link,), ascending.
        channel: (link, rx, tx, path), or else
        left: (link, path, rx, rank) and
        right: (link, path, rank, tx).
        timing: `delays` in seconds and `dopplers` in hertz, each (link, path).
    """
    if channel is not None:
        arrays, slices = {"channel": channel}, _floats(channel.transpose(0, 3, 1, 2))
        peaks, is_suspect = _slice_peaks(slices), np.zeros(len(users), bool)
    elif left is not None and right is not None:
        arrays = {"left": left, "right": right}
        with np.errstate(invalid="ignore", over="ignore"):
            sides = np.abs(left).max(2).astype(float), np.abs(right).max(3).astype(float)
            peaks = (sides[0] * sides[1]).max(2, initial=0)
        is_suspect = ~(np.maximum(*sides).max((1, 2), initial=0) <= 1e100)
    else:
        raise InvalidInputError("A link needs either its channel, or both left and right.")
    is_suspect |= _are_faulty(peaks[..., None], timing)
    for position in np.flatnonzero(is_suspect).tolist():
        make_link(**{name: values[position] for name, values in (arrays | timing).items()})

    is_listed = peaks > 0  # (link, path)
    form: Form
    if channel is not None:
        form = Dense(np.asarray(slices[is_listed], np.complex64))
    else:
        form = balanced(arrays["left"][is_listed].mT, arrays["right"][is_listed])
    block = _without_slices(station, users, is_listed, is_listed[..., None], form.shape[1:], timing)
    block = replace(block, sizes=block.sizes._replace(slices=block.sizes.paths))
    return in_smallest_forms(block, form)


def make_sampled_block(
    sampling: Sampling, station: int, users: Array, channel: Array, **timing: Array
) -> LinkBlock:
    """`make_sampled_link` for many small links of a station at once, as `make_block` is.

    Args:
        users: (link,), ascending.
        channel: (link, rx, tx, path or frequency), and then snapshots in a series.
        timing: `delays` and `dopplers`, each (link, path) or (link, path, snapshot).
    """
    by_snapshot = channel if sampling.is_series else channel[..., None]
    grids = _floats(by_snapshot.transpose(0, 3, 4, 1, 2))
    peaks = _slice_peaks(grids)
    is_suspect = _are_faulty(peaks, timing)
    if sampling.frequencies is not None:
        is_suspect |= bool(timing) or grids.shape[1] != len(sampling.frequencies)
    for position in np.flatnonzero(is_suspect).tolist():
        own = {name: values[position] for name, values in timing.items()}
        make_sampled_link(sampling, channel[position], **own)
    return _sampled_block(sampling, station, users, grids, peaks > 0, timing)


def _sampled_block(
    sampling: Sampling,
    station: int,
    users: Array,
    grids: Array,
    is_filled: Array,
    timing: dict[str, Array],
) -> LinkBlock:
    """From sound `grids` (link, path or frequency, snapshot, rx, tx), and which are not empty."""
    is_listed = np.asarray(is_filled.any(2))
    if sampling.is_response:  # it lists all of its frequencies, unless it is silent
        is_listed = np.broadcast_to(is_listed.any(1, keepdims=True), is_listed.shape)
    like = _without_slices(station, users, is_listed, is_filled, grids.shape[3:], timing)
    if not len(like):
        return like
    snapshots = np.full(len(like), grids.shape[2] * sampling.is_series)
    like = replace(like, sizes=like.sizes._replace(snapshots=snapshots))
    return compact(like, np.ascontiguousarray(grids[is_listed], np.complex64), sampling.is_response)


def _without_slices(
    station: int,
    users: Array,
    is_listed: Array,
    is_filled: Array,
    antennas: tuple[int, ...],
    timing: dict[str, Array],
) -> LinkBlock:
    """The links that list any path, with those paths and their timing.

    Args:
        is_listed: (link, path)
        is_filled: (link, path, snapshot): which slices are not empty.
        antennas: (rx, tx)
        timing: Each is (link, path), or (link, path, snapshot). Of the latter, a link keeps one
            row if that serves all its snapshots, and otherwise has 0 where a slice is empty.
    """
    is_link = np.asarray(is_listed.any(1))
    zeros = np.zeros(is_link.sum(), np.int64)
    sizes = dict.fromkeys(LinkSizes._fields, zeros)
    sizes |= {"paths": is_listed.sum(1)[is_link], "rx": zeros + antennas[0]}
    sizes["tx"] = zeros + antennas[1]
    arrays: dict[str, Array] = {name: np.zeros(0, dtype) for name, dtype in DTYPES.items()}
    arrays["paths"] = np.nonzero(is_listed)[1].copy()
    for name, values in timing.items():
        rows = np.ones(len(users), np.int64)
        if values.ndim == 2:
            arrays[name] = values[is_listed].astype(np.float64)
        else:
            table = np.where(is_filled, values.astype(np.float64), np.nan).mT
            common = np.fmax.reduce(table, 1, keepdims=True)  # (link, 1, path)
            is_constant = (np.isnan(table) | (table == common)).all((1, 2), keepdims=True)
            rows[~is_constant.ravel()] = snapshots = table.shape[1]
            is_kept = is_listed[:, None] & (np.arange(snapshots) < rows[:, None])[..., None]
            arrays[name] = np.nan_to_num(np.where(is_constant, common, table)[is_kept])
        sizes[f"{name.removesuffix('s')}_rows"] = rows[is_link]
    return LinkBlock(station, np.asarray(users, np.int64)[is_link], LinkSizes(**sizes), arrays)


def _floats(values: Array) -> Array:
    """The same numbers in C order, as real or complex floats."""
    return np.ascontiguousarray(values, np.result_type(values, np.float32))


def _slice_peaks(slices: Array) -> Array:
    """The largest real or imaginary part of each slice, or NaN: (..., rx, tx) -> (...)."""
    *others, rx, tx = slices.shape
    return np.asarray(np.abs(slices.reshape(*others, rx * tx).view(slices.real.dtype)).max(-1))


def _are_faulty(peaks: Array, timing: dict[str, Array]) -> Array:
    """Whether each link is to be refused, by its slices' `peaks` (link, path, snapshot)."""
    (low, high), largest = PEAK_RANGE, peaks.max((1, 2), initial=0).astype(float)
    is_faulty = ~((largest == 0) | ((largest >= low) & (largest <= high)))
    for values in timing.values():
        is_sound = np.abs(np.atleast_3d(values).astype(np.float64)) < 1e100
        is_faulty |= ((peaks > 0) & ~is_sound).any((1, 2))
    return np.asarray(is_faulty)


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
    """Refuse an array that does not have as many axes as these."""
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


def _check_series_timing(name: str, values: Array, filled: Array) -> None:
    """Refuse faulty delays or Dopplers. `filled` says which (path, snapshot) are not empty."""
    if values.shape != filled.shape:
        _timing(name, values, len(filled), np.flatnonzero(filled.any(1)))
        return
    for snapshot, present in enumerate(map(np.flatnonzero, filled.T)):
        _timing(name, values[:, snapshot], len(filled), present)
