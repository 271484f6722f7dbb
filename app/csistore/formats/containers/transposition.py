"""Putting the axes of an array in another order, where it may be far larger than memory."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from csistore.channel.linalg import Array
from csistore.formats.containers.lazy import LazyArray, Slab, first_item, in_file
from csistore.formats.containers.workspace import Workspace


def transposed(array: LazyArray, order: Sequence[int], workspace: Workspace) -> LazyArray:
    """A scratch copy with the stored axes in `order`, made with large reads and writes only.

    The first pass deals each slab out to the slabs of the copy, in one piece for each. The second
    puts the pieces within each of those in their places.
    """
    workspace.need_room(array.nbytes)
    shape, file = tuple(array.stored_shape[i] for i in order), workspace.file()
    copy, item = in_file(file, 0, shape, array.dtype, False), array.dtype.itemsize
    sources, targets = list(array.slabs()), list(copy.slabs())
    source_bounds, target_bounds = _bounds(sources)[:, order], _bounds(targets)
    ends = [first_item(slab, shape) * item for slab in targets]
    for slab, bounds in zip(sources, source_bounds, strict=True):
        block = array.read(slab).transpose(order)
        for target, piece in _overlaps(bounds, target_bounds):
            file.seek(ends[target])
            ends[target] += file.write(np.ascontiguousarray(block[piece]).view(np.uint8).data)
    for slab, bounds in zip(targets, target_bounds, strict=True):
        if len(pieces := [piece for _, piece in _overlaps(bounds, source_bounds)]) > 1:
            block = _assembled(copy.read(slab), pieces)
            file.seek(first_item(slab, shape) * item)
            file.write(block.view(np.uint8).data)
    return copy


def _bounds(slabs: list[Slab]) -> Array:
    """(slab, axis, start or stop)"""
    return np.array([[(part.start, part.stop) for part in slab] for slab in slabs])


def _overlaps(own: Array, others: Array) -> Iterator[tuple[int, Slab]]:
    """The number of each other slab that meets this one, and where in this one it does."""
    shared = others.clip(own[:, :1], own[:, 1:]) - own[:, :1]
    for number in np.flatnonzero((shared[..., 0] < shared[..., 1]).all(1)).tolist():
        yield number, tuple(slice(*ends) for ends in shared[number].tolist())


def _assembled(unordered: Array, pieces: list[Slab]) -> Array:
    block, rest = np.empty_like(unordered), unordered.ravel()
    for piece in pieces:
        size = math.prod(shape := block[piece].shape)
        block[piece], rest = rest[:size].reshape(shape), rest[size:]
    return block
