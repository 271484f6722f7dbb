"""Complex numbers from amplitude and phase. A unit is stated, or plain from the values."""

import math
import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers.lazy import LazyArray, as_lazy, joined

_FULL_TURN = 2 * math.pi * 1.001  # with room for rounding to half precision
# So many phases that come this close to 1, and never pass it, look like fractions of a turn.
_MANY, _NEARLY_ONE = 32, 0.9

_Side = tuple[str, str, Iterable[Any]]  # a name, the word in it that marks it, and its arrays


def from_polar(amplitude: _Side, phase: _Side) -> Callable[[Array, Array], Array]:
    """A function for amplitude exp(j phase). The units are settled when it is first called."""

    @cache
    def units() -> tuple[bool, bool]:
        return _in_decibels(*amplitude), _in_degrees(*phase)

    def convert(size: Array, angle: Array) -> Array:
        (decibels, degrees), dtype = units(), np.result_type(size, angle, np.complex64)
        size, angle = size.astype(np.float64), angle.astype(np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            size = 10 ** (size / 20) if decibels else size
            angle = np.where(size == 0, 0, np.deg2rad(angle) if degrees else angle)
            return joined(size * np.cos(angle), size * np.sin(angle)).astype(dtype)

    return convert


def _in_decibels(name: str, word: str, values: Iterable[Any]) -> bool:
    arrays = _lazy(values)
    stated = {word.lower(), *(array.unit.lower() for array in arrays)}
    if "dbm" in stated:
        raise InvalidInputError(f"{name} is in dBm, which is no gain. Save it linear, or in dB.")
    if any("db" in unit or "decibel" in unit for unit in stated):
        return True
    if (least := _extremes(arrays)[0]) < 0:
        raise InvalidInputError(
            f"{name} goes down to {least:.4g}, but an amplitude is not negative. If it is in "
            f"decibels, name it {name.replace(word, word + '_dB', 1)}; or save one complex array."
        )
    return False


def _in_degrees(name: str, word: str, values: Iterable[Any]) -> bool:
    arrays = _lazy(values)
    stated = " ".join({word, *(array.unit for array in arrays)}).lower()
    if len(units := set(re.findall("deg|rad", stated.replace("°", "deg")))) == 1:
        return "deg" in units
    least, most = _extremes(arrays)
    reach, count = max(-least, most), sum(array.size for array in arrays)
    whole = reach > 0 and all(array.dtype.kind in "iu" for array in arrays)
    if units or whole or reach > _FULL_TURN or (count >= _MANY and _NEARLY_ONE < reach <= 1):
        degrees, radians = (name.replace(word, f"{word}_{unit}", 1) for unit in ("deg", "rad"))
        raise InvalidInputError(
            f"{name} runs from {least:.4g} to {most:.4g}, which does not tell its unit. Name it "
            f"{degrees} for degrees or {radians} for radians, or save one complex array."
        )
    return False


def _lazy(values: Iterable[Any]) -> list[LazyArray]:
    arrays = (as_lazy(x) for x in values if not isinstance(x, str))
    return [array for array in arrays if array.dtype.kind in "iuf" and array.size]


def _extremes(arrays: list[LazyArray]) -> tuple[float, float]:
    """The least and the greatest value. NaN, which pads, does not count."""
    least, most = math.inf, -math.inf
    for block in (array.read(slab) for array in arrays for slab in array.slabs()):
        least = min(least, float(np.fmin.reduce(block, axis=None)))
        most = max(most, float(np.fmax.reduce(block, axis=None)))
    return least, most
