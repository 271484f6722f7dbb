"""Other dtypes as plain numbers: records of two fields such as I and Q, dates and durations."""

from dataclasses import replace

import numpy as np

from csistore.channel.linalg import Array
from csistore.formats.containers.lazy import LazyArray, Slab, joined

# What MATLAB and Octave write for any complex array.
_NATIVE = ("real", "imag"), ("re", "im")
_FIELDS = *_NATIVE, ("real", "imaginary"), ("r", "i"), ("i", "q"), ("inphase", "quadrature")
_NUMPY_UNITS = {"m": "minutes", "W": "weeks", "M": "months", "Y": "years"}


def as_complex(array: LazyArray) -> LazyArray:
    """Records of a real and an imaginary field as complex numbers; any other array as it is."""
    names = array.dtype.names or ()
    fields = {name.lower().replace("_", ""): name for name in names}
    pair = next((pair for pair in _FIELDS if set(pair) == set(fields)), None)
    if pair is None or len(names) != 2 or any(array.dtype[x].kind not in "iuf" for x in names):
        return array

    def convert(records: Array) -> Array:
        return joined(*(records[fields[field]] for field in pair))

    return replace(
        array,
        dtype=convert(np.zeros(0, array.dtype)).dtype,
        read=lambda slab: convert(array.read(slab)),
        assembled=pair not in _NATIVE,
    )


def numbers_or_words(array: LazyArray) -> LazyArray | str:
    """The array as real or complex numbers, or else words that say what it holds."""
    array = as_counts(as_complex(array))
    if names := array.dtype.names:
        return f"records of {', '.join(names[:6])}, where complex numbers have real and imag"
    return array if array.dtype.kind in "iufc" else "not an array of numbers"


def as_counts(array: LazyArray) -> LazyArray:
    """NumPy's timedelta64 and datetime64 as numbers with a unit; any other array as it is."""
    if array.dtype.kind not in "mM":
        return array
    code, multiple = np.datetime_data(array.dtype)
    unit = _NUMPY_UNITS.get(code, code) + " since 1970-01-01" * (array.dtype.kind == "M")

    def read(slab: Slab) -> Array:
        times = array.read(slab)
        return np.where(np.isnat(times), np.nan, times.astype(np.int64) * float(multiple))

    return replace(array, dtype=np.dtype(np.float64), read=read, unit=unit)
