"""Finding the channels among a file's variables."""

import difflib
import re
from collections import Counter
from typing import Any

import numpy as np

from csistore.errors import InvalidInputError
from csistore.formats.containers.detection import UNNAMED, Container
from csistore.formats.containers.json_text import json_array
from csistore.formats.containers.lazy import LazyArray, is_assembled
from csistore.formats.inference import complex_pairs
from csistore.formats.simulators import SIMULATORS
from csistore.formats.simulators.protocol import field_of

CHANNELS = "channels", "channel"
TIMING = "delays", "dopplers"

_OURS = *CHANNELS, "left", "right", "delays", "dopplers", "serving"

_CELL = re.compile(r"(.+)\{\s*([0-9]{1,9})\s*(?:,\s*([0-9]{1,9})\s*)?\}")


def timing_fields(quantity: str) -> list[str]:
    """The usual names of "delays" or "dopplers", as `field_of` gives them, the likeliest first."""
    if quantity == "delays":
        return ["delays", "delay", *(name for x in SIMULATORS for name in x.delay_names), "toa"]
    return ["dopplers", "doppler", *(name for x in SIMULATORS for name in x.doppler_names)]


def is_timing(name: str) -> bool:
    """Whether this is a usual name of delays or Dopplers."""
    return any(field_of(name) in timing_fields(quantity) for quantity in TIMING)


def arrays_of(container: Container) -> dict[str, Any]:
    """The variables, with JSON as arrays and with the two parts of complex arrays joined."""
    variables = dict(container.variables)
    if "JSON" in container.format:
        variables = {
            name: value
            if isinstance(value, LazyArray | np.ndarray)
            else json_array(name or "The array", value)
            for name, value in variables.items()
        }
    for pair in complex_pairs.plain_pairs(variables):
        real, imag = (variables.get(name, "joined already") for name in pair.names)
        if pair.whole not in variables and complex_pairs.can_join(real, imag, pair.names[0]):
            variables[pair.whole] = complex_pairs.join(pair, *map(variables.pop, pair.names))
    _join_likely_pairs(variables)
    return variables


def _join_likely_pairs(variables: dict[str, Any]) -> None:
    """Such names can pair up by chance, so what is too small for channels is left beside them."""
    real = [
        name for name, value in variables.items() if complex_pairs.is_real(value) and value.size
    ]
    large = {name for name, value in variables.items() if _could_be_channels(name, value)}
    groups = Counter(name.rpartition(".")[0] for name in variables)
    for pair in complex_pairs.likely_pairs(real):
        if not all(name in variables for name in pair.names):
            continue
        first, second = (variables[name] for name in pair.names)
        # Parts of unequal shapes are a fault to report, unless one letter is all that pairs them.
        named = len(pair.words[0]) > 1 and min(first.size, second.size) > 1
        if (first.shape == second.shape or named) and (not large or large & set(pair.names)):
            name = _free_name(pair, variables, groups)
            variables[name] = complex_pairs.join(pair, *map(variables.pop, pair.names))


def _free_name(pair: complex_pairs.Pair, variables: dict[str, Any], groups: Counter[str]) -> str:
    """The name without the parts' marks, unless that is another variable's or a group's."""
    whole = pair.whole
    rivals = (*CHANNELS, "left") if whole in CHANNELS else (whole,)
    alone = groups[whole] <= sum(name.startswith(f"{whole}.") for name in pair.names)
    if whole and alone and not any(name in variables for name in rivals):
        return whole
    name = f"{pair.names[0]}_{pair.names[1].rpartition('.')[2]}"
    while name in variables:
        name += "_"
    return name


def listing(variables: dict[str, Any], names: list[str] | None = None) -> str:
    """These variables, by default all, with their shapes and dtypes, for a message."""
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
    for spelling in wanted, name, f"{name}.channel":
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
    wholes = sorted(complex_pairs.wholes_of(name) & variables.keys() - {UNNAMED})
    hint = f" Halves of a complex array are read together, as {wholes[0]}." if wholes else ""
    raise InvalidInputError(
        f"The file has no variable {wanted!r}. It holds {listing(variables)}.{hint}"
    )


def only_candidate(variables: dict[str, Any]) -> str:
    """The name of the one variable that could hold channels, or of a list with one a station."""
    if named := [name for name in (UNNAMED, *CHANNELS) if name in variables]:
        candidates = named + [name for name in ("left", "right") if name in variables]
    else:
        candidates = [name for name, value in variables.items() if _could_be_channels(name, value)]
        candidates = _stored_whole(variables, candidates) or candidates
    if len(candidates) == 1:
        return candidates[0]
    arrays = {name: variables[name] for name in candidates if not isinstance(variables[name], str)}
    for simulator in SIMULATORS if len(arrays) == len(candidates) else ():
        if chosen := simulator.channels_among(arrays):
            return chosen
    found = (
        f"Several variables could hold the channels: {listing(variables, candidates)}"
        if candidates
        else f"No variable looks like channels among {listing(variables)}"
    )
    shapes = [
        variables[name].shape for name in candidates if complex_pairs.is_real(variables[name])
    ]
    if len(set(shapes)) < len(shapes):
        raise InvalidInputError(
            f"{found}. If two are parts of one complex array, both are needed: name them H_re and "
            "H_im, or H_amp and H_phase. Only for separate channels, use the parameter variable."
        )
    raise InvalidInputError(f"{found}. Choose with the parameter variable.")


def _stored_whole(variables: dict[str, Any], candidates: list[str]) -> list[str]:
    """The one ordinary tensor, which comes before sparse matrices, records and nested structs."""
    plain = [name for name in candidates if not is_assembled(variables[name])]
    if len(plain) != 1:
        return []
    value = variables[plain[0]]
    least = 3 if value.dtype.kind == "c" else 5  # smaller real arrays are often positions
    return plain if value.dtype == object or value.ndim >= least else []


def _could_be_channels(name: str, value: Any) -> bool:
    if isinstance(value, str) or is_timing(name) or field_of(name) == "serving":
        return False
    if value.dtype == object:
        return any(_could_be_channels("", cell) for cell in value.flat)
    return bool(value.ndim >= 3 or (value.dtype.kind == "c" and value.size > 1))


def check_unused(container: Container, unused: list[str]) -> None:
    """A workspace may hold anything, but JSON may not, and a near miss is a misspelling."""
    for name in unused:
        close = difflib.get_close_matches(name.lower(), _OURS, 1, cutoff=0.85)
        if container.format == "JSON" or (close and not is_timing(name)):
            hint = (
                f"did you mean {close[0]}?" if close and close[0] != name else "it has no use here."
            )
            raise InvalidInputError(f"The file holds the unknown field {name!r}: {hint}")
