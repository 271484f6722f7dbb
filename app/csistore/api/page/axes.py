"""A chart's axes: where a value lies, from 0 to 1, and ticks at round numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.linalg import Array

_MOST_STEPS = 5
_TINY = 1e-200  # a step of less could round to 0
_SLACK = 1e-9  # of a step: a value that is round but for rounding needs no further tick


@dataclass(frozen=True)
class Axis:
    """The values from `low` to `high`, with a label for each of the `ticks`."""

    low: float
    high: float
    ticks: dict[float, str]
    logarithmic: bool = False

    @classmethod
    def around(cls, low: float, high: float, label: Callable[[float], str]) -> Self:
        """From a round number at or below `low` to one at or above `high`."""
        low, high = (x if abs(x) > _TINY else 0.0 for x in (low, high))
        if high - low <= 1e-4 * abs(high):  # labels would not tell such values apart
            low, high = min(low, 0), max(high, 0) if high else 1
        step = _round_step(high - low)
        first, last = int(np.floor(low / step + _SLACK)), int(np.ceil(high / step - _SLACK))
        values = [count * step for count in range(first, last + 1)]
        return cls(values[0], values[-1], {value: label(value) for value in values})

    @classmethod
    def counting(cls, first: int, last: int, margin: float = 0) -> Self:
        """For whole numbers, with so much room at either end."""
        step = max(round(_round_step(max(last - first, 1))), 1)
        ticks = {float(n): _whole(n) for n in range(first + -first % step, last + 1, step)}
        return cls(first - margin, max(last + margin, first - margin + 1), ticks)

    @classmethod
    def decades(cls, low: float, high: float, label: Callable[[float], str]) -> Self:
        """Logarithmic, from a power of ten below `low` to one above `high`."""
        first, last = int(np.ceil(np.log10(low))) - 1, int(np.floor(np.log10(high))) + 1
        powers = range(first, last + 1, -(-(last - first) // _MOST_STEPS))
        return cls(10.0**first, 10.0**last, {10.0**n: label(10.0**n) for n in powers}, True)

    def place(self, values: ArrayLike) -> Array:
        """Values beyond the ends lie at the ends."""
        scale = np.log if self.logarithmic else np.asarray
        low, high = scale([self.low, self.high])
        within = np.clip(np.asarray(values, float), self.low, self.high)
        return np.asarray((scale(within) - low) / (high - low))


def _whole(number: int) -> str:
    """Short enough for six labels to fit an axis: 250k for 250,000."""
    return f"{number // 1000}k" if number >= 10_000 and number % 1000 == 0 else str(number)


def _round_step(span: float) -> float:
    """The least of 1, 2 or 5 times a power of ten that crosses the span in few steps."""
    power: float = 10.0 ** float(np.floor(np.log10(span / _MOST_STEPS)))
    return next(n * power for n in (1, 2, 5, 10) if span / (n * power) <= _MOST_STEPS + _SLACK)
