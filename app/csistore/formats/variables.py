"""Finding the channels among a file's variables."""

import difflib
import re
from typing import Any

import numpy as np

from csistore.errors import InvalidInputError
from csistore.formats.containers import UNNAMED, Container
from csistore.formats.lazy import Lazy, in_memory, joined
from csistore.formats.text import json_array

CHANNELS = "channels", "channel"
TIMING = {
    "delays": ("delays", "delay", "tau", "pathDelays", "Delays", "toa"),
    "dopplers": ("dopplers", "doppler"),
}

_OURS = *CHANNELS, "left", "right", "delays", "dopplers", "serving"
_COMPANIONS = {*TIMING["delays"], *TIMING["dopplers"], "serving"}
_HALVES = {"re": "im", "real": "imag", "r": "i", "Re": "Im", "Real": "Imag"}
_REAL_HALF = re.compile(r"(.*[._]|)(re|real|r|Re|Real)|(.+)(Re|Real)")
_CELL = re.compile(r"(.+)\{\s*([0-9]{1,9})\s*(?:,\s*([0-9]{1,9})\s*)?\}")


def arrays_of(container: Container) -> dict[str, Any]:
    """The variables, with JSON as arrays and with real and imaginary halves joined."""
    variables = dict(container.variables)
    if "JSON" in container.format:
        variables = {
            name: value
            if isinstance(value, Lazy | np.ndarray)
            else json_array(name or "The array", value)
            for name, value in variables.items()
        }
    for name in list(variables):
        if match := _REAL_HALF.fullmatch(name):
            stem, half = match[1] or match[3] or "", match[2] or match[4]
            whole, other = stem.rstrip("._"), stem + _HALVES[half]
            if (
                other in variables
                and whole not in variables
                and _same_shape(variables[name], variables[other], name)
            ):
                variables[whole] = _joined(variables.pop(name), variables.pop(other), whole)
    return variables


def _same_shape(real: Any, imag: Any, name: str) -> bool:
    if isinstance(real, str) or isinstance(imag, str) or "c" in (real.dtype.kind, imag.dtype.kind):
        return False
    if real.shape != imag.shape:
        raise InvalidInputError(
            f"{name} has the shape {real.shape}, but its imaginary part has {imag.shape}."
        )
    return bool(
        {real.dtype.kind, imag.dtype.kind} <= set("iuf") or real.dtype == imag.dtype == object
    )


def _joined(real: Any, imag: Any, name: str) -> Any:
    if real.dtype == object:
        pairs = zip(real.flat, imag.flat, strict=True)
        cells = (
            _joined(*pair, name) if _same_shape(*pair, name) else "not numbers" for pair in pairs
        )
        return np.fromiter(cells, object).reshape(real.shape)
    if not (isinstance(real, Lazy) and isinstance(imag, Lazy) and real.fortran == imag.fortran):
        return in_memory(joined(*(x.load() if isinstance(x, Lazy) else x for x in (real, imag))))
    dtype = np.result_type(real.dtype, imag.dtype, np.complex64)
    return Lazy(
        real.shape, dtype, lambda slab: joined(real.read(slab), imag.read(slab)), real.fortran
    )


def listing(variables: dict[str, Any], names: list[str] | None = None) -> str:
    names = list(variables) if names is None else names
    entries = [f"{name or 'an array'} ({_summary(variables[name])})" for name in names[:12]]
    return ", ".join(entries + ["and more"] * (len(names) > 12)) or "no variables"


def _summary(value: Any) -> str:
    if isinstance(value, str):
        return value
    kind = {"O": "cells", "U": "text"}.get(value.dtype.kind, value.dtype.name)
    return f"{' x '.join(map(str, value.shape)) or 'scalar'} {kind}"


def select(variables: dict[str, Any], wanted: str) -> tuple[str, Any]:
    """A variable by name, one cell of it as in H{3}, or a list of them as cells."""
    name = wanted.strip().strip("/").replace("/", ".")
    for spelling in wanted, name:
        if spelling in variables:
            return spelling, variables[spelling]
    match = _CELL.fullmatch(name)
    if match and getattr(variables.get(match[1]), "dtype", "") == np.dtype(object):
        cells, index = variables[match[1]], tuple(int(x) - 1 for x in match.groups()[1:] if x)
        cells = cells.ravel("F") if len(index) == 1 else cells
        if len(index) == cells.ndim and all(
            0 <= i < n for i, n in zip(index, cells.shape, strict=True)
        ):
            return name, cells[index]
    if len(names := [x.strip() for x in name.split(",")]) > 1 and set(names) <= set(variables):
        return name, np.fromiter((variables[x] for x in names), object)
    raise InvalidInputError(f"The file has no variable {wanted!r}. It holds {listing(variables)}.")


def only_candidate(variables: dict[str, Any]) -> str:
    """The name of the one variable that could hold channels, or of a list with one a station."""
    if named := [name for name in (UNNAMED, *CHANNELS) if name in variables]:
        candidates = named + [name for name in ("left", "right") if name in variables]
    else:
        candidates = [name for name, value in variables.items() if _could_be_channels(name, value)]
    if len(candidates) == 1:
        return candidates[0]
    stations = [f"arr_{number}" for number in range(len(candidates))]
    if set(candidates) == set(stations) and {variables[x].ndim for x in stations} == {4}:
        return ",".join(stations)
    found = (
        f"Several variables could hold the channels: {listing(variables, candidates)}"
        if candidates
        else f"No variable looks like channels among {listing(variables)}"
    )
    raise InvalidInputError(f"{found}. Choose with the parameter variable.")


def _could_be_channels(name: str, value: Any) -> bool:
    if isinstance(value, str) or name.rpartition(".")[2] in _COMPANIONS:
        return False
    if value.dtype == object:
        return any(_could_be_channels("", cell) for cell in value.flat)
    return bool(value.ndim >= 3 or (value.dtype.kind == "c" and value.size > 1))


def check_unused(container: Container, unused: list[str]) -> None:
    """A workspace may hold anything, but JSON may not, and a near miss is a misspelling."""
    for name in unused:
        close = difflib.get_close_matches(name.lower(), _OURS, 1, cutoff=0.85)
        if container.format == "JSON" or (close and name not in _COMPANIONS - {"serving"}):
            hint = (
                f"did you mean {close[0]}?" if close and close[0] != name else "it has no use here."
            )
            raise InvalidInputError(f"The file holds the unknown field {name!r}: {hint}")
