"""The units that a file or a request states for delays, Dopplers, times and frequencies."""

import math
import re
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.inference.assumptions import Assumption

# How many seconds or hertz each unit is. Spellings are in lower case, and may take a plural s.
_SECONDS = {
    "fs femtosecond": Fraction(1, 10**15),
    "ps psec picosec picosecond": Fraction(1, 10**12),
    "ns nsec nanosec nanosecond": Fraction(1, 10**9),
    "us usec microsec microsecond": Fraction(1, 10**6),
    "ms msec millisec millisecond": Fraction(1, 10**3),
    "s sec second": Fraction(1),
    "min minute": Fraction(60),
    "h hr hour": Fraction(3600),
    "d day": Fraction(86400),
    "week": Fraction(7 * 86400),
}
_HERTZ = {
    "millihertz": Fraction(1, 10**3),
    "hz hertz 1/s s1 s^1 s**1": Fraction(1),  # s-1 and the like, without the hyphen
    "khz kilohertz": Fraction(10**3),
    "mhz megahertz": Fraction(10**6),
    "ghz gigahertz": Fraction(10**9),
    "thz terahertz": Fraction(10**12),
    "rad/s": Fraction(1 / math.tau),
}
_SIZES = {
    base: {word: size for words, size in table.items() for word in words.split()}
    for base, table in {"seconds": _SECONDS, "hertz": _HERTZ}.items()
}
_SINCE = re.compile(r"(.*?)\s+since\s+(\S.*)", re.IGNORECASE | re.DOTALL)
_NOT_A_TIME = np.iinfo(np.int64).min  # NumPy's NaT, which xarray also writes as an integer


@dataclass(frozen=True)
class Unit:
    """`size` is in seconds or in hertz. `since` is the date that times count from, if any."""

    text: str
    size: Fraction
    since: str | None = None

    def convert(self, values: Array) -> Array:
        """To seconds or hertz, as float64. It divides, since 9 * 1e-3 is not 0.009."""
        numbers = values.astype(np.float64)
        with np.errstate(over="ignore"):
            scaled = numbers * float(self.size.numerator) / float(self.size.denominator)
        return np.where(numbers == _NOT_A_TIME, np.nan, scaled)


def parse_unit(text: str, base: str) -> Unit | None:
    """The unit, if it is a known multiple of `base`, which is "seconds" or "hertz"."""
    dated = _SINCE.fullmatch(text.strip()) if base == "seconds" else None
    word = re.sub(r"[\s_\-\[\]().]", "", dated[1] if dated else text)
    word = "millihertz" if word == "mHz" else word.casefold().replace("\u03bc", "u")
    size = _SIZES[base].get(word) or (len(word) > 2 and _SIZES[base].get(word.removesuffix("s")))
    return Unit(text, size, dated[2] if dated else None) if size else None


def unit_text(name: str, value: Any) -> str:
    """What the file says of a variable's unit, or "". The arrays of a list must agree."""
    arrays = value.flat if value.dtype == object else [value]
    texts = {getattr(array, "unit", "") for array in arrays}
    if len(texts) > 1:
        raise InvalidInputError(f"The arrays of {name} differ in their units: {sorted(texts)}.")
    return str(texts.pop()) if texts else ""


def stated_unit(
    name: str, value: Any, base: str, remedy: str, parameter: str = "", given: str | None = None
) -> tuple[Unit | None, list[Assumption]]:
    """The one unit to apply to a variable, if any is stated, and a warning of a contradiction.

    The unit `given` as the import's `parameter` outranks the file's. Without it, a unit in the
    file that is not understood is refused with the `remedy`.
    """
    text = unit_text(name, value)
    in_file = parse_unit(text, base)
    if given is None:
        if text and in_file is None:
            raise InvalidInputError(
                f"{name} has the unit {text!r}, which is no known multiple of {base}. {remedy}"
            )
        return in_file, []
    if (asked := parse_unit(given, base)) is None:
        raise InvalidInputError(f"{parameter} is {given!r}, which is no known multiple of {base}.")
    if in_file is None or in_file.size == asked.size:
        return in_file or asked, []
    warning = (
        f"The file gives {name} the unit {text!r}, but it was read with {parameter}={given} "
        "instead. Leave that parameter out, unless the file is wrong."
    )
    return replace(asked, since=in_file.since), [Assumption(warning, changes_answers=True)]
