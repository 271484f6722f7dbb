"""What the attributes of an HDF5, netCDF4 or Zarr array say about its values.

The names are those of the CF conventions, which xarray follows. This runs in the sandbox's child.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import UnreadableError
from csistore.formats.containers.dtypes import as_complex, numbers_or_words
from csistore.formats.containers.lazy import LazyArray, Slab, as_lazy


def decoded(name: str, stored: LazyArray, attributes: Mapping[str, Any]) -> LazyArray | str:
    """The array as its author meant it, with its unit; or words if it holds no numbers."""
    array = numbers_or_words(replace(stored, unit=_unit(attributes)))
    return array if isinstance(array, str) else _unpacked(name, array, attributes)


def text_of(attribute: Any) -> str:
    """An attribute as text, whether it is a string, bytes, or an array of those."""
    items = np.ravel(np.array(attribute, object)).tolist()
    return ", ".join(_decoded_text(item) for item in items if item is not None).strip("\0 ")


def _decoded_text(item: Any) -> str:
    if not isinstance(item, bytes):
        return str(item)
    try:
        return item.decode()
    except UnicodeDecodeError:
        return item.decode("latin-1")


def _unit(attributes: Mapping[str, Any]) -> str:
    keys = sorted((key for key in attributes if key.lower() in ("units", "unit")), key=len)
    # netCDF writes an empty string as an attribute without a shape.
    if not keys or getattr(attributes[keys[-1]], "shape", ()) is None:
        return ""
    return text_of(attributes[keys[-1]])


def _unpacked(name: str, array: LazyArray, attributes: Mapping[str, Any]) -> LazyArray:
    """stored * scale_factor + add_offset, and NaN where the stored value marks a gap.

    A mark of 0 that also unpacks to 0 is left alone. It is the default of many writers, and an
    absent path is all zeros anyway.
    """
    scale = _one_number(name, attributes, "scale_factor", 1)
    offset = _one_number(name, attributes, "add_offset", 0)
    marks = [
        mark
        for key in ("_FillValue", "missing_value")
        for mark in _numbers(name, attributes, key)
        if not np.isnan(mark) and (mark != 0 or offset != 0)
    ]
    unsigned = array.dtype.kind == "i" and text_of(attributes.get("_Unsigned")).lower() == "true"
    packed = scale != 1 or offset != 0
    if not (packed or marks or unsigned):
        return array
    if array.dtype.kind == "c":
        if offset != 0:
            raise UnreadableError(
                f"{name} is complex and has an add_offset, which may be meant for one part or for "
                "both. Save it unpacked, or as two variables such as H_re and H_im."
            )
        marks += [complex(mark, mark) for mark in marks if not np.iscomplexobj(mark)]
    if array.dtype.kind in "fc":  # a mark in double precision stands for its rounded value
        with np.errstate(over="ignore"):
            marks = list(np.array(marks).astype(array.dtype))
    dtype = np.result_type(array.dtype, np.float64 if packed else np.float32)

    def read(slab: Slab) -> Array:
        stored = array.read(slab)
        values = stored.view(stored.dtype.str.replace("i", "u")) if unsigned else stored
        with np.errstate(over="ignore", invalid="ignore"):
            values = values.astype(dtype) * scale + offset
        return np.where(np.isin(stored, marks), np.nan, values).astype(dtype)

    return replace(array, dtype=dtype, read=read)


def _numbers(name: str, attributes: Mapping[str, Any], key: str) -> Array:
    """The numbers in an attribute, which may be absent, or be text such as "1e-9"."""
    if (attribute := attributes.get(key)) is None:
        return np.zeros(0)
    try:
        values = as_complex(as_lazy(np.ravel(attribute))).load()
        return values if values.dtype.kind in "iufc" else values.astype(np.float64)
    except (TypeError, ValueError):
        raise UnreadableError(
            f"The attribute {key} of {name} is not a number. Correct it, or save the array "
            "without it."
        ) from None


def _one_number(name: str, attributes: Mapping[str, Any], key: str, default: float) -> float:
    if attributes.get(key) is None:
        return default
    values = _numbers(name, attributes, key)
    if values.size != 1 or values.dtype.kind == "c" or not np.isfinite(values[0]):
        raise UnreadableError(
            f"The attribute {key} of {name} must be one finite real number. Save the array "
            "unpacked."
        )
    return float(values[0])
