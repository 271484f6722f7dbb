"""The fields of a request, out of any container."""

from typing import Any

from csistore.errors import InvalidInputError
from csistore.formats.containers.detection import Container
from csistore.formats.containers.lazy import loaded
from csistore.formats.inference.units import stated_unit
from csistore.formats.inference.variables import arrays_of

_LONGEST_LIST = 5_000_000  # as many users as a network may have by default
_UNITS = {
    "time": "seconds",
    "times": "seconds",
    "frequencies": "hertz",
    "snapshot_interval": "seconds",
    "subcarrier_spacing": "hertz",
}

# The fields that stay arrays, and how many axes each has. MATLAB drops trailing ones of length 1.
_AXES = {
    "coefficients": 4,
    "stream_power": 4,
    "stream_power_dbm": 4,
    "codebook": 3,
    "codebook_index": 3,
    "port_map": 2,
    "pmi": 2,
    "weights": 3,
}


def as_fields(container: Container) -> dict[str, Any]:
    """Dotted names become nested fields, and small arrays become lists."""
    if container.format == "JSON":
        return container.variables | container.fields
    fields: dict[str, Any] = dict(container.fields)
    for name, value in arrays_of(container).items():
        *parents, leaf = name.split(".")
        place: Any = fields
        for parent in parents:
            place = place.setdefault(parent, {}) if isinstance(place, dict) else None
        if not isinstance(place, dict):
            raise InvalidInputError(f"{name} is inside a field that is not a struct.")
        place[leaf] = _value(name, value, container.matlab)
    return fields


def _value(name: str, value: Any, matlab: bool) -> Any:
    if isinstance(value, str) or value.dtype.kind not in "biufcUS":
        raise InvalidInputError(f"{name} must be numbers or text.")
    if name not in _AXES and max(value.size, *value.shape, 0) > _LONGEST_LIST:
        raise InvalidInputError(f"{name} has more than {_LONGEST_LIST:,} entries.")
    array = loaded(value)
    if name in _UNITS and array.dtype.kind in "iuf":
        unit, _ = stated_unit(name, value, _UNITS[name], f"Save it in {_UNITS[name]}.")
        array = unit.convert(array) if unit else array
    if name in _AXES and array.dtype.kind not in "US":
        return array.reshape(array.shape + (1,) * (_AXES[name] - array.ndim) * matlab)
    try:
        return array.tolist() if array.size else []
    except (UnicodeError, SystemError) as error:
        raise InvalidInputError(f"{name} holds text that is not Unicode.") from error
