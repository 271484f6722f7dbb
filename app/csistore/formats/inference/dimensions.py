"""The names that a netCDF4, HDF5 or Zarr file gives to the axes of its arrays."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from csistore.errors import InvalidInputError
from csistore.formats.containers.lazy import LazyArray
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.axes import AXES, OTHER_END, Axes, NamedArray, axis_of
from csistore.formats.inference.cells import Tensor

# Beyond the spellings of the parameter axes.
_SYNONYMS = {
    "delay": "path",
    "tau": "path",
    "f": "frequency",
    "t": "snapshot",
    "timestamp": "snapshot",
    "iq": "part",
    "ri": "part",
    "realimag": "part",
    "ueantenna": "rx",
    "userantenna": "rx",
    "bsantenna": "tx",
    "stationantenna": "tx",
}
_AFFIXES = re.compile(r"^(?:num|n)_|_(?:index|idx|id|dim)$")
_BY_ROLE = "rx", "tx", "nr", "nt"  # how names start that say who sends, not which end it is


def with_our_names(variables: dict[str, Any], uplink: bool) -> dict[str, Any]:
    """The variables, with each dimension that is understood under the name of its axis.

    As in every layout, `user` and `rx` then stand for the file's receivers, which in an `uplink`
    are the stations.
    """
    names = {name for value in variables.values() for name in getattr(value, "dimensions", ())}
    axes = {name: axis for name in names if (axis := _axis(name))}
    for name, axis in list(axes.items()):
        word = _word(name)
        # Beside rx_ant, rx counts receivers.
        if word in ("rx", "tx") and any(_word(x).startswith(f"{word}ant") for x in names):
            axes[name] = "user" if word == "rx" else "station"
        elif uplink and not word.startswith(_BY_ROLE):
            axes[name] = OTHER_END.get(axis, axis)
    return {
        name: replace(value, dimensions=tuple(axes.get(x, x) for x in value.dimensions))
        if isinstance(value, LazyArray) and value.dimensions
        else value
        for name, value in variables.items()
    }


def _word(name: str) -> str:
    return re.sub(r"[\s_-]", "", _AFFIXES.sub("", name.lower()))


def _axis(name: str) -> str | None:
    word = _word(name)
    return axis_of(word) or _SYNONYMS.get(word) or _SYNONYMS.get(word.removesuffix("s"))


def named_axes(value: Any, known: Axes = AXES) -> Axes | None:
    """The axes of an array, if it names every one that is longer than 1, and none twice."""
    if not (dimensions := getattr(value, "dimensions", ())):
        return None
    axes = tuple(name if name in known else "" for name in dimensions)
    named = [axis for axis in axes if axis]
    if any(not axis and size != 1 for axis, size in zip(axes, value.shape, strict=True)):
        return None
    if not named or len(set(named)) < len(named) or {"path", "frequency"} <= set(named):
        return None
    return axes


def axes_like(value: Any, main: Tensor) -> Axes | None:
    """The axes of delays or Dopplers: by the dimensions they share with `main`, or their own."""
    own = getattr(value, "dimensions", ())
    theirs = getattr(main.array, "dimensions", ()) if isinstance(main, NamedArray) else ()
    if own and all(name and theirs.count(name) == own.count(name) == 1 for name in own):
        axes = tuple(main.axes[theirs.index(name)] for name in own)
        if "path" in axes:
            return axes
    return named_axes(value)


def contradictions(tensor: Tensor, parameters: bool) -> Iterator[Assumption]:
    """A warning if `parameters` had the channels read against their dimensions' names.

    An order that was only inferred is refused for that.
    """
    dimensions = getattr(tensor.array, "dimensions", ()) if isinstance(tensor, NamedArray) else ()
    differing = [
        (name, axis)
        for name, axis in zip(dimensions, tensor.axes, strict=False)
        if name in AXES and name != axis and tensor.size(axis) > 1
    ]
    if not differing:
        return
    stated = f"The file names the axes of {tensor.name} ({', '.join(dimensions)})"
    if not parameters:
        raise InvalidInputError(
            f"{stated}, which fits no known layout. Name them in order with the parameter axes, "
            f"from {', '.join(AXES)}."
        )
    yield Assumption(
        f"{stated}, but the parameters had it read as ({', '.join(tensor.axes)}). Leave out axes "
        "and domain, unless the file is wrong.",
        changes_answers=True,
    )
