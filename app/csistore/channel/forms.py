"""The two forms of a tensor of (rx, tx) matrices, its *slices*: written out, or as path factors.

Both have the same methods, so most code need not know which it has. Arrays are complex64.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse

from csistore.channel.linalg import (
    Array,
    adjoint,
    column_gram,
    energy,
    row_gram,
    squared,
    times,
)

Side: TypeAlias = Literal["rx", "tx"]


@dataclass(frozen=True)
class Dense:
    """Every slice written out: `slices` is (slice, rx, tx)."""

    slices: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        """(slice, rx, tx)"""
        count, rx, tx = self.slices.shape
        return count, rx, tx

    @property
    def arrays(self) -> tuple[Array, ...]:
        """The arrays that hold its numbers."""
        return (self.slices,)

    def dense(self) -> "Dense":
        """The tensor with every slice written out."""
        return self

    def take(self, slices: Array | slice) -> "Dense":
        """Only these slices, in this order."""
        return Dense(self.slices[slices])

    def corner(self, rx: int, tx: int) -> "Dense":
        """Only the first `rx` rows and `tx` columns of each slice."""
        return Dense(np.ascontiguousarray(self.slices[:, :rx, :tx]))

    def weighted(self, rx: Array, tx: Array) -> "Dense":
        """Each row and each column times a real factor of its own: `rx` is (rx,), `tx` (tx,)."""
        return Dense(self.slices * np.outer(rx, tx).astype(np.float32))

    @cached_property
    def energy(self) -> float:
        """The sum of |entry|^2, worked out in double precision."""
        return energy(self.slices)

    def scaled(self, factor: float) -> "Dense":
        """Every entry times `factor`."""
        return Dense(self.slices * np.float32(factor))

    def project(self, rx_basis: Array | None = None, tx_basis: Array | None = None) -> "Dense":
        """A^H X B for each slice X, with A (rx, rank) and B (tx, rank). None stands for I."""
        count, rx, tx = self.shape
        slices = self.slices
        if tx_basis is not None:
            slices = (slices.reshape(count * rx, tx) @ tx_basis).reshape(
                count, rx, tx_basis.shape[1]
            )
        if rx_basis is not None:
            slices = adjoint(rx_basis) @ slices
        return Dense(slices)

    def gram(self, side: Side, path_basis: Array | None = None) -> Array:
        """The sum over slices X of X X^H, as (rx, rx), or of X^H X, as (tx, tx).

        With a `path_basis` C (slice, rank), the slices are first projected on its columns.
        """
        slices = self.slices if path_basis is None else self.combine(adjoint(path_basis))
        count, rx, tx = slices.shape
        if side == "tx":
            return column_gram(slices.reshape(count * rx, tx))
        return row_gram(slices.swapaxes(0, 1).reshape(rx, count * tx))

    def path_gram(self) -> Array:
        """The inner products of the slices with each other: (slice, slice)."""
        count, rx, tx = self.shape
        return row_gram(self.slices.reshape(count, rx * tx))

    def spectra(self) -> tuple[Array, Array, Array]:
        """The energy in each slice, row and column: (slice,), (rx,) and (tx,)."""
        power = squared(self.slices)
        by_row = power.sum(2)
        return by_row.sum(1), by_row.sum(0), power.sum((0, 1))

    def combine(self, coefficients: Array) -> Array:
        """The weighted sums of the slices: (instant, slice) -> (instant, rx, tx).

        Whole numbers (instant,) pick one slice each.
        """
        count, rx, tx = self.shape
        if coefficients.dtype.kind == "i":
            if count == 0:
                return np.zeros((len(coefficients), rx, tx), np.complex64)
            return np.asarray(self.slices[coefficients])
        sums: Array = coefficients @ self.slices.reshape(count, rx * tx)
        return sums.reshape(*sums.shape[:-1], rx, tx)

    def summed(self, weights: Array, groups: Array, count: int) -> "Dense":
        """`count` slices, each the weighted sum of those that `groups` assigns to it."""
        (_, rx, tx), live = self.shape, np.flatnonzero(weights)
        entries = weights[live], (groups[live], live)
        adding = scipy.sparse.csr_array(entries, shape=(count, len(weights)))
        sums: Array = adding @ self.slices.reshape(len(weights), rx * tx)
        return Dense(sums.reshape(count, rx, tx))

    def apply_to_rows(self, coefficients: Array, vectors: Array, transposed: bool = False) -> Array:
        """H v, or H^T v, where H is what `combine` makes of coefficients (instant, slice).

        The vectors v are rows: (instant, stream, tx) gives (instant, stream, rx), or the reverse.
        """
        channels = self.combine(coefficients)
        return np.asarray(vectors @ (channels if transposed else channels.mT))

    def apply(self, coefficients: Array, precoders: Array) -> Array:
        """`apply_to_rows` by columns: precoders (tx, instant, stream) -> (instant, rx, stream)."""
        return self.apply_to_rows(coefficients, np.moveaxis(precoders, -3, -1)).mT

    carry = apply_to_rows  # a released name


@dataclass(frozen=True)
class Factored:
    """Path factors: slice p is `left[p].T @ right[p]`, of (slice, rank, rx) and (slice, rank, tx).

    `right` is kept near unit size, so that `left` alone carries a link's gain.
    """

    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        """(slice, rx, tx)"""
        return len(self.left), self.left.shape[2], self.right.shape[2]

    @property
    def rank(self) -> int:
        """How many outer products make each slice."""
        return int(self.left.shape[-2])

    @property
    def arrays(self) -> tuple[Array, ...]:
        """The arrays that hold its numbers."""
        return self.left, self.right

    def dense(self) -> Dense:
        """The tensor with every slice written out."""
        return Dense(self.left.mT @ self.right)

    def take(self, slices: Array | slice) -> "Factored":
        """Only these slices, in this order."""
        return Factored(self.left[slices], self.right[slices])

    def corner(self, rx: int, tx: int) -> "Factored":
        """Only the first `rx` rows and `tx` columns of each slice."""
        return Factored(*map(np.ascontiguousarray, (self.left[..., :rx], self.right[..., :tx])))

    def weighted(self, rx: Array, tx: Array) -> "Factored":
        """Each row and each column times a real factor of its own: `rx` is (rx,), `tx` (tx,)."""
        return Factored(self.left * rx.astype(np.float32), self.right * tx.astype(np.float32))

    @cached_property
    def energy(self) -> float:
        """The sum of |entry|^2, worked out in double precision."""
        return float(self.slice_energies().sum())

    def slice_energies(self) -> Array:
        """`energy` of each slice, as float64 (slice,)."""
        left, right = (_slice_grams(np.asarray(side, np.complex128)) for side in self.arrays)
        return np.asarray((left * right).real.sum((1, 2)).clip(0))

    def scaled(self, factor: float) -> "Factored":
        """Every entry times `factor`."""
        return Factored(self.left * np.float32(factor), self.right)

    def project(self, rx_basis: Array | None = None, tx_basis: Array | None = None) -> "Factored":
        """A^H X B for each slice X, with A (rx, rank) and B (tx, rank). None stands for I."""
        return Factored(
            self.left if rx_basis is None else times(self.left, rx_basis.conj()),
            self.right if tx_basis is None else times(self.right, tx_basis),
        )

    def gram(self, side: Side, path_basis: Array | None = None) -> Array:
        """The sum over slices X of X X^H, as (rx, rx), or of X^H X, as (tx, tx).

        With a `path_basis` C (slice, rank), the slices are first projected on its columns.
        """
        outer, inner = (self.left, self.right) if side == "rx" else (self.right, self.left)
        if path_basis is None:
            weighted = _rows(_slice_grams(inner) @ outer.conj())
        else:
            coupling = row_gram(path_basis.conj()).repeat(self.rank, 0).repeat(self.rank, 1)
            weighted = (row_gram(_rows(inner)) * coupling) @ _rows(outer).conj()
        gram: Array = _rows(outer).T @ weighted
        return gram if side == "rx" else gram.conj()

    def path_gram(self) -> Array:
        """The inner products of the slices with each other: (slice, slice)."""
        products = row_gram(_rows(self.left)) * row_gram(_rows(self.right))
        by_rows = sum(products[i :: self.rank] for i in range(self.rank))
        return np.asarray(sum(np.asarray(by_rows)[:, i :: self.rank] for i in range(self.rank)))

    def spectra(self) -> tuple[Array, Array, Array]:
        """The energy in each slice, row and column: (slice,), (rx,) and (tx,)."""
        rows = (self.left * (_slice_grams(self.right) @ self.left.conj())).real.sum(1)
        columns = (self.right * (_slice_grams(self.left) @ self.right.conj())).real.sum((0, 1))
        return rows.sum(1).clip(0), rows.sum(0).clip(0), columns.clip(0)

    def combine(self, coefficients: Array) -> Array:
        """The weighted sums of the slices: (instant, slice) -> (instant, rx, tx)."""
        if coefficients.shape[-2] > 8:  # writing the slices out then pays for itself
            return self.dense().combine(coefficients)
        weights = coefficients.repeat(self.rank, -1)[..., None]  # (instant, slice * rank, 1)
        left = _rows(self.left) * weights
        return np.asarray(left.mT @ _rows(self.right))

    def apply_to_rows(self, coefficients: Array, vectors: Array, transposed: bool = False) -> Array:
        """As `Dense.apply_to_rows`. For few streams it takes two products that form no channel."""
        (_, rx, tx), (instants, streams) = self.shape, vectors.shape[-3:-1]
        if rx * tx * (instants + 4 * self.rank) < instants * streams * self.rank * (rx + tx):
            return self.dense().apply_to_rows(coefficients, vectors, transposed)
        first, second = (self.left, self.right) if transposed else (self.right, self.left)
        by_path = times(vectors, _rows(first).mT)  # (instant, stream, slice * rank)
        by_path *= coefficients.repeat(self.rank, -1)[..., None, :]
        return times(by_path, _rows(second))

    def apply(self, coefficients: Array, precoders: Array) -> Array:
        """`apply_to_rows` by columns: precoders (tx, instant, stream) -> (instant, rx, stream)."""
        return self.apply_to_rows(coefficients, np.moveaxis(precoders, -3, -1)).mT

    carry = apply_to_rows  # a released name


Form: TypeAlias = Dense | Factored


def numbers(form: Form) -> int:
    """How many complex numbers the form holds."""
    return sum(array.size for array in form.arrays)


def concatenated(forms: list[Form]) -> Form:
    """Their slices, one after another; as path factors if all are, and of one rank."""
    forms = [form for form in forms if form.shape[0]] or forms[:1]
    if len({form.rank if isinstance(form, Factored) else 0 for form in forms}) > 1:
        forms = [form.dense() for form in forms]
    return type(forms[0])(*map(np.concatenate, zip(*(x.arrays for x in forms), strict=True)))


def normalised(form: Form) -> tuple[Form, float]:
    """The tensor at unit norm, and its norm. Squares of real gains underflow in complex64."""
    norm = float(np.sqrt(form.energy))
    return (form.scaled(1 / norm) if norm else form), norm


def _rows(factors: Array) -> Array:
    """(slice, rank, size) -> (slice * rank, size)"""
    count, rank, size = factors.shape
    return factors.reshape(count * rank, size)


def _slice_grams(factors: Array) -> Array:
    """F F^H as (slice, rank, rank), of factors (slice, rank, size), with no conjugated copy."""
    return np.asarray(np.vecdot(factors[:, None], factors[:, :, None]))
