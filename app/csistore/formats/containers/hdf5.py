"""HDF5 files as variables like those of `mat_files`. This runs in the sandbox's child."""

from dataclasses import replace
from functools import cache
from typing import IO, Any

import h5py
import hdf5plugin  # noqa: F401 (registers Blosc, Zstandard, LZ4 and other filters)
import numpy as np
import scipy.sparse

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError, UnreadableError
from csistore.formats.containers.attributes import decoded, text_of
from csistore.formats.containers.lazy import LazyArray, Slab, loaded
from csistore.formats.containers.mat_files import (
    NESTED_DEPTH,
    SAVE_OBJECTS,
    NestedReader,
    Tree,
    Variables,
    cells_of,
    dense,
)
from csistore.formats.containers.workspace import Workspace

# netCDF4 stores a dimension that has no coordinates as a data set of zeros with this name.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


class Hdf5:
    """Plain HDF5, and what MATLAB's -v7.3 and Octave's -hdf5 write, whose axes are reversed."""

    def __init__(
        self, file: IO[bytes], workspace: Workspace, v73: bool, read_nested: NestedReader
    ) -> None:
        self._read_nested = read_nested
        self._file, self._limits, self._visited = h5py.File(file, "r"), workspace.limits, 0
        self.matlab = v73 or any(
            "OCTAVE_NEW_FORMAT" in x.attrs for _, x in self._members(self._file)
        )

    def variables(self, group: Any = None, prefix: str = "", depth: int = 1) -> Variables:
        """Each variable below `group`, by default the file's root, with its dotted name."""
        self._limits.check("max_nesting", depth, "The depth of nesting")
        tree = Tree(self._items, self._field, lambda x: self._value(x, in_cell=True))
        for key, item in self._members(self._file if group is None else group):
            name = prefix + key
            if text_of(item.attrs.get("NAME")).startswith(_BARE_DIMENSION):
                continue
            if self._is_octave_object(item):
                yield name, f"an Octave object, {SAVE_OBJECTS}"
                continue
            if "OCTAVE_NEW_FORMAT" in item.attrs:
                parts = dict(self._members(item))
                item, kind = parts["value"], self._checked(parts["type"])[()].decode()
                if not kind.endswith(("matrix", "scalar", "scalar struct")) or "sparse" in kind:
                    yield name, f"an Octave {kind}, which needs save -v7"
                    continue
            if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
                yield from self.variables(item, f"{name}.", depth + 1)
            elif links := self._read_nested(name, item, tree):
                self._limits.check("max_nesting", depth + NESTED_DEPTH, "The depth of nesting")
                yield from links.items()
            else:
                yield name, self._value(item)

    def _is_octave_object(self, item: Any) -> bool:
        """Octave gives up on an object after writing its type, and before marking it as its own."""
        kind = self._field(item, "type")
        if not isinstance(kind, h5py.Dataset) or kind.shape != () or kind.dtype.kind != "S":
            return False
        unfinished = len(item) == 1 or "OCTAVE_NEW_FORMAT" in item.attrs
        return unfinished and self._checked(kind)[()] in (b"class", b"object")

    def _items(self, node: Any) -> list[Any]:
        """The items of a vector of cells, if they are structs."""
        if not (isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype)):
            return []
        if not node.size or node.size not in self._checked(node).shape:
            return []
        self._limits.check("max_variables", self._visited + node.size, "The number of variables")
        references = node[()].ravel()
        first = self._file[references[0]]
        if not isinstance(first, h5py.Group) or "MATLAB_sparse" in first.attrs:
            return []
        self._count(node.size)
        return [self._file[reference] for reference in references]

    def _field(self, node: Any, name: str) -> Any:
        link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
        return node[name] if isinstance(link, h5py.HardLink) else None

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
        if isinstance(item, h5py.Group) and "MATLAB_sparse" in item.attrs:
            return self._sparse(item)
        if not isinstance(item, h5py.Dataset) or self._checked(item).shape is None:
            return "not an array"
        if item.attrs.get("MATLAB_empty") or "OCTAVE_EMPTY_MATRIX" in item.attrs:
            return np.zeros((0, 0))
        if item.attrs.get("MATLAB_class") == b"char" and item.size < 1000:
            return np.array(["".join(map(chr, item[()].ravel()))])
        if h5py.check_ref_dtype(item.dtype) and not in_cell:
            self._count(item.size)
            cells = (self._value(self._file[ref], in_cell=True) for ref in item[()].flat)
            return cells_of(item.shape, cells).T
        return self._numbers(item)

    def _sparse(self, group: Any) -> LazyArray | str:
        """Compressed columns. A matrix of zeros has neither values nor rows."""
        values, rows, starts = (self._field(group, name) for name in ("data", "ir", "jc"))
        shape = int(group.attrs["MATLAB_sparse"]), self._checked(starts).size - 1
        if values is None:
            return dense(scipy.sparse.csc_array(shape))
        if isinstance(data := self._numbers(self._checked(values)), str):
            return data

        @cache
        def matrix() -> Any:
            indices = (self._checked(x)[()].astype(np.int64) for x in (rows, starts))
            return dense(scipy.sparse.csc_array((loaded(data), *indices), shape))

        return LazyArray(shape, data.dtype, lambda slab: matrix().read(slab), True, assembled=True)

    def _numbers(self, item: Any) -> LazyArray | str:
        if "MATLAB_object_decode" in item.attrs:
            return f"a MATLAB object, {SAVE_OBJECTS}"

        def read(slab: Slab) -> Array:
            try:
                return np.asarray(item[slab])
            except OSError:
                _check_filters(item)
                raise

        shape = item.shape[::-1] if self.matlab else item.shape
        array = LazyArray(shape, item.dtype, read, self.matlab)
        if self.matlab:  # finding the name of a cell would take a search through the file
            return decoded("an array", array, item.attrs)
        array = replace(array, dimensions=self._dimensions(item))
        return decoded(item.name.lstrip("/"), array, item.attrs)

    def _dimensions(self, dataset: Any) -> tuple[str, ...]:
        """Each axis's label, or else the name of its dimension scale, as netCDF4 attaches them."""
        if dataset.ndim == 1 and text_of(dataset.attrs.get("CLASS")) == "DIMENSION_SCALE":
            return (dataset.name.rpartition("/")[2],)
        names = [""] * dataset.ndim
        if len(scales := dataset.attrs.get("DIMENSION_LIST", ())) == dataset.ndim:
            paths = (self._file[x[0]].name if len(x) else "" for x in scales)
            names = [(path or "").rpartition("/")[2] for path in paths]
        if len(labels := np.ravel(dataset.attrs.get("DIMENSION_LABELS", ()))) == dataset.ndim:
            names = [text_of(label) or name for label, name in zip(labels, names, strict=True)]
        return tuple(names) if any(names) else ()


def _check_filters(dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            called = f" ({name.decode(errors='replace'):.60})" if name else ""
            raise UnreadableError(
                f"{dataset.name.lstrip('/')!r} in the HDF5 file needs the filter {number}{called}, "
                "which csistore does not have. Save it with gzip, or uncompressed."
            )


def _reaches_out(name: str, how: str) -> InvalidInputError:
    return InvalidInputError(
        f"{name!r} in the HDF5 file is {how}, and an upload may not reach other files. "
        "Copy the data into the file itself."
    )
