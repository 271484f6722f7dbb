"""Arrays that stay in their file until a part of them is needed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import IO, Any, TypeAlias

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError, UnreadableError

Slab: TypeAlias = tuple[slice, ...]

SLAB_BYTES = 32 << 20  # the most of a large array that is in memory at a time

_GAP_BYTES = 32 << 10  # reading past so much costs about as much as another read
_SPAN_BYTES = 1 << 20  # the most that is read at a time, where only a part of it is wanted


@dataclass(frozen=True)
class LazyArray:
    """`shape` is as the file's author knew it. A `fortran` array is stored with its axes reversed.

    `read` takes a slab in stored order: single indices, then one range, then whole axes.
    `unit` is what the file says of it, if anything. An `assembled` array was put together from
    records, a sparse matrix or nested structs. `dimensions` are the file's names for the axes of
    `shape`, if it has any.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Slab], Array]
    fortran: bool = False
    unit: str = ""
    assembled: bool = False
    dimensions: tuple[str, ...] = ()

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of items."""
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        """The memory that it would take."""
        return self.size * self.dtype.itemsize

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape in the order in which `read` takes and gives axes."""
        return self.shape[::-1] if self.fortran else self.shape

    def load(self) -> Array:
        """The whole array, in `shape`."""
        whole = self.read(tuple(slice(0, size) for size in self.stored_shape))
        return whole.T if self.fortran else whole

    def gather(self, box: Slab) -> Array:
        """As `read`, but with any range along each axis."""
        shape, sizes = self.stored_shape, [part.stop - part.start for part in box]
        axis = next((i for i, size in enumerate(sizes) if size > 1), self.ndim)
        if 0 in sizes or tuple(sizes[axis + 1 :]) == shape[axis + 1 :]:
            return self.read(box)
        before, span, after = box[:axis], box[axis], box[axis + 1 :]
        row_bytes = self.dtype.itemsize * math.prod(shape[axis + 1 :])
        gap_bytes = row_bytes - self.dtype.itemsize * math.prod(sizes[axis + 1 :])
        result = np.empty(sizes, self.dtype)
        rows = result.reshape(sizes[axis:])
        if gap_bytes > _GAP_BYTES:
            for row, index in enumerate(range(span.start, span.stop)):
                rows[row] = self.gather((*before, slice(index, index + 1), *after))[(0,) * axis][0]
            return result
        whole, step = [slice(0, size) for size in shape[axis + 1 :]], _SPAN_BYTES // row_bytes or 1
        for row in range(0, len(rows), step):
            part = slice(span.start + row, min(span.start + row + step, span.stop))
            rows[row : row + step] = self.read((*before, part, *whole))[(0,) * axis][:, *after]
        return result

    def transposed(self) -> "LazyArray":
        """The same items with the axes reversed."""
        return replace(
            self, shape=self.shape[::-1], fortran=not self.fortran, dimensions=self.dimensions[::-1]
        )

    def slabs(self) -> Iterator[Slab]:
        """Slabs that cover the array in stored order, none larger than `SLAB_BYTES`."""
        if self.nbytes <= SLAB_BYTES:
            yield tuple(slice(0, size) for size in self.stored_shape)
            return
        shape, room = self.stored_shape, max(1, SLAB_BYTES // self.dtype.itemsize)
        axis = next(i for i in range(self.ndim) if math.prod(shape[i + 1 :]) <= room)
        step = room // math.prod(shape[axis + 1 :])
        rest = tuple(slice(0, size) for size in shape[axis + 1 :])
        for lead in np.ndindex(shape[:axis]):
            for start in range(0, shape[axis], step):
                span = slice(start, min(start + step, shape[axis]))
                yield (*(slice(i, i + 1) for i in lead), span, *rest)


def in_file(
    file: IO[bytes], offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], fortran: bool
) -> LazyArray:
    """An array whose items follow each other in a file."""
    stored = shape[::-1] if fortran else shape

    def read(slab: Slab) -> Array:
        sizes = [part.stop - part.start for part in slab]
        file.seek(offset + first_item(slab, stored) * dtype.itemsize)
        wanted = math.prod(sizes) * dtype.itemsize
        if len(data := file.read(wanted)) != wanted:
            raise UnreadableError("The file is truncated. Send it again, whole.")
        return np.frombuffer(data, dtype).reshape(sizes)

    return LazyArray(shape, dtype, read, fortran)


def first_item(slab: Slab, shape: tuple[int, ...]) -> int:
    """Where a slab starts in its flattened array."""
    return sum(part.start * math.prod(shape[axis + 1 :]) for axis, part in enumerate(slab))


def loaded(value: Any) -> Any:
    """A lazy array in memory, and any other value as it is."""
    return value.load() if isinstance(value, LazyArray) else value


def is_assembled(value: Any) -> bool:
    """Whether the variable, or any of its cells, is an `assembled` lazy array."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(map(is_assembled, value.flat))
    return isinstance(value, LazyArray) and value.assembled


def as_lazy(array: Array | LazyArray) -> LazyArray:
    """Any array behind the interface of a lazy one, without a copy."""
    if isinstance(array, LazyArray):
        return array
    stored = array.T if (fortran := array.flags.f_contiguous) else array
    return LazyArray(array.shape, array.dtype, lambda slab: np.asarray(stored[slab]), fortran)


def joined(real: Array, imag: Array) -> Array:
    """real + j imag, without arithmetic on what may be NaN or infinity."""
    if "c" in (real.dtype.kind, imag.dtype.kind):
        raise InvalidInputError("A real or an imaginary part is itself complex.")
    result = np.empty(real.shape, np.result_type(real, imag, np.complex64))
    result.real, result.imag = real, imag
    return result
