"""The leading eigenvectors of Hermitian matrices, one in each lane, with no branch on their values.

Householder reflections make the matrix tridiagonal, Sturm counts close in on each eigenvalue, and
inverse iteration finds its vector. That is LAPACK's way, and far less work than Jacobi's.
"""

import math

from csistore.sinr.kernel.compiler import compiled
from csistore.sinr.kernel.lanes import (
    COMPLEX_DOUBLES,
    DOUBLES,
    Lanes,
    conj,
    everywhere_less,
    filled,
    fma,
    if_less,
    real,
    sqrt,
    squared,
)
from csistore.sinr.kernel.memory import Pointer, after, allocate, clear, release

# The matrix is brought to trace 1, and these are shares of that.
_NEGLIGIBLE = 1e-100
_SMALLEST_PIVOT = 1e-18

_QUARTERINGS = 23  # to 1e-14, which is far below the weakest stream that is sent
_TOLERANCE = 1e-7  # of the eigenvalue itself: the channels are known no better
_ITERATIONS = 3


@compiled
def leading_vectors(out: Pointer, matrix: Pointer, size: int, count: int) -> None:
    """The orthonormal eigenvectors of A with the `count` largest eigenvalues, largest first.

    Args:
        out: COMPLEX_DOUBLES (count, size), with count <= size.
        matrix: A, positive semidefinite: the lower triangle of COMPLEX_DOUBLES (size, size). It is
            destroyed.
    """
    trace = filled(DOUBLES, 0)
    for k in range(size):
        trace += real(matrix[k * size + k])
    scale = if_less(0, trace, 1 / trace, 0)
    for a in range(size):
        for b in range(a + 1):
            matrix[a * size + b] *= scale
    diagonal, phases = allocate(DOUBLES, (3 + count) * size), allocate(COMPLEX_DOUBLES, size)
    off_diagonal = after(diagonal, size)
    weights = after(diagonal, 2 * size)
    vectors = after(diagonal, 3 * size)
    _tridiagonalise(matrix, size, diagonal, off_diagonal, weights, phases)
    for index in range(count):
        value = _eigenvalue(diagonal, off_diagonal, size, size - 1 - index)
        _eigenvector(vectors, index, diagonal, off_diagonal, size, value)
        u = after(out, index * size)
        for k in range(size):
            u[k] = phases[k] * vectors[index * size + k]
        for k in range(size - 2, -1, -1):  # undo the reflections, to get from T's vector to A's
            v, overlap = after(matrix, k * size), filled(COMPLEX_DOUBLES, 0)
            for a in range(k + 1, size):
                overlap = fma(conj(v[a]), u[a], overlap)
            overlap *= 0 - weights[k]
            for a in range(k + 1, size):
                u[a] = fma(overlap, v[a], u[a])
    release((diagonal, phases))


@compiled
def _tridiagonalise(
    matrix: Pointer,
    size: int,
    diagonal: Pointer,
    off_diagonal: Pointer,
    weights: Pointer,
    phases: Pointer,
) -> None:
    """A = Q T Q^H, with T real and tridiagonal, and Q = R_0 R_1 ... diag(phases).

    R_k = I - weights[k] v v^H is a Householder reflection.

    Args:
        matrix: A, COMPLEX_DOUBLES (size, size). Row k gets the v of R_k, right of the diagonal.
        diagonal: Gets T[k, k], as DOUBLES (size,).
        off_diagonal: Gets T[k + 1, k], as DOUBLES (size,) that end in 0.
        weights: DOUBLES (size,), written.
        phases: COMPLEX_DOUBLES (size,), written.
    """
    w = allocate(COMPLEX_DOUBLES, size)
    phases[0] = filled(COMPLEX_DOUBLES, 1)
    for k in range(size - 1):
        v, norm = after(matrix, k * size), filled(DOUBLES, 0)
        for a in range(k + 1, size):
            v[a] = matrix[a * size + k]
            norm += squared(v[a])
        norm, first_modulus = sqrt(norm), sqrt(squared(v[k + 1]))
        phase = if_less(_NEGLIGIBLE, first_modulus, v[k + 1] / first_modulus, 1)
        v[k + 1] = phase * (first_modulus + norm)
        weight = if_less(_NEGLIGIBLE, norm, 1 / (norm * (norm + first_modulus)), 0)
        diagonal[k], off_diagonal[k], weights[k] = real(v[k]), norm, weight
        phases[k + 1] = phases[k] * (0 - phase)

        # Reflect the rest of A from both sides: A += v w^H + w v^H, where w starts as A v.
        clear(w, size)
        for a in range(k + 1, size):
            row, v_a = after(matrix, a * size), v[a]
            total = v_a * real(row[a])
            for b in range(k + 1, a):
                total, w[b] = fma(row[b], v[b], total), fma(conj(row[b]), v_a, w[b])
            w[a] = total
        overlap = filled(DOUBLES, 0)
        for a in range(k + 1, size):
            overlap += real(conj(v[a]) * w[a])
        for a in range(k + 1, size):
            w[a] = (v[a] * (overlap * weight / 2) - w[a]) * weight
        for a in range(k + 1, size):
            row, v_a, w_a = after(matrix, a * size), v[a], w[a]
            for b in range(k + 1, a + 1):
                row[b] = fma(v_a, conj(w[b]), fma(w_a, conj(v[b]), row[b]))
    diagonal[size - 1], off_diagonal[size - 1] = real(matrix[size * size - 1]), filled(DOUBLES, 0)
    release((w,))


