"""The fields of a query on their way to the service, and the warnings that come back."""

import json
import warnings
from collections.abc import Iterable
from typing import Any

import httpx
import numpy as np

from csistore.client.transport import npz, plain
from csistore.errors import InvalidInputError, UnverifiedWarning

_POWERS = "stream_power", "stream_power_dbm"
_GRIDS = *_POWERS, "codebook", "codebook_index", "coefficients"

CONDITIONS = *_POWERS, "noise_power", "noise_power_dbm", "streams", "interference"


def with_defaults(fields: dict[str, Any], conditions: dict[str, Any]) -> dict[str, Any]:
    """Add the conditions that the query neither gives, in any unit, nor implies by its arrays."""
    settled = {name.removesuffix("_dbm") for name in fields}
    if "codebook" in fields or any(_array(x, fields.get(x, 0)).ndim == 4 for x in _POWERS):
        settled.add("streams")
    return {name: value for name, value in conditions.items() if name not in settled} | fields


def encoded(fields: dict[str, Any]) -> bytes:
    """With a grid as .npz, which is leaner than JSON and holds complex numbers and infinity."""
    if all(np.isscalar(fields.get(name, 0)) for name in _GRIDS):
        return json.dumps(plain(fields)).encode()
    arrays: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, dict):  # a complex array as JSON spells it
            arrays |= {f"{name}.{part}": _array(name, x) for part, x in value.items()}
        else:
            arrays[name] = _array(name, value)
    return npz(arrays)


def _array(name: str, value: Any) -> np.ndarray[Any, Any]:
    """None in a list is what null is in JSON: off for a level in dBm, and otherwise NaN."""
    try:
        if (array := np.asarray(value)).dtype != object:
            return array
        null = -np.inf if name == "stream_power_dbm" else np.nan
        return np.array([null if x is None else x for x in array.flat], float).reshape(array.shape)
    except (ValueError, TypeError):
        raise InvalidInputError(f"{name} must be numbers in lists of equal length.") from None


def header_warnings(response: httpx.Response) -> list[str]:
    return list(json.loads(response.headers.get("x-warnings", "[]")))


def warn_of(response: httpx.Response, stacklevel: int) -> None:
    warn(header_warnings(response), stacklevel + 1)


def warn(texts: Iterable[str], stacklevel: int) -> None:
    """`stacklevel` is as the caller would give it to `warnings.warn`."""
    for text in texts:
        warnings.warn(text, UnverifiedWarning, stacklevel=stacklevel + 1)
