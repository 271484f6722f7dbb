"""Arrays that stay in their file until a part of them is needed."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import UnreadableError

Slab: TypeAlias = tuple[slice, ...]

SLAB_BYTES = 32 << 20  # the most of a large array that is in memory at a time


@dataclass(frozen=True)
class Lazy:
    """`shape` is as the file's author knew it. A `fortran` array is stored with its axes reversed.

    `read` takes a slab in stored order: single indices, then one range, then whole axes.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Slab], Array]
    fortran: bool = False

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return self.shape[::-1] if self.fortran else self.shape

    def load(self) -> Array:
        whole = self.read(tuple(slice(0, size) for size in self.stored_shape))
        return whole.T if self.fortran else whole

    def slabs(self) -> Iterator[Slab]:
        """Slabs that cover the array in stored order, none larger than `SLAB_BYTES`."""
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
) -> Lazy:
    """An array whose items follow each other in a file."""
    stored = shape[::-1] if fortran else shape

    def read(slab: Slab) -> Array:
        sizes = [part.stop - part.start for part in slab]
        file.seek(offset + first_item(slab, stored) * dtype.itemsize)
        wanted = math.prod(sizes) * dtype.itemsize
        if len(data := file.read(wanted)) != wanted:
            raise UnreadableError("The file is truncated. Send it again, whole.")
        return np.frombuffer(data, dtype).reshape(sizes)

    return Lazy(shape, dtype, read, fortran)


def first_item(slab: Slab, shape: tuple[int, ...]) -> int:
    """Where a slab starts in its flattened array."""
    return sum(part.start * math.prod(shape[axis + 1 :]) for axis, part in enumerate(slab))


def loaded(value: Any) -> Any:
    return value.load() if isinstance(value, Lazy) else value


class Workspace(ExitStack):
    """What reading one upload may use. Its scratch files have no name, so a crash leaves none."""

    def __init__(self, folder: Path | None = None) -> None:
        super().__init__()
        self._folder = str(folder) if folder else None

    def file(self) -> IO[bytes]:
        return self.enter_context(tempfile.SpooledTemporaryFile(1 << 20, dir=self._folder))
