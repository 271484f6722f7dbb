"""Complex matrix products in single precision, and moving vectors between memory and lanes.

In memory a vector is a *row* of complex64. It is given by its address, and the address 0 stands for
a row of zeros. `gather` transposes up to LANES rows so that each lies in a lane of its own,
`product` multiplies them all by one matrix, and `scatter` writes them back as rows.
"""

import numpy as np
from numba import carray

from csistore.sinr.kernel.compiler import compiled
from csistore.sinr.kernel.lanes import COMPLEX_FLOATS, FLOATS, LANES, conj, filled, fma
from csistore.sinr.kernel.memory import (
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

TILE = LANES // 2  # the complex numbers that one register holds as (real, imaginary) pairs
BLOCK = 4  # sums that are kept in registers together
SPARE = TILE + BLOCK  # items to allocate past an end, since tiles and blocks are written whole

_LINE = 8  # the complex numbers of a cache line
_WORTH_BLAS = 1 << 14  # complex multiplications in a product


@compiled
def gather(lanes: Pointer, rows: Pointer, count: int, length: int, conjugate: bool) -> None:
    """Load rows into lanes: lanes[j] gets entry j of every row, or its conjugate.

    Args:
        lanes: COMPLEX_FLOATS (length + SPARE,). The lanes from `count` on become 0.
        rows: int64 (count,), at most LANES: the addresses of complex64 (length,).
    """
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
def prefetch_rows(rows: Pointer, count: int, length: int) -> None:
    """Start to fetch rows, given as for `gather`, that the processor could not foresee."""
    for k in range(count):
        for start in range(0, length + _LINE - 1 if rows[k] else 0, _LINE):
            prefetch(after(pointer(COMPLEX, rows[k]), min(start, length - 1)))


@compiled
def scatter(lanes: Pointer, rows: Pointer, count: int, length: int, conjugate: bool) -> None:
    """The reverse of `gather`, with its arguments. It skips the address 0, and destroys `lanes`."""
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
    row_stride: int,
    column_stride: int,
    x: Pointer,
    accumulate: bool,
) -> None:
    """out = M x in each lane, or out += M x if `accumulate`. SINR spends most time here.

    BLOCK rows are summed at once in registers. A short last block repeats its last row. If M has
    no gaps, what lies behind it is fetched meanwhile, since that is usually the next matrix.

    Args:
        out: COMPLEX_FLOATS (height + SPARE,).
        matrix: complex64, the same for all lanes: M[i, k] = matrix[i row_stride + k column_stride].
        x: COMPLEX_FLOATS (width,). Either this or the matrix may be real instead.
    """
    next_matrix, gapless = (
        after(matrix, height * width),
        row_stride == width or column_stride == height,
    )
    for i in range(0, height, BLOCK):
        a, b = after(matrix, i * row_stride), after(matrix, min(i + 1, height - 1) * row_stride)
        c = after(matrix, min(i + 2, height - 1) * row_stride)
        d = after(matrix, min(i + 3, height - 1) * row_stride)
        sum_a = sum_b = sum_c = sum_d = filled(COMPLEX_FLOATS, 0)
        if accumulate:
            sum_a, sum_b, sum_c, sum_d = out[i], out[i + 1], out[i + 2], out[i + 3]
        for k in range(width):
            if gapless:
                prefetch(after(next_matrix, i * width + BLOCK * k))
            value, column = x[k], k * column_stride
            sum_a, sum_b = fma(a[column], value, sum_a), fma(b[column], value, sum_b)
            sum_c, sum_d = fma(c[column], value, sum_c), fma(d[column], value, sum_d)
        out[i], out[i + 1], out[i + 2], out[i + 3] = sum_a, sum_b, sum_c, sum_d


@compiled
def apply_matrix(
    matrix: Pointer,
    height: int,
    width: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
    count: int,
) -> None:
    """Each target row becomes M, or M^H if `adjoint`, times its source row.

    Args:
        matrix: M, complex64 (height, width).
        sources: int64 (count,): the addresses of rows.
        targets: Likewise. A target may be its own source.
    """
    x_size, y_size = (height, width) if adjoint else (width, height)
    row_stride, column_stride = (1, width) if adjoint else (width, 1)
    x = allocate(COMPLEX_FLOATS, x_size + y_size + 2 * SPARE)
    y = after(x, x_size + SPARE)
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)
        gather(x, after(sources, start), lanes, x_size, adjoint)
        product(y, matrix, y_size, x_size, row_stride, column_stride, x, False)
        scatter(y, after(targets, start), lanes, y_size, adjoint)
    release((x,))


@compiled
def matmul(
    out: Pointer, left: Pointer, count: int, right: Pointer, height: int, width: int
) -> None:
    """out (count, width) = left (count, height) @ right (height, width), all complex64 in memory.

    A large product goes to BLAS. A small one is summed with a stretch of a row in each register.
    """
    if count * height * width >= _WORTH_BLAS:
        matrix = carray(right, (height, width))
        if count == 1:
            np.dot(carray(left, height), matrix, carray(out, width))
        else:
            np.dot(carray(left, (count, height)), matrix, carray(out, (count, width)))
        return
    wide = width // (4 * TILE) * 4 * TILE
    for row in range(count):
        # Four registers at a time, since a single sum would wait for its own last term.
        for start in range(0, wide, 4 * TILE):
            real_a = real_b = real_c = real_d = filled(FLOATS, 0)
            imaginary_a = imaginary_b = imaginary_c = imaginary_d = filled(FLOATS, 0)
            for k in range(height):
                factor, at = left[row * height + k], after(right, k * width + start)
                a, b = load(at, TILE), load(after(at, TILE), TILE)
                c, d = load(after(at, 2 * TILE), TILE), load(after(at, 3 * TILE), TILE)
                x, y = factor.real, factor.imag
                real_a, imaginary_a = fma(x, a, real_a), fma(y, a, imaginary_a)
                real_b, imaginary_b = fma(x, b, real_b), fma(y, b, imaginary_b)
                real_c, imaginary_c = fma(x, c, real_c), fma(y, c, imaginary_c)
                real_d, imaginary_d = fma(x, d, real_d), fma(y, d, imaginary_d)
            at = after(out, row * width + start)
            store(at, TILE, real_a + times_j(imaginary_a))
            store(after(at, TILE), TILE, real_b + times_j(imaginary_b))
            store(after(at, 2 * TILE), TILE, real_c + times_j(imaginary_c))
            store(after(at, 3 * TILE), TILE, real_d + times_j(imaginary_d))
        for start in range(wide, width, TILE):
            by_real = by_imaginary = filled(FLOATS, 0)
            for k in range(height):
                factor = left[row * height + k]
                pairs = load(after(right, k * width + start), width - start)
                by_real = fma(factor.real, pairs, by_real)
                by_imaginary = fma(factor.imag, pairs, by_imaginary)
            store(after(out, row * width + start), width - start, by_real + times_j(by_imaginary))
