"""Fields and arrays as the bodies of requests."""

import io
import json
from typing import Any

import numpy as np

from csistore.client.keywords import given
from csistore.client.queries import POWERS, as_array
from csistore.errors import InvalidInputError

# Lists of grants and their PMIs are not among these: they are so short that JSON is faster.
_GRIDS = *POWERS, "codebook", "codebook_index", "coefficients", "port_map", "weights"


def plain(value: Any, name: str = "A field") -> Any:
    """NumPy values and ranges as what JSON can hold. Time deltas become seconds."""
    if isinstance(value, dict):
        return {key: plain(item, key) for key, item in given(value).items()}
    try:
        array = np.asarray(value)
    except ValueError:
        raise InvalidInputError(f"{name} must be numbers in lists of equal length.") from None
    if array.dtype.kind == "M":  # as a list, these and time deltas may be bare nanoseconds
        raise InvalidInputError("Times must be seconds, not dates. Subtract the start.")
    return (array / np.timedelta64(1, "s") if array.dtype.kind == "m" else array).tolist()


def json_body(fields: dict[str, Any]) -> bytes:
    """The fields that are not None, as JSON."""
    return json.dumps(plain(fields)).encode()


def npz_body(arrays: dict[str, Any]) -> bytes:
    """The arrays that are not None, as an uncompressed .npz file."""
    np.savez(file := io.BytesIO(), **given(arrays))
    return file.getvalue()


def query_body(fields: dict[str, Any]) -> bytes:
    """JSON, or with a grid .npz, which is leaner and holds complex numbers and infinity."""
    if all(np.isscalar(fields.get(name, 0)) for name in _GRIDS):
        return json_body(fields)
    arrays: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, dict):  # a complex array as JSON spells it
            arrays |= {f"{name}.{part}": as_array(name, x) for part, x in value.items()}
        else:
            arrays[name] = as_array(name, value)
    return npz_body(arrays)
