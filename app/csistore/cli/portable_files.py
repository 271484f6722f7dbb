"""The fields of a query out of .npy, .npz, .mat and .json files, with NumPy alone."""

import io
import json
import re
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from csistore.cli.mat_files import is_mat5, read_mat5
from csistore.client.keywords import Array
from csistore.errors import InvalidInputError, UnreadableError

# The fields that stay arrays, and how many axes each has. MATLAB drops trailing ones of length 1.
AXES = {
    "coefficients": 4,
    "stream_power": 4,
    "stream_power_dbm": 4,
    "codebook": 3,
    "codebook_index": 3,
    "port_map": 2,
    "pmi": 2,
    "weights": 3,
}

_UNNAMED = ""  # the name of the only array of a file that has no names
_REAL_PART = re.compile(r"(.*[._]|)(re|real)")
_IMAGINARY = {"re": "im", "real": "imag"}
_PARSER_FAULTS = (
    EOFError,
    MemoryError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


def read_query(path: Path) -> dict[str, Any]:
    """All fields in a .npz, .mat or .json file."""
    variables, format = _variables(path)
    if _UNNAMED in variables:
        raise InvalidInputError(f"{path} must have named fields, not be a bare array.")
    return {name: _field(name, value, format) for name, value in variables.items()}


def read_field(path: Path, name: str) -> Any:
    """The file's variable of that name, or its only one."""
    variables, format = _variables(path)
    if name not in variables and len(variables) != 1:
        held = ", ".join(variables) or "none"
        raise InvalidInputError(f"{path} must hold {name} or just one array, but holds {held}.")
    return _field(name, variables.get(name, next(iter(variables.values()))), format)


def _variables(path: Path) -> tuple[dict[str, Any], str]:
    """The variables by name, and the format. The content decides that, never the file's name."""
    data = path.read_bytes()
    try:
        if data.startswith(b"\x93NUMPY"):
            return {_UNNAMED: _npy(data)}, "NumPy"
        if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _with_complex_arrays(_npz(data)), "NumPy"
        if is_mat5(data):
            return _with_complex_arrays(read_mat5(data)), "MATLAB"
        if data.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] in (b"{", b"["):
            value = json.loads(data, object_pairs_hook=_without_repeats)
            is_named = isinstance(value, dict) and set(value) != {"real", "imag"}
            return value if is_named else {_UNNAMED: value}, "JSON"
    except InvalidInputError:
        raise
    except _PARSER_FAULTS as error:
        raise UnreadableError(f"{path} cannot be read: {error}") from error
    raise UnreadableError(
        f"{path} is not .npy, .npz, JSON, or a MAT file saved with -v7 or -v6. Save it as one of "
        "these: -v7.3 and other formats are read only by the full package csistore, on Linux."
    )


def _npy(data: bytes) -> Array:
    array = np.lib.format.read_array(file := io.BytesIO(data), allow_pickle=False)
    if file.read(1):
        raise ValueError("it has bytes after its array.")
    return np.asarray(array)


def _npz(data: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        if any(x.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for x in members):
            raise ValueError("it is not compressed as NumPy does it.")
        arrays = [(x.filename.removesuffix(".npy"), _npy(archive.read(x))) for x in members]
    return _without_repeats(arrays)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name, value in pairs:
        if name in variables:
            raise InvalidInputError(f"The file gives {name!r} more than once.")
        variables[name] = value
    return variables


def _with_complex_arrays(variables: dict[str, Any]) -> dict[str, Any]:
    """Pairs such as W_re and W_im, or W.real and W.imag, become the complex W."""
    joined = dict(variables)
    for match in filter(None, map(_REAL_PART.fullmatch, variables)):
        names, whole = (match[0], match[1] + _IMAGINARY[match[2]]), match[1].rstrip("._")
        parts = [variables.get(name) for name in names]
        if whole in joined or any(x is None or x.dtype.kind not in "iuf" for x in parts):
            continue
        real, imag = map(joined.pop, names)
        if real.shape != imag.shape:
            raise InvalidInputError(
                f"{names[0]} has the shape {real.shape}, but its imaginary part has {imag.shape}."
            )
        joined[whole] = np.empty(real.shape, np.result_type(real, imag, np.complex64))
        joined[whole].real, joined[whole].imag = real, imag
    return joined


def _field(name: str, value: Any, format: str) -> Any:
    """A variable as the client sends it: a grid as an array, and anything else as lists."""
    if format == "JSON":
        return value
    if name in ("time", "times") and value is not None and value.dtype.kind == "m":
        value = np.asarray(value / np.timedelta64(1, "s"))
    if value is None or value.dtype.kind not in "biufcU":
        raise InvalidInputError(f"{name} must be a plain array of numbers, or text.")
    if name in AXES and value.dtype.kind != "U":
        dropped_axes = AXES[name] - value.ndim if format == "MATLAB" else 0
        return value.reshape(value.shape + (1,) * dropped_axes)
    try:
        return value.tolist() if value.size else []
    except (UnicodeError, SystemError) as error:
        raise InvalidInputError(f"{name} holds text that is not Unicode.") from error
