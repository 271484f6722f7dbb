"""The few matrix operations that everything else is built from."""

from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# From this size, a few eigenpairs come faster one matrix at a time than all do in one batch.
_PARTIAL_FROM = 32


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose over the last two axes."""
    return matrices.conj().mT


def times(rows: Array, matrix: Array) -> Array:
    """(..., a, b, n) @ (..., n, m), as one product for each matrix."""
    *stack, a, b, size = rows.shape
    product: Array = rows.reshape(*stack, a * b, size) @ matrix
    return product.reshape(*product.shape[:-2], a, b, matrix.shape[-1])


def squared(values: Array) -> Array:
    """|values|^2 without the square root that `abs` takes."""
    return np.asarray(values.real**2 + values.imag**2)


def decibels(ratios: Array) -> Array:
    """10 log10, which is minus infinity at 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(ratios))


def energy(values: Array) -> float:
    """The sum of |values|^2, in double precision so that tiny gains do not underflow."""
    parts = np.ascontiguousarray(values).reshape(-1).view(values.real.dtype)
    return float(np.einsum("i,i", parts, parts, dtype=np.float64))


def row_gram(matrix: Array) -> Array:
    """matrix @ matrix^H, at half the cost of a product."""
    return _rank_update(matrix, size=matrix.shape[0], trans=2)


def column_gram(matrix: Array) -> Array:
    """matrix^H @ matrix, at half the cost of a product."""
    return _rank_update(matrix, size=matrix.shape[1], trans=0)


def _rank_update(matrix: Array, size: int, trans: int) -> Array:
    if matrix.size == 0:
        return np.zeros((size, size), matrix.dtype)
    herk: Any = scipy.linalg.get_blas_funcs("herk", (matrix,))
    # BLAS sees a C-ordered array as its transpose, and fills one triangle.
    lower = np.asarray(herk(1.0, matrix.T, trans=trans)).T
    gram: Array = lower + adjoint(lower)
    np.fill_diagonal(gram, lower.diagonal())
    return gram


def leading_eigenpairs(gram: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues of a Hermitian matrix, descending, and their vectors."""
    size = len(gram)
    if 0 < count < size / 2:
        try:
            values, vectors = scipy.linalg.eigh(
                gram, subset_by_index=(size - count, size - 1), check_finite=False
            )
            if len(values) == count:
                return values[::-1], np.ascontiguousarray(vectors[:, ::-1])
        except np.linalg.LinAlgError:
            pass  # The partial solver can give up on tight clusters; the full one does not.
    values, vectors = scipy.linalg.eigh(gram, driver="evd", check_finite=False)
    return values[::-1][:count], np.ascontiguousarray(vectors[:, ::-1][:, :count])


def batched_eigenpairs(grams: Array, count: int) -> tuple[Array, Array]:
    """`leading_eigenpairs` over the last two axes, for many small complex128 matrices.

    LAPACK is called directly: at these sizes `scipy.linalg.eigh` takes half as long again.
    """
    *batch, size, _ = grams.shape
    if size >= max(_PARTIAL_FROM, 8 * count):
        solve = partial(scipy.linalg.lapack.zheevx, range="I", il=size - count + 1, iu=size)
        values, vectors, found, _, failures = zip(
            *map(solve, grams.reshape(-1, size, size)), strict=True
        )
        if set(found) == {count} and not any(failures):
            return (
                np.reshape(values, (*batch, size))[..., :count][..., ::-1],
                np.reshape(vectors, (*batch, size, count))[..., ::-1],
            )
    full = np.linalg.eigh(grams)
    return full.eigenvalues[..., ::-1][..., :count], full.eigenvectors[..., ::-1][..., :count]


def padded(values: Array, shape: tuple[int, ...]) -> Array:
    """`values` in the leading corner of zeros of the given shape."""
    if values.shape == shape:
        return values
    result = np.zeros(shape, values.dtype)
    result[tuple(map(slice, values.shape))] = values
    return result
