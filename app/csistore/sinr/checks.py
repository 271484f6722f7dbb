"""The fields of a slot, checked one by one. Each refusal names the field and what is wanted."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.instants import Grid
from csistore.channel.linalg import Array
from csistore.channel.network import Shape, indices
from csistore.errors import InvalidInputError
from csistore.sinr.schedule import POWER_RANGE, check_streams

LARGEST_WEIGHT = 1e9  # of a codebook or a path coefficient; keeps sums within complex64

_GRID_AXES = "time", "frequency", "user", "stream"


def choice(name: str, value: str, choices: Sequence[str]) -> None:
    """Refuse a `value` of the field `name` that is not among the `choices`."""
    if value not in choices:
        raise InvalidInputError(f"{name} is {value!r}, but must be one of {', '.join(choices)}.")


def precoding(
    precoder: str,
    uplink: bool,
    regularization: float | None,
    codebook: ArrayLike | None,
    codebook_index: ArrayLike | None,
) -> None:
    """Refuse a precoder that does not go with the direction, or with the other fields."""
    if uplink and precoder not in ("svd", "codebook"):
        raise InvalidInputError(f"precoder is {precoder!r}, but the uplink has svd and codebook.")
    if precoder == "codebook" and codebook is None:
        raise InvalidInputError(
            "precoder 'codebook' needs codebook, as (entry, transmit antenna, stream)."
        )
    if precoder != "codebook" and not (codebook is None and codebook_index is None):
        raise InvalidInputError(
            f"codebook and codebook_index need precoder 'codebook', not {precoder!r}."
        )
    if regularization is not None and not precoder.startswith("rzf"):
        raise InvalidInputError(
            f"regularization needs precoder 'rzf' or 'rzf_antennas', not {precoder!r}."
        )
    if regularization is not None and not 0 <= regularization < np.inf:
        raise InvalidInputError(f"regularization must be 0 or more, but is {regularization}.")


def stream_count(
    shape: Shape, streams: int | None, stream_power: ArrayLike, codebook: ArrayLike | None
) -> int:
    """`streams`, or else as many as the powers or the codebook have."""
    if streams is None:
        powers = np.shape(stream_power)[3:4]
        beams = () if codebook is None else np.shape(codebook)[2:3]
        streams = next((count for count in (*powers, *beams) if count > 1), 1)
    check_streams(streams, shape.rx, shape.tx, "antennas")
    return streams


def power(values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """The watts of each stream, from a number or (time, frequency, user, stream).

    The result is (instant, user, stream).
    """
    watts = _real("stream_power", values)
    _check_watts("stream_power", watts[watts != 0], "0 or ")
    return _repeated("stream_power", watts, shape)


def noise(values: ArrayLike, count: int, receivers: str) -> Array:
    """The noise power in watts of each of `count` receivers, which errors call `receivers`."""
    watts = one_or_each("noise_power", values, count, receivers)
    _check_watts("noise_power", watts)
    return watts


def watts_of_each(name: str, values: ArrayLike, count: int, nouns: str) -> Array:
    """A transmit power, which may be 0, for each of `count` `nouns`: (count,)."""
    watts = one_or_each(name, values, count, nouns)
    _check_watts(name, watts[watts != 0], "0 or ")
    return watts


def codebook(values: ArrayLike, antennas: int, streams: int) -> Array:
    """As (entry, antenna, stream). It may have no entries, for a slot that has no users."""
    book = np.asarray(values)
    if book.shape[:1] == (0,):
        book = book.reshape(0, antennas, streams)
    if book.shape[1:] != (antennas, streams):
        raise InvalidInputError(
            f"codebook has the shape {book.shape}, but must be (entry, transmit antenna, stream) "
            f"with the last two {antennas, streams}."
        )
    return weights("codebook", book)


def weights(name: str, values: Array) -> Array:
    """Complex numbers of a moderate size, as complex64."""
    if values.dtype.kind not in "iufc":
        raise InvalidInputError(f"{name} must hold numbers, but has the dtype {values.dtype}.")
    if not all((np.abs(part) <= LARGEST_WEIGHT).all() for part in (values.real, values.imag)):
        raise InvalidInputError(f"{name} holds NaN, infinity or a value past {LARGEST_WEIGHT:g}.")
    return values.astype(np.complex64, copy=False)


def codebook_index(values: ArrayLike | None, shape: tuple[int, ...], entries: int) -> Array:
    """Each user's entry in the codebook, as (instant, user). `shape` is (time, frequency, user)."""
    if shape[2] and not entries:
        raise InvalidInputError("codebook is empty, but the scheduled users need an entry.")
    if values is None and entries > 1 and shape[2]:
        raise InvalidInputError(
            f"A codebook of {entries} entries needs codebook_index, as (time, frequency, user) "
            f"= {shape}."
        )
    index = _real("codebook_index", 0 if values is None else values)
    if shape[2]:
        indices(index.ravel(), entries, "codebook_index", "codebook's position")
    else:
        index = np.zeros_like(index)  # no user takes any
    return _repeated("codebook_index", index.astype(np.int64), shape)


