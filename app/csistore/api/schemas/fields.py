"""Field types of uploads and lists: those that queries have too, and a few of their own."""

from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from csistore.queries.fields import COMPLEX_ARRAY as COMPLEX_ARRAY
from csistore.queries.fields import AnyCase as AnyCase
from csistore.queries.fields import Count as Count
from csistore.queries.fields import Index as Index
from csistore.queries.fields import Real as Real
from csistore.queries.fields import Scalar as Scalar
from csistore.queries.fields import Vector as Vector

T = TypeVar("T")


def _split(value: Any) -> Any:
    """A parameter that is repeated, or separated by commas, as one list."""
    texts = value if isinstance(value, list) else [value]
    return [part for x in texts for part in (x.split(",") if isinstance(x, str) else [x])]


def _storable(text: str) -> str:
    if "\0" in text:
        raise ValueError("must not hold a NUL character")
    return text


Listed = Annotated[list[T], Field(min_length=1), BeforeValidator(_split)]
Step = Annotated[float, Field(allow_inf_nan=False, gt=0, le=1e30)]
Name = Annotated[str, Field(max_length=200), AfterValidator(_storable)]
