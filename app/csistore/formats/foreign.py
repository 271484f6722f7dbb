"""MATLAB and HDF5 files as trees of arrays. This runs in the sandbox's child process.

Structs and groups become dotted names. A cell array, or one field of a struct array, becomes an
object array. Whatever is not numeric becomes a few words that say what it is.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError, UnreadableError
from csistore.formats.lazy import Lazy, Slab, joined
from csistore.formats.workspace import Workspace

Variables = Iterator[tuple[str, Any]]

_COMPRESSED = 15  # the type of a MAT 5 element that is a zlib stream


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


def mat5_variables(file: Any, workspace: Workspace) -> Variables:
    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
        for name, value in scipy.io.loadmat(file).items():
            if not name.startswith("__"):
                yield from _mat5(name, value, workspace, 1)


def _mat5(name: str, value: Any, workspace: Workspace, depth: int) -> Variables:
    workspace.limits.check("max_nesting", depth, "The depth of nesting")
    if type(value) is np.ndarray and value.dtype.names:
        for field in value.dtype.names:
            inner = value[field].item() if value.size == 1 else value[field]
            yield from _mat5(f"{name}.{field}", inner, workspace, depth + 1)
    elif type(value) is np.ndarray and value.dtype == object:
        yield name, _cells(value.shape, map(_plain, value.flat))
    else:
        yield name, _plain(value)


def _plain(value: Any) -> Any:
    if type(value) is not np.ndarray or value.dtype.kind not in "iufcU":
        return "not an array of numbers"
    return value


def _cells(shape: tuple[int, ...], items: Iterator[Any]) -> Array:
    return np.fromiter(items, object, math.prod(shape)).reshape(shape)


class Hdf5:
    """Plain HDF5, and what MATLAB's -v7.3 and Octave's -hdf5 write, whose axes are reversed."""

    def __init__(self, file: IO[bytes], workspace: Workspace, v73: bool) -> None:
        self._file, self._limits, self._visited = h5py.File(file, "r"), workspace.limits, 0
        self.matlab = v73 or any(
            "OCTAVE_NEW_FORMAT" in x.attrs for _, x in self._members(self._file)
        )

    def variables(self, group: Any = None, prefix: str = "", depth: int = 1) -> Variables:
        self._limits.check("max_nesting", depth, "The depth of nesting")
        for key, item in self._members(self._file if group is None else group):
            name = prefix + key
            if "OCTAVE_NEW_FORMAT" in item.attrs:
                parts = dict(self._members(item))
                item, kind = parts["value"], self._checked(parts["type"])[()].decode()
                if not kind.endswith(("matrix", "scalar", "scalar struct")) or "sparse" in kind:
                    yield name, f"an Octave {kind}, which needs save -v7"
                    continue
            if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
                yield from self.variables(item, f"{name}.", depth + 1)
            else:
                yield name, self._value(item)

    def _members(self, group: Any) -> Variables:
        for key in group:
            link = group.get(key, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                raise _reaches_out(key, "an external link")
            if isinstance(link, h5py.HardLink) and not key.startswith("#"):
                yield key, group[key]
            self._count(1)

    def _count(self, items: int) -> None:
        self._visited += items
        self._limits.check("max_variables", self._visited, "The number of variables")

    def _checked(self, dataset: Any) -> Any:
        if dataset.is_virtual:
            raise _reaches_out(dataset.name, "a virtual data set")
        if dataset.external:
            raise _reaches_out(dataset.name, "external storage")
        return dataset

    def _value(self, item: Any, in_cell: bool = False) -> Any:
        if not isinstance(item, h5py.Dataset) or self._checked(item).shape is None:
            return "not an array"
        if item.attrs.get("MATLAB_empty") or "OCTAVE_EMPTY_MATRIX" in item.attrs:
            return np.zeros((0, 0))
        if item.attrs.get("MATLAB_class") == b"char" and item.size < 1000:
            return np.array(["".join(map(chr, item[()].ravel()))])
        if h5py.check_ref_dtype(item.dtype) and not in_cell:
            self._count(item.size)
            cells = (self._value(self._file[ref], in_cell=True) for ref in item[()].flat)
            return _cells(item.shape, cells).T
        return self._numbers(item)

    def _numbers(self, item: Any) -> Any:
        fields = {name.lower(): name for name in item.dtype.names or ()}
        parts = next((x for x in (("real", "imag"), ("re", "im")) if set(x) == set(fields)), None)
        if not (parts or item.dtype.kind in "iufc") or "MATLAB_object_decode" in item.attrs:
            return "not an array of numbers"

        def convert(values: Array) -> Array:
            return joined(*(values[fields[part]] for part in parts)) if parts else values

        def read(slab: Slab) -> Array:
            return convert(np.asarray(item[slab]))

        shape = item.shape[::-1] if self.matlab else item.shape
        return Lazy(shape, convert(np.zeros(0, item.dtype)).dtype, read, fortran=self.matlab)


def _reaches_out(name: str, how: str) -> InvalidInputError:
    return InvalidInputError(
        f"{name!r} in the HDF5 file is {how}, and an upload may not reach other files. "
        "Copy the data into the file itself."
    )
