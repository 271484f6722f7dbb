"""MATLAB files before v7.3 as trees of arrays. This runs in the sandbox's child process.

Structs and groups become dotted names. A cell array, or one field of a struct array, becomes an
object array. Whatever is not numeric becomes a few words that say what it is.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any, TypeAlias

import numpy as np
import scipy.io
import scipy.sparse

from csistore.channel.linalg import Array
from csistore.errors import UnreadableError
from csistore.formats.containers.dtypes import numbers_or_words
from csistore.formats.containers.lazy import LazyArray, Slab
from csistore.formats.containers.workspace import Workspace

Variables = Iterator[tuple[str, Any]]

_COMPRESSED = 15  # the type of a MAT 5 element that is a zlib stream

SAVE_OBJECTS = "which is not read: save QuaDRiGa's channels with mat_save, and others as arrays"


@dataclass(frozen=True)
class Tree:
    """How to walk a file: a cell array's items or [], a struct's field or None, and an array."""

    items: Callable[[Any], list[Any]]
    field: Callable[[Any, str], Any]
    value: Callable[[Any], Any]


# From the name and the node of a cell array to the variables that are nested in it, or to {}.
NestedReader: TypeAlias = Callable[[str, Any, Tree], dict[str, Any]]
NESTED_DEPTH = 4  # how far one may descend: a cell, a struct, a cell and a struct


def mat5_size(file: IO[bytes]) -> int:
    """The bytes that the file's elements declare, found without unpacking them."""
    end, total = file.seek(0, io.SEEK_END), 0
    file.seek(126)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    while (start := file.tell()) + tag.size <= end:
        kind, size = tag.unpack(file.read(tag.size))
        if start + tag.size + size > end:
            raise UnreadableError("The MATLAB file is truncated. Send it again, whole.")
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(file.read(min(size, 4096)), tag.size)
        total += tag.unpack(head)[1] if kind == _COMPRESSED else size
        file.seek(start + tag.size + size)
    return total


def mat5_variables(file: Any, workspace: Workspace, read_nested: NestedReader) -> Variables:
    """Each variable with its dotted name. The whole file is read into memory."""
    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
        for name, value in scipy.io.loadmat(file).items():
            if not name.startswith("__"):
                yield from _mat5(name, value, workspace, read_nested, 1)


def _mat5(
    name: str, value: Any, workspace: Workspace, read_nested: NestedReader, depth: int
) -> Variables:
    workspace.limits.check("max_nesting", depth, "The depth of nesting")
    if type(value) is np.ndarray and value.dtype.names:
        for field in value.dtype.names:
            inner = value[field].item() if value.size == 1 else value[field]
            yield from _mat5(f"{name}.{field}", inner, workspace, read_nested, depth + 1)
    elif type(value) is np.ndarray and value.dtype == object:
        links = read_nested(name, value, Tree(_mat5_items, _mat5_field, _plain))
        workspace.limits.check(
            "max_nesting", depth + NESTED_DEPTH * bool(links), "The depth of nesting"
        )
        yield from links.items() or [(name, cells_of(value.shape, map(_plain, value.flat)))]
    else:
        yield name, _plain(value)


def _mat5_items(node: Any) -> list[Any]:
    """The items of a vector of cells or of structs."""
    if type(node) is not np.ndarray or node.size not in node.shape:
        return []
    if node.dtype.names:
        return list(node.reshape(-1, 1))
    return list(node.flat) if node.dtype == object else []


def _mat5_field(node: Any, name: str) -> Any:
    found = type(node) is np.ndarray and node.size == 1 and name in (node.dtype.names or ())
    return node[name].item() if found else None


def dense(matrix: Any) -> LazyArray | str:
    """A sparse matrix, which is filled in a slab at a time."""
    columns = scipy.sparse.csc_array(matrix)
    columns.check_format(full_check=True)

    def read(slab: Slab) -> Array:
        return np.asarray(columns[slab[1], slab[0]].toarray().T)

    return numbers_or_words(LazyArray(columns.shape, columns.dtype, read, True, assembled=True))


def _plain(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        return dense(value)
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return f"a MATLAB object, {SAVE_OBJECTS}"
    if isinstance(value, scipy.io.matlab.MatlabObject):
        return f"an object of the class {value.classname!s:.60}, {SAVE_OBJECTS}"
    if type(value) is not np.ndarray or value.dtype.kind not in "iufcU":
        return "not an array of numbers"
    return value


def cells_of(shape: tuple[int, ...], items: Iterator[Any]) -> Array:
    """An object array of this shape, from its items in C order."""
    return np.fromiter(items, object, math.prod(shape)).reshape(shape)


def cell_depth(cells: Array) -> int:
    """The most axes that any cell has."""
    return max((getattr(cell, "ndim", 0) for cell in cells.flat), default=0)
