"""Complex numbers that are stored as records of two fields, such as integer I and Q."""

from dataclasses import replace

import numpy as np

from csistore.channel.linalg import Array
from csistore.formats.lazy import Lazy, joined
from csistore.formats.stated_units import as_counts

# What MATLAB and Octave write for any complex array.
_NATIVE = ("real", "imag"), ("re", "im")
_FIELDS = *_NATIVE, ("real", "imaginary"), ("r", "i"), ("i", "q"), ("inphase", "quadrature")


def as_complex(array: Lazy) -> Lazy:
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


def numbers_or_words(array: Lazy) -> Lazy | str:
    array = as_counts(as_complex(array))
    if names := array.dtype.names:
        return f"records of {', '.join(names[:6])}, where complex numbers have real and imag"
    return array if array.dtype.kind in "iufc" else "not an array of numbers"