@compiled
def _eigenvalue(diagonal: Pointer, off_diagonal: Pointer, size: int, below: int) -> Lanes:
    """The eigenvalue of T that has `below` smaller ones, as DOUBLES. All lie between 0 and 1.

    T - s I has as many negative pivots as T has eigenvalues under s: the Sturm count. Each round
    takes it at three shifts s, with the pivots a, b and c, and keeps a quarter of the interval.
    Three at a time keep the processor's divider busy. T is as `_tridiagonalise` gives it.
    """
    low, step = filled(DOUBLES, -1e-9), (1 + 2e-9) / 4
    for _ in range(_QUARTERINGS):
        a = b = c = filled(DOUBLES, 1)
        count_a = count_b = count_c = coupling = filled(DOUBLES, 0)
        for k in range(size):
            shifted = diagonal[k] - low
            a, b = shifted - step - coupling / a, shifted - 2 * step - coupling / b
            c = shifted - 3 * step - coupling / c
            count_a, count_b = count_a + if_less(a, 0, 1, 0), count_b + if_less(b, 0, 1, 0)
            count_c += if_less(c, 0, 1, 0)
            coupling = off_diagonal[k] * off_diagonal[k] + _NEGLIGIBLE
        passed = if_less(below, count_a, 0, 1) + if_less(below, count_b, 0, 1)
        low += step * (passed + if_less(below, count_c, 0, 1))
        step /= 4
        if everywhere_less(step, _TOLERANCE * low):
            break
    return low + 2 * step


@compiled
def _eigenvector(
    vectors: Pointer, index: int, diagonal: Pointer, off_diagonal: Pointer, size: int, value: Lanes
) -> None:
    """The unit eigenvector of T for `value`, by inverse iteration: x becomes (T - value I)^-1 x.

    It goes into row `index` of `vectors`, DOUBLES (count, size). It is made orthogonal to the rows
    before it, whose eigenvalues may be equal to its own.
    """
    x, upper = after(vectors, index * size), allocate(DOUBLES, 3 * size)
    for k in range(size):
        x[k] = filled(
            DOUBLES, math.sin(1 + k * (k + 2.4 * index + 1) + index)
        )  # anything irregular
    for _ in range(_ITERATIONS):
        _solve_shifted(x, upper, diagonal, off_diagonal, size, value)
        for earlier in range(index):
            other, overlap = after(vectors, earlier * size), filled(DOUBLES, 0)
            for k in range(size):
                overlap = fma(other[k], x[k], overlap)
            for k in range(size):
                x[k] -= overlap * other[k]
        squared_norm = filled(DOUBLES, 0)
        for k in range(size):
            squared_norm = fma(x[k], x[k], squared_norm)
        scale = if_less(0, squared_norm, 1 / sqrt(squared_norm), 0)
        for k in range(size):
            x[k] *= scale
    release((upper,))


@compiled
def _solve_shifted(
    x: Pointer, upper: Pointer, diagonal: Pointer, off_diagonal: Pointer, size: int, value: Lanes
) -> None:
    """x becomes (T - value I)^-1 x, by Gaussian elimination with partial pivoting.

    Step k has two rows, from column k on: (first, second, 0 | rhs), which is left of the steps
    before, and row k + 1, (under, middle, right | next_rhs). In each lane, the one that starts with
    the larger number is the pivot row, and is eliminated from the other.

    Args:
        x: DOUBLES (size,).
        upper: DOUBLES (3, size): working space.
    """
    # The diagonal of the triangular factor, inverted, and the two diagonals above it.
    inverse_pivots, upper_first, upper_second = upper, after(upper, size), after(upper, 2 * size)
    zero = filled(DOUBLES, 0)
    first, second, rhs = diagonal[0] - value, off_diagonal[0], x[0]
    for k in range(size):
        under = off_diagonal[k]
        middle, right, next_rhs = zero, zero, zero
        if k + 1 < size:
            middle, right, next_rhs = diagonal[k + 1] - value, off_diagonal[k + 1], x[k + 1]
        first_squared, under_squared = first * first, under * under
        pivot = if_less(first_squared, under_squared, under, first)
        inverse = 1 / if_less(pivot * pivot, _SMALLEST_PIVOT**2, _SMALLEST_PIVOT, pivot)
        inverse_pivots[k] = inverse
        upper_first[k] = if_less(first_squared, under_squared, middle, second)
        upper_second[k] = if_less(first_squared, under_squared, right, 0)
        x[k] = if_less(first_squared, under_squared, next_rhs, rhs)
        factor = if_less(first_squared, under_squared, first, under) * inverse
        first = if_less(first_squared, under_squared, second, middle) - factor * upper_first[k]
        second = if_less(first_squared, under_squared, 0, right) - factor * upper_second[k]
        rhs = if_less(first_squared, under_squared, rhs, next_rhs) - factor * x[k]
    x_next, x_after_next = zero, zero
    for k in range(size - 1, -1, -1):
        x[k] = (x[k] - upper_first[k] * x_next - upper_second[k] * x_after_next) * inverse_pivots[k]
        x_next, x_after_next = x[k], x_next
