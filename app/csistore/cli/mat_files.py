"""The numbers and texts in a MAT file of level 5, which `save -v6` and `save -v7` write.

SciPy reads these too, but is larger than all of csistore-client. After a header of 128 bytes the
file is a run of *elements*, each with a type, a size and its data. A variable is an element whose
data are further elements: its class, its shape, its name and its values.
"""

import math
import zlib
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from csistore.client.keywords import Array

ByteOrder: TypeAlias = Literal["little", "big"]

_HEADER_BYTES = 128
_BYTE_ORDERS: dict[bytes, ByteOrder] = {b"\0\1IM": "little", b"\1\0MI": "big"}  # with the version

# Types of elements.
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8", 17: "u2", 18: "u4"}  # the last two are UTF-16 and UTF-32
_VARIABLE, _COMPRESSED, _UTF8 = 14, 15, 16

# Classes of variables. Numbers may be stored in a smaller type than that of their class.
_NUMBER_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_STRUCT, _CHAR, _OPAQUE = 2, 4, 17
_COMPLEX = 0x800  # a flag beside the class


class _Element(NamedTuple):
    type: int
    data: bytes
    order: ByteOrder

    def numbers(self) -> Array:
        if self.type not in _NUMBER_TYPES:
            raise ValueError(f"it has an element of type {self.type} in place of numbers.")
        dtype = np.dtype(_NUMBER_TYPES[self.type])
        return np.frombuffer(self.data, dtype.newbyteorder(self.order))


def is_mat5(data: bytes) -> bool:
    """Whether a file's bytes are such a MAT file. One saved with -v7.3 is not."""
    return data[_HEADER_BYTES - 4 : _HEADER_BYTES] in _BYTE_ORDERS


def read_mat5(data: bytes) -> dict[str, Array | None]:
    """Each variable by name, in MATLAB's shape. A struct's fields have dotted names, as `s.field`.

    Text is an array of its rows. Cells, sparse matrices, struct arrays and objects are None.

    Raises:
        ValueError, zlib.error: The file is truncated or corrupt.
    """
    order = _BYTE_ORDERS[data[_HEADER_BYTES - 4 : _HEADER_BYTES]]
    variables: dict[str, Array | None] = {}
    for element in _elements(data[_HEADER_BYTES:], order):
        if element.type == _COMPRESSED:
            (element,) = _elements(zlib.decompress(element.data), order)
        for name, value in _variables(element):
            if name in variables:
                raise ValueError(f"it holds {name} twice.")
            variables[name] = value
    variables.pop("", None)  # where MATLAB keeps the contents of objects
    return variables


def _elements(data: bytes, order: ByteOrder) -> Iterator[_Element]:
    position = 0
    while position < len(data):
        tag = int.from_bytes(data[position : position + 4], order)
        if size := tag >> 16:  # up to four bytes of data share a word with their type
            type, start, following = tag & 0xFFFF, position + 4, position + 8
        else:
            type, start = tag, position + 8
            size = int.from_bytes(data[position + 4 : start], order)
            following = start + size + (0 if type == _COMPRESSED else -size % 8)
        if start + size > min(following, len(data)):
            raise ValueError("it is truncated or corrupt.")
        yield _Element(type, data[start : start + size], order)
        position = following


def _variables(element: _Element, name: str | None = None) -> Iterator[tuple[str, Array | None]]:
    """One variable, or each field of a struct. A field is given its `name`, since it holds none."""
    if element.type != _VARIABLE:
        raise ValueError(f"it has an element of type {element.type} in place of a variable.")
    if not element.data:  # a field that is []
        yield name or "", np.zeros((0, 0))
        return
    flags, dimensions, own_name, *contents = _elements(element.data, element.order)
    bits, _ = flags.numbers().tolist()
    matlab_class = bits & 0xFF
    if matlab_class == _OPAQUE:  # such as a string or a table, whose name comes in place of a shape
        yield name or dimensions.data.decode(), None
        return
    name, shape = name or own_name.data.decode(), tuple(dimensions.numbers().tolist())
    if len(shape) < 2 or min(shape) < 0:
        raise ValueError(f"{name} has the impossible shape {shape}.")
    if matlab_class in _NUMBER_CLASSES:
        values = _numbers(contents, _NUMBER_CLASSES[matlab_class], bool(bits & _COMPLEX))
        yield name, values.reshape(shape, order="F")
    elif matlab_class == _CHAR and len(shape) == 2:
        (characters,) = contents
        yield name, _rows(characters, shape)
    elif matlab_class == _STRUCT and math.prod(shape) == 1:
        name_length, names, *fields = contents
        padded_names = np.frombuffer(names.data, f"S{name_length.numbers().item()}")
        for padded, field in zip(padded_names, fields, strict=True):
            yield from _variables(field, name + "." + padded.partition(b"\0")[0].decode())
    else:
        yield name, None


def _numbers(parts: list[_Element], dtype: str, is_complex: bool) -> Array:
    """The flat values, out of their real part and perhaps an imaginary one."""
    if not is_complex:
        (real,) = parts
        return real.numbers().astype(dtype)
    real, imag = parts
    pairs = np.stack([real.numbers(), imag.numbers()], axis=1)
    return pairs.astype("f4").view("c8") if dtype == "f4" else pairs.astype("f8").view("c16")


def _rows(characters: _Element, shape: tuple[int, ...]) -> Array:
    """The texts of a matrix of characters, which is stored by columns."""
    is_utf8 = characters.type == _UTF8
    text = characters.data.decode() if is_utf8 else "".join(map(chr, characters.numbers().tolist()))
    rows = shape[0] if text else 0
    return np.array([text[row::rows] for row in range(min(rows, len(text)))], str)