def csi(grid: Grid, times: ArrayLike | None, frequencies: ArrayLike | None) -> Grid | None:
    """Where the precoders' channels were measured; None if that is the grid itself."""
    if times is not None and grid.gains is not None:
        raise InvalidInputError("csi_times needs times, and cannot go with coefficients.")
    given = {"times": times, "frequencies": frequencies}
    moved = {}
    for (axis, values), count in zip(given.items(), grid.shape, strict=True):
        if values is not None:
            moved[axis] = one_or_each(f"csi_{axis}", values, count, axis)
            if not np.isfinite(moved[axis]).all():
                raise InvalidInputError(f"csi_{axis} holds NaN or infinity.")
    if all(np.array_equal(values, getattr(grid, axis)) for axis, values in moved.items()):
        return None
    return replace(
        grid,
        times=moved.get("times", grid.times),
        frequencies=moved.get("frequencies", grid.frequencies),
    )


def eesm_beta(values: ArrayLike, count: int, nouns: str = "users") -> Array:
    """EESM's beta of each user, or of whatever errors call `nouns`, as (count,)."""
    beta = one_or_each("eesm_beta", values, count, nouns)
    if not ((beta > 0) & np.isfinite(beta)).all():
        raise InvalidInputError("eesm_beta must be positive and finite.")
    return beta


def _real(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise InvalidInputError(f"{name} must hold real numbers, but has the dtype {array.dtype}.")
    return array.astype(np.float64, copy=False)


def one_or_each(name: str, values: ArrayLike, count: int, nouns: str) -> Array:
    """A number, a row or a column, as (count,)."""
    array = _real(name, values)
    if array.squeeze().shape not in ((), (count,)):
        each = "" if count == 1 else f", or one for each of the {count} {nouns}"
        raise InvalidInputError(
            f"{name} has the shape {array.shape}, but must be one number{each}: ({count},)."
        )
    return np.broadcast_to(array.ravel(), count)


def _repeated(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast to (time, frequency, ...), and then with those two axes as one."""
    if values.size == math.prod(shape) == 0:  # JSON cannot spell the axes after an empty one
        values = values.reshape(shape)
    elif values.size == 1:
        values = values.reshape([1] * len(shape))
    if values.ndim != len(shape) or any(
        size not in (1, wanted) for size, wanted in zip(values.shape, shape, strict=True)
    ):
        raise InvalidInputError(
            f"{name} has the shape {values.shape}, but must be one number, or "
            f"({', '.join(_GRID_AXES[: len(shape)])}) = {shape}, in which any axis may be 1."
        )
    return np.broadcast_to(values, shape).reshape(shape[0] * shape[1], *shape[2:])


def _check_watts(name: str, watts: Array, also: str = "") -> None:
    low, high = POWER_RANGE
    if (wrong := watts[~((watts >= low) & (watts <= high))]).size:
        hint = f" For a level in dBm, use {name}_dbm." if wrong[0] < 0 else ""
        raise InvalidInputError(
            f"{name} must be finite and {also}positive, from {low} to {high} W, but holds "
            f"{wrong[0]:g}.{hint}"
        )
