"""The leading eigenvectors of Hermitian matrices, one in each lane, with no branch on their values.

Householder reflections make the matrix tridiagonal, Sturm counts close in on each eigenvalue, and
inverse iteration finds its vector. That is LAPACK's way, and far less work than Jacobi's.
"""

import math

from csistore.channel.kernel.compiler import compiled
from csistore.channel.kernel.lanes import (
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
from csistore.channel.kernel.memory import Pointer, after, allocate, clear, release

# The matrix is brought to trace 1, and these are shares of that.
_NOTHING = 1e-100
_SMALLEST_PIVOT = 1e-18

_QUARTERINGS = 23  # to 1e-14, which is far below the weakest stream that is sent
_CLOSE_ENOUGH = 1e-7  # of the eigenvalue itself: the channels are known no better
_ITERATIONS = 3


@compiled
def leading_vectors(out: Pointer, matrix: Pointer, size: int, count: int) -> None:
    """`count` orthonormal vectors, as rows. It spoils the matrix, which must not be negative."""
    trace = filled(DOUBLES, 0)
    for k in range(size):
        trace += real(matrix[k * size + k])
    scale = if_less(0, trace, 1 / trace, 0)
    for a in range(size):
        for b in range(a + 1):
            matrix[a * size + b] *= scale
    diagonal, phases = allocate(DOUBLES, (3 + count) * size), allocate(COMPLEX_DOUBLES, size)
    beside = after(diagonal, size)
    weights = after(diagonal, 2 * size)
    vectors = after(diagonal, 3 * size)
    _tridiagonalise(matrix, size, diagonal, beside, weights, phases)
    for rank in range(count):
        value = _eigenvalue(diagonal, beside, size, size - 1 - rank)
        _eigenvector(vectors, rank, diagonal, beside, size, value)
        u = after(out, rank * size)
        for k in range(size):
            u[k] = phases[k] * vectors[rank * size + k]
        for k in range(size - 2, -1, -1):
            v, along = after(matrix, k * size), filled(COMPLEX_DOUBLES, 0)
            for a in range(k + 1, size):
                along = fma(conj(v[a]), u[a], along)
            along *= 0 - weights[k]
            for a in range(k + 1, size):
                u[a] = fma(along, v[a], u[a])
    release((diagonal, phases))


@compiled
def _tridiagonalise(
    matrix: Pointer,
    size: int,
    diagonal: Pointer,
    beside: Pointer,
    weights: Pointer,
    phases: Pointer,
) -> None:
    """Reflection k is I - weights[k] v v^H, with v right of the diagonal in row k.

    `phases` then make the tridiagonal matrix real.
    """
    w = allocate(COMPLEX_DOUBLES, size)
    phases[0] = filled(COMPLEX_DOUBLES, 1)
    for k in range(size - 1):
        v, length = after(matrix, k * size), filled(DOUBLES, 0)
        for a in range(k + 1, size):
            v[a] = matrix[a * size + k]
            length += squared(v[a])
        length, first = sqrt(length), sqrt(squared(v[k + 1]))
        phase = if_less(_NOTHING, first, v[k + 1] / first, 1)
        v[k + 1] = phase * (first + length)
        weight = if_less(_NOTHING, length, 1 / (length * (length + first)), 0)
        diagonal[k], beside[k], weights[k] = real(v[k]), length, weight
        phases[k + 1] = phases[k] * (0 - phase)
        clear(w, size)
        for a in range(k + 1, size):
            row, own = after(matrix, a * size), v[a]
            total = own * real(row[a])
            for b in range(k + 1, a):
                total, w[b] = fma(row[b], v[b], total), fma(conj(row[b]), own, w[b])
            w[a] = total
        along = filled(DOUBLES, 0)
        for a in range(k + 1, size):
            along += real(conj(v[a]) * w[a])
        for a in range(k + 1, size):
            w[a] = (v[a] * (along * weight / 2) - w[a]) * weight
        for a in range(k + 1, size):
            row, own, moved = after(matrix, a * size), v[a], w[a]
            for b in range(k + 1, a + 1):
                row[b] = fma(own, conj(w[b]), fma(moved, conj(v[b]), row[b]))
    diagonal[size - 1], beside[size - 1] = real(matrix[size * size - 1]), filled(DOUBLES, 0)
    release((w,))


@compiled
def _eigenvalue(diagonal: Pointer, beside: Pointer, size: int, below: int) -> Lanes:
    """The one with so many `below` it. Three Sturm counts at a time keep the divider busy."""
    low, step = filled(DOUBLES, -1e-9), (1 + 2e-9) / 4
    for _ in range(_QUARTERINGS):
        a = b = c = filled(DOUBLES, 1)
        under_a = under_b = under_c = coupling = filled(DOUBLES, 0)
        for k in range(size):
            shifted = diagonal[k] - low
            a, b = shifted - step - coupling / a, shifted - 2 * step - coupling / b
            c = shifted - 3 * step - coupling / c
            under_a, under_b = under_a + if_less(a, 0, 1, 0), under_b + if_less(b, 0, 1, 0)
            under_c += if_less(c, 0, 1, 0)
            coupling = beside[k] * beside[k] + _NOTHING
        passed = if_less(below, under_a, 0, 1) + if_less(below, under_b, 0, 1)
        low += step * (passed + if_less(below, under_c, 0, 1))
        step /= 4
        if everywhere_less(step, _CLOSE_ENOUGH * low):
            break
    return low + 2 * step


@compiled
def _eigenvector(
    vectors: Pointer, rank: int, diagonal: Pointer, beside: Pointer, size: int, value: Lanes
) -> None:
    """Row `rank` of `vectors`. It is kept apart from those before it, whose values may be equal."""
    x, upper = after(vectors, rank * size), allocate(DOUBLES, 3 * size)
    for k in range(size):
        x[k] = filled(DOUBLES, math.sin(1 + k * (k + 2.4 * rank + 1) + rank))  # anything irregular
    for _ in range(_ITERATIONS):
        _solve_shifted(x, upper, diagonal, beside, size, value)
        for before in range(rank):
            other, along = after(vectors, before * size), filled(DOUBLES, 0)
            for k in range(size):
                along = fma(other[k], x[k], along)
            for k in range(size):
                x[k] -= along * other[k]
        length = filled(DOUBLES, 0)
        for k in range(size):
            length = fma(x[k], x[k], length)
        scale = if_less(0, length, 1 / sqrt(length), 0)
        for k in range(size):
            x[k] *= scale
    release((upper,))


@compiled
def _solve_shifted(
    x: Pointer, upper: Pointer, diagonal: Pointer, beside: Pointer, size: int, value: Lanes
) -> None:
    """x becomes (T - value I)^-1 x, by elimination with exchanges of rows."""
    zero = filled(DOUBLES, 0)
    first, second, side = diagonal[0] - value, beside[0], x[0]
    for k in range(size):
        under = beside[k]
        middle, right, their_side = zero, zero, zero
        if k + 1 < size:
            middle, right, their_side = diagonal[k + 1] - value, beside[k + 1], x[k + 1]
        ours, theirs = first * first, under * under
        pivot = if_less(ours, theirs, under, first)
        inverse = 1 / if_less(pivot * pivot, _SMALLEST_PIVOT**2, _SMALLEST_PIVOT, pivot)
        upper[3 * k], upper[3 * k + 1] = inverse, if_less(ours, theirs, middle, second)
        upper[3 * k + 2] = if_less(ours, theirs, right, 0)
        x[k] = if_less(ours, theirs, their_side, side)
        factor = if_less(ours, theirs, first, under) * inverse
        first = if_less(ours, theirs, second, middle) - factor * upper[3 * k + 1]
        second = if_less(ours, theirs, 0, right) - factor * upper[3 * k + 2]
        side = if_less(ours, theirs, side, their_side) - factor * x[k]
    following, further = zero, zero
    for k in range(size - 1, -1, -1):
        x[k] = (x[k] - upper[3 * k + 1] * following - upper[3 * k + 2] * further) * upper[3 * k]
        following, further = x[k], following
