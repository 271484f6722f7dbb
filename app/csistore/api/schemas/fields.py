"""Field types that take a value however a JSON, .npz or MATLAB writer had to spell it."""

from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema

from csistore.channel.linalg import Array
from csistore.formats.text import json_array

T = TypeVar("T")

_LARGEST_COEFFICIENT = 1e9  # keeps sums of paths within complex64


def _scalar(value: Any) -> Any:
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, bool):
        raise ValueError("must not be true or false")
    return value


def _vector(value: Any) -> Any:
    """A lone value, a row or a column as a list."""
    while isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    return value if isinstance(value, list) else [value]


def _storable(text: str) -> str:
    if "\0" in text:
        raise ValueError("must not hold a NUL character")
    return text


def _coefficients(value: Any) -> Array:
    array = value if isinstance(value, np.ndarray) else json_array("coefficients", value)
    if array.dtype.kind not in "iufc":
        raise ValueError(f"must hold numbers, but has the dtype {array.dtype}")
    if not all((np.abs(part) <= _LARGEST_COEFFICIENT).all() for part in (array.real, array.imag)):
        raise ValueError(f"holds NaN, infinity or a value past {_LARGEST_COEFFICIENT:g}")
    return array.astype(np.complex64)


Scalar = Annotated[T, BeforeValidator(_scalar)]
Vector = Annotated[list[Scalar[T]], Field(min_length=1), BeforeValidator(_vector)]

Index = Annotated[int, Field(ge=0, lt=2**31)]
Count = Annotated[int, Field(ge=1, lt=2**31)]
Real = Annotated[float, Field(allow_inf_nan=False, ge=-1e100, le=1e100)]
Watts = Annotated[float, Field(allow_inf_nan=False, gt=0)]
Dbm = Annotated[float, Field(allow_inf_nan=False, ge=-900, le=900)]
Name = Annotated[str, Field(max_length=200), AfterValidator(_storable)]

_NESTED = {"type": "array", "items": {}}
COMPLEX_ARRAY = {
    "type": "object",
    "properties": {"real": _NESTED, "imag": _NESTED},
    "required": ["real", "imag"],
}
Coefficients = Annotated[Any, PlainValidator(_coefficients), WithJsonSchema(COMPLEX_ARRAY)]
