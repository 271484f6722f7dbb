"""safetensors: the length of a JSON header, the header, and little-endian arrays in C order.

The library of that name opens only paths, and has no NumPy type for bfloat16.
"""

import io
from dataclasses import replace
from typing import IO, Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from csistore.channel.linalg import Array
from csistore.errors import UnreadableError
from csistore.formats.containers.json_text import read_json
from csistore.formats.containers.lazy import LazyArray, Slab, in_file
from csistore.formats.containers.workspace import Workspace

_LENGTH_BYTES = 8
_NOTES = "__metadata__"
_DTYPES = {
    "BOOL": "?",
    "BF16": "<u2",
    "C64": "<c8",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
}


class _Entry(BaseModel):
    dtype: str
    shape: Annotated[list[Annotated[int, Field(ge=0, lt=1 << 40)]], Field(max_length=32)]
    data_offsets: tuple[int, int]


def is_safetensors(head: bytes) -> bool:
    """Whether a file that starts so has a header's length, and then a JSON object."""
    return head[4 : _LENGTH_BYTES + 1] == b"\0\0\0\0{"


def read_safetensors(file: IO[bytes], workspace: Workspace) -> dict[str, Any]:
    """Each array by name. They stay in `file`."""
    size = file.seek(0, io.SEEK_END)
    entries, start, end = _header(file, size, workspace), file.tell(), 0
    workspace.limits.check("max_variables", len(entries), "The number of variables")
    for first, last in sorted(entry.data_offsets for entry in entries.values()):
        if not end == first <= last:
            raise _corrupt("its arrays overlap or leave a gap")
        end = last
    if start + end != size:
        raise _corrupt(f"its arrays take {end} bytes, and {size - start} follow the header")
    workspace.expect(end, size)
    return {name: _array(name, entry, file, start) for name, entry in entries.items()}


def _header(file: IO[bytes], size: int, workspace: Workspace) -> dict[str, _Entry]:
    file.seek(0)
    if (length := int.from_bytes(file.read(_LENGTH_BYTES), "little")) > size - _LENGTH_BYTES:
        raise _corrupt("its header is longer than the file")
    workspace.limits.check("max_json_bytes", length, "The size of the header in bytes")
    try:
        header = read_json(file.read(length), workspace.limits)
        return {name: _Entry.model_validate(header[name]) for name in header if name != _NOTES}
    except (UnreadableError, ValidationError) as error:
        raise _corrupt("its header does not list arrays") from error


def _array(name: str, entry: _Entry, file: IO[bytes], start: int) -> LazyArray:
    if entry.dtype not in _DTYPES:
        raise UnreadableError(f"{name!r} has the dtype {entry.dtype:.20}. Save it as float32.")
    first, last = entry.data_offsets
    array = in_file(file, start + first, tuple(entry.shape), np.dtype(_DTYPES[entry.dtype]), False)
    if array.nbytes != last - first:
        raise _corrupt(f"{name!r} has {last - first} bytes for the shape {array.shape}")

    def widened(slab: Slab) -> Array:
        """A bfloat16 is the upper half of a float32."""
        return np.asarray(array.read(slab).astype(np.uint32) << 16).view(np.float32)

    brain_float = entry.dtype == "BF16"
    return replace(array, dtype=np.dtype(np.float32), read=widened) if brain_float else array


def _corrupt(fault: str) -> UnreadableError:
    return UnreadableError(f"The safetensors file is truncated or corrupt: {fault}.")
