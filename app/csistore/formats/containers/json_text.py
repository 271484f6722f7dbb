"""JSON, in which a complex array is {"real": ..., "imag": ...}."""

import json
import re
from collections import Counter
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError, UnreadableError
from csistore.formats.containers.lazy import joined
from csistore.limits import Limits

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.S)


def read_json(data: bytes, limits: Limits) -> Any:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        text = data.decode(json.detect_encoding(data))
        if text.count("[") + text.count("{") > limits.max_nesting:  # or it cannot be too deep
            limits.check("max_nesting", _depth(text), "The depth of nesting")
        return json.loads(text, object_pairs_hook=_object)
    except InvalidInputError:
        raise
    except UnicodeDecodeError as error:
        raise UnreadableError(f"The JSON is not Unicode text ({error}). Send UTF-8.") from error
    except ValueError as error:
        raise UnreadableError(f"The body is not valid JSON: {error}.") from error


def _depth(text: str) -> int:
    characters = np.frombuffer(_STRING.sub("", text).encode(), np.uint8) | 0x20  # [ becomes {
    brackets = characters[(characters == ord("{")) | (characters == ord("}"))]
    steps = (brackets == ord("{")).astype(np.int8) * 2 - 1
    return int(steps.cumsum(dtype=np.int32).max(initial=0))


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise InvalidInputError(f"The JSON gives the field {name!r} more than once.")
    return fields


def json_array(name: str, value: Any, null: float = np.nan) -> Array:
    """Nested lists of numbers, or a real and an imaginary one, as an array.

    JSON has no NaN or infinity, and most encoders write null for both.
    """
    if not isinstance(value, dict):
        return _real_array(name, value, null)
    if set(value) != {"real", "imag"}:
        raise InvalidInputError(
            f"{name} has the fields {sorted(value)}, but a complex array has 'real' and 'imag'."
        )
    real, imag = (_real_array(f"{name}.{part}", value[part], null) for part in ("real", "imag"))
    if real.shape != imag.shape:
        raise InvalidInputError(
            f"{name}.real has the shape {real.shape}, but {name}.imag has {imag.shape}."
        )
    return joined(real, imag)


def _real_array(name: str, value: Any, null: float) -> Array:
    try:
        items = np.array(value, dtype=object)
        if items.ndim <= 32 and set(map(type, items.flat)) <= {int, float, type(None)}:
            return np.where(items == None, null, items).astype(np.float64)  # noqa: E711
    except (ValueError, OverflowError):
        pass
    raise InvalidInputError(f"{name} must be numbers in nested lists of equal length.")
