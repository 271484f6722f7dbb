"""The types of the client's keywords, and how a method collects those that were given."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
ComplexArrayLike: TypeAlias = ArrayLike | dict[str, ArrayLike]  # or its "real" and "imag"
Axes: TypeAlias = str | Sequence[str]  # "rx,tx,path", or ("rx", "tx", "path")

Direction: TypeAlias = Literal["downlink", "uplink"]
Domain: TypeAlias = Literal["paths", "frequency"]
Interference: TypeAlias = Literal["all", "first_user", "none"]
Model: TypeAlias = Literal["groupwise", "shared", "individual"]
Precoder: TypeAlias = Literal["svd", "rzf", "rzf_antennas", "conjugate", "codebook"]
ReportInterference: TypeAlias = Literal["all", "none"]
Scope: TypeAlias = Literal["full_load", "scheduled", "any"]
TimeUnit: TypeAlias = Literal["s", "ms", "us", "ns"]
Weighting: TypeAlias = Literal["sinr", "uniform"]


def given(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields that are not None. None always stands for the service's default."""
    return {name: value for name, value in fields.items() if value is not None}


def given_keywords(arguments: dict[str, Any], *local: str) -> dict[str, Any]:
    """The fields of a request, out of the `locals()` that a method has on entry.

    `local` names the arguments that are not sent. Those in `**unknown` are sent: the service
    refuses them by name with an InvalidInputError, unless it is newer than this client and knows
    them. Their type is `Never`, so that a type checker reports a misspelt keyword beforehand.
    """
    omitted = "self", "unknown", *local
    named = {name: value for name, value in arguments.items() if name not in omitted}
    return given(named | arguments["unknown"])
