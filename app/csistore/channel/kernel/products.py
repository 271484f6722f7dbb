"""Complex matrices times lanes, and the way between rows in memory and lanes.

A *row* is given by its address, and the address 0 stands for a row of zeros.
"""

import numpy as np
from numba import carray

from csistore.channel.kernel.compiler import compiled
from csistore.channel.kernel.lanes import COMPLEX_FLOATS, FLOATS, LANES, conj, filled, fma
from csistore.channel.kernel.memory import (
    COMPLEX,
    Pointer,
    after,
    allocate,
    load,
    pointer,
    prefetch,
    release,
    store,
    times_j,
    transpose,
)

TILE = LANES // 2  # the complex numbers of a register
BLOCK = 4  # sums that are kept in registers together
SPARE = TILE + BLOCK  # the lanes that whole tiles and blocks may write past an end

_LINE = 8  # the complex numbers of a cache line
_WORTH_BLAS = 1 << 14  # numbers in a matrix


@compiled
def gather(lanes: Pointer, rows: Pointer, count: int, length: int, conjugate: bool) -> None:
    """lanes[j] gets number j of each of `count` rows. Lanes past those are 0."""
    for start in range(0, length, TILE):
        tile = pointer(FLOATS, after(lanes, start))
        for lane in range(LANES):
            row = rows[lane] if lane < count else 0
            tile[lane] = load(after(pointer(COMPLEX, row), start), length - start if row else 0)
        transpose(tile)
    if conjugate:
        for j in range(length):
            lanes[j] = conj(lanes[j])


@compiled
def expect(rows: Pointer, count: int, length: int) -> None:
    """Start to fetch rows that lie too far apart for the processor to foresee."""
    for k in range(count):
        for start in range(0, length + _LINE - 1 if rows[k] else 0, _LINE):
            prefetch(after(pointer(COMPLEX, rows[k]), min(start, length - 1)))


@compiled
def scatter(lanes: Pointer, rows: Pointer, count: int, length: int, conjugate: bool) -> None:
    """The reverse of `gather`. It spoils the lanes."""
    if conjugate:
        for j in range(length):
            lanes[j] = conj(lanes[j])
    for start in range(0, length, TILE):
        tile = pointer(FLOATS, after(lanes, start))
        transpose(tile)
        for lane in range(count):
            if rows[lane]:
                store(after(pointer(COMPLEX, rows[lane]), start), length - start, tile[lane])


@compiled
def product(
    out: Pointer,
    matrix: Pointer,
    height: int,
    width: int,
    down: int,
    across: int,
    x: Pointer,
    adding: bool,
) -> None:
    """out[i] becomes, or gains, the sum over k of matrix[i down + k across] x[k].

    Most of SINR's time is spent here. If the matrix has no gaps, what lies behind it is fetched
    meanwhile, since that is usually the next one.
    """
    following, gapless = after(matrix, height * width), down == width or across == height
    for i in range(0, height, BLOCK):
        a, b = after(matrix, i * down), after(matrix, min(i + 1, height - 1) * down)
        c = after(matrix, min(i + 2, height - 1) * down)
        d = after(matrix, min(i + 3, height - 1) * down)
        sum_a = sum_b = sum_c = sum_d = filled(COMPLEX_FLOATS, 0)
        if adding:
            sum_a, sum_b, sum_c, sum_d = out[i], out[i + 1], out[i + 2], out[i + 3]
        for k in range(width):
            if gapless:
                prefetch(after(following, i * width + BLOCK * k))
            value, at = x[k], k * across
            sum_a, sum_b = fma(a[at], value, sum_a), fma(b[at], value, sum_b)
            sum_c, sum_d = fma(c[at], value, sum_c), fma(d[at], value, sum_d)
        out[i], out[i + 1], out[i + 2], out[i + 3] = sum_a, sum_b, sum_c, sum_d


@compiled
def through_matrix(
    matrix: Pointer,
    height: int,
    width: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
    count: int,
) -> None:
    """Each target row becomes M, or M^H, times its source row. It may be the same row."""
    given, wanted = (height, width) if adjoint else (width, height)
    down, across = (1, width) if adjoint else (width, 1)
    x = allocate(COMPLEX_FLOATS, given + wanted + 2 * SPARE)
    y = after(x, given + SPARE)
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)
        gather(x, after(sources, start), lanes, given, adjoint)
        product(y, matrix, wanted, given, down, across, x, False)
        scatter(y, after(targets, start), lanes, wanted, adjoint)
    release((x,))


@compiled
def combine(
    out: Pointer, weights: Pointer, count: int, matrix: Pointer, height: int, width: int
) -> None:
    """`count` weighted sums of a matrix's rows: (count, height) @ (height, width)."""
    if count * height * width >= _WORTH_BLAS:
        right = carray(matrix, (height, width))
        if count == 1:
            np.dot(carray(weights, height), right, carray(out, width))
        else:
            np.dot(carray(weights, (count, height)), right, carray(out, (count, width)))
        return
    for row in range(count):
        for start in range(0, width, TILE):
            by_real = by_imaginary = filled(FLOATS, 0)
            for k in range(height):
                weight = weights[row * height + k]
                pairs = load(after(matrix, k * width + start), width - start)
                by_real = fma(weight.real, pairs, by_real)
                by_imaginary = fma(weight.imag, pairs, by_imaginary)
            store(after(out, row * width + start), width - start, by_real + times_j(by_imaginary))
