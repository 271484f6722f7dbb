"""Fields that take a value however a JSON, .npz or MATLAB writer had to spell it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
)

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers.json_text import json_array
from csistore.sinr.checks import weights

T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)

_FAULTS_LISTED = 8
_LARGEST_DBM = 900
_NUMBER = TypeAdapter(float)


# A model's docstring would become its description in the OpenAPI document, so models have none.
class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    def refuse_both(self, first: str, second: str) -> None:
        """For a validator: refuse two fields that exclude each other, if both are given."""
        if getattr(self, first) is not None and getattr(self, second) is not None:
            raise ValueError(f"give {first} or {second}, not both")


def validated(model: type[M], values: dict[str, Any]) -> M:
    """The values as a model, or a refusal that names each faulty field."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise InvalidInputError(describe(error.errors())) from error


def describe(faults: Sequence[Any]) -> str:
    """Pydantic's findings as sentences."""
    sentences = []
    for fault in faults[:_FAULTS_LISTED]:
        field = ".".join(map(str, fault["loc"]))
        message = fault["msg"].removeprefix("Value error, ").removesuffix(".")
        if fault["type"] == "extra_forbidden":
            message = "unknown field; /docs lists the known ones"
        elif isinstance(fault["input"], int | float | str):
            message += f" (got {fault['input']!r:.60})"
        sentences.append(f"{field or 'The request'}: {message}.")
    return " ".join(sentences)


def _scalar(value: Any) -> Any:
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, bool):
        raise ValueError("must not be true or false")
    return value


def _vector(value: Any) -> Any:
    """A lone value, a row or a column as a list. It may have millions, so Python visits none."""
    while isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    values = value if isinstance(value, list) else [value]
    while (types := set(map(type, values))) == {list} and set(map(len, values)) == {1}:
        values = list(chain.from_iterable(values))
    if bool in types:
        raise ValueError("must not be true or false")
    return list(map(_scalar, values)) if list in types else values  # neither a row nor a column


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _not_a_level(value: Any, field: ValidationInfo) -> Any:
    negative = False
    with suppress(TypeError, ValueError, OverflowError):  # the field's own check names these
        negative = float(value) < 0
    if negative:
        raise ValueError(f"must be positive watts. For a level in dBm, use {field.field_name}_dbm")
    return value


def _coefficients(value: Any, field: ValidationInfo) -> Array:
    name = str(field.field_name)
    return weights(name, value if isinstance(value, np.ndarray) else json_array(name, value))


def _numbers(value: Any, field: ValidationInfo, null: float = np.nan) -> Array | None:
    """An array whose shape and values the slot will check."""
    if value is None or isinstance(value, np.ndarray):
        return value
    if isinstance(lone := _scalar(value), str):  # from a form
        return np.array(_NUMBER.validate_python(lone))
    return json_array(str(field.field_name), value, null)


def _levels(value: Any, field: ValidationInfo, may_be_off: bool) -> Array | None:
    if (levels := _numbers(value, field, -np.inf if may_be_off else np.nan)) is None:
        return None
    if levels.dtype.kind not in "iuf":
        raise ValueError(f"must hold real numbers, but has the dtype {levels.dtype}")
    levels = levels.astype(np.float64)
    if not ((np.abs(levels) <= _LARGEST_DBM) | (may_be_off & (levels == -np.inf))).all():
        raise ValueError(f"must be finite, from -{_LARGEST_DBM} to {_LARGEST_DBM}")
    return levels


def watts_of(watts: ArrayLike | None, dbm: ArrayLike | None) -> Array:
    """Whichever is given, or else 1 W."""
    if watts is not None:
        return np.asarray(watts)
    return np.asarray(1.0 if dbm is None else 10 ** (np.asarray(dbm) / 10 - 3))


Scalar = Annotated[T, BeforeValidator(_scalar)]
AnyCase = Annotated[T, BeforeValidator(_lower)]
Choice = Scalar[AnyCase[T]]
Vector = Annotated[list[T], Field(min_length=1, fail_fast=True), BeforeValidator(_vector)]
VectorOrEmpty = Annotated[list[T], Field(fail_fast=True), BeforeValidator(_vector)]


Index = Annotated[int, Field(ge=0, lt=2**31)]
Count = Annotated[int, Field(ge=1, lt=2**31)]
Real = Annotated[float, Field(allow_inf_nan=False, ge=-1e100, le=1e100)]
Watts = Annotated[float, Field(allow_inf_nan=False, gt=0), BeforeValidator(_not_a_level)]
Dbm = Annotated[float, Field(allow_inf_nan=False, ge=-_LARGEST_DBM, le=_LARGEST_DBM)]


_NESTED = {"type": "array", "items": {}}
COMPLEX_ARRAY = {
    "type": "object",
    "properties": {"real": _NESTED, "imag": _NESTED},
    "required": ["real", "imag"],
}
Coefficients = Annotated[Any, PlainValidator(_coefficients), WithJsonSchema(COMPLEX_ARRAY)]


def _number_or(number: Any, *others: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [TypeAdapter(number).json_schema(), {"type": "null"}, *others]})


# A number or an array of them, or None. They are arrays once they are validated.
WattList = Annotated[Any, PlainValidator(_numbers), _number_or(Watts, _NESTED)]
WattGrid = Annotated[Any, PlainValidator(_numbers), _number_or(Watts, _NESTED, {"const": 0})]
DbmList = Annotated[
    Any, PlainValidator(partial(_levels, may_be_off=False)), _number_or(Dbm, _NESTED)
]
DbmGrid = Annotated[
    Any, PlainValidator(partial(_levels, may_be_off=True)), _number_or(Dbm, _NESTED)
]
Indices = Annotated[
    Any, PlainValidator(_numbers), WithJsonSchema({"anyOf": [{"type": "integer"}, _NESTED]})
]
