"""Batched arithmetic on rows that belong to different users, stations or links."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from csistore.channel.instants import runs_of
from csistore.channel.linalg import Array, times

_SMALL_BASIS = 8  # rows; up to this, a copy for each vector is cheaper than a loop over the bases


class Rectangle(NamedTuple):
    """Items laid out in a row for each distinct key, side by side."""

    keys: Array  # (row,), ascending
    places: tuple[Array, Array]  # each item's row and column, both (item,)
    width: int

    @classmethod
    def of(cls, keys: Array) -> "Rectangle":
        """From each item's key, (item,)."""
        distinct, rows, counts = np.unique(keys, return_inverse=True, return_counts=True)
        columns = np.empty(len(keys), np.int64)
        starts = (counts.cumsum() - counts).repeat(counts)
        columns[np.argsort(rows, kind="stable")] = np.arange(len(keys)) - starts
        return cls(distinct, (rows, columns), int(counts.max(initial=0)))

    def filled(self, values: Array, padding: int = 0) -> Array:
        """(item, ...) -> (row, column, ...), with `padding` in the spare places."""
        table = np.full((len(self.keys), self.width, *values.shape[1:]), padding, values.dtype)
        table[self.places] = values
        return table


def sums_by(owners: Array, values: Array, count: int, weights: Array | None = None) -> Array:
    """For each of `count` owners, the weighted sum of its rows: (row, size) -> (owner, size)."""
    rows = len(owners)
    weights = np.ones(rows) if weights is None else weights
    adding = scipy.sparse.csc_array((weights, owners, np.arange(rows + 1)), shape=(count, rows))
    return np.asarray(adding @ values)


def along_bases(vectors: Array, bases: Array, owners: Array) -> Array:
    """U^H x for each vector x, with U the basis of its owner.

    Args:
        vectors: (n, vector, size).
        bases: (owner, size, size), or a single one for all owners.
        owners: (n,).
    """
    owners = owners % len(bases)
    if bases.shape[1] <= _SMALL_BASIS:
        return np.asarray(vectors @ bases[owners].conj())
    result, order = np.empty_like(vectors), np.argsort(owners, kind="stable")
    for run in runs_of(owners[order]) if len(order) else ():
        own = order[run]
        result[own] = times(vectors[own], bases[owners[own[0]]].conj())
    return result
