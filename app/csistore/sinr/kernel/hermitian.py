"""Hermitian matrices in double precision, one in each lane: Gram matrices and their inverses.

Zero forcing and the LMMSE equaliser are built of these. A matrix is COMPLEX_DOUBLES (size, size),
row after row, and only its lower triangle is kept. Every lane takes the same steps, so there is no
pivoting, which a positive definite matrix does not need.
"""

from csistore.sinr.kernel.compiler import compiled
from csistore.sinr.kernel.lanes import (
    COMPLEX_DOUBLES,
    DOUBLE_LANES,
    Lanes,
    conj,
    filled,
    fma,
    if_less,
    real,
)
from csistore.sinr.kernel.memory import (
    COMPLEX,
    Pointer,
    after,
    allocate,
    load,
    new_tile,
    pointer,
    release,
    transpose,
    widened,
)
from csistore.sinr.kernel.products import TILE

CHUNK = 32  # the numbers of each row that are held as lanes at a time

_SMALLEST_PIVOT = 1e-290


@compiled
def gather_doubles(
    out: Pointer, rows: Pointer, count: int, first: int, stop: int, scale: Lanes
) -> None:
    """Load part of some rows into lanes of doubles: out[j] = scale row[first + j].

    Doubles have half as many lanes, so a tile takes two stretches of each row.

    Args:
        out: COMPLEX_DOUBLES (stop - first,). The lanes from `count` on become 0.
        rows: int64 (count,), at most DOUBLE_LANES: addresses of complex64 vectors, or 0 for zeros.
        scale: DOUBLES: each row's factor.
    """
    tile = new_tile()
    for start in range(first, stop, 2 * TILE):
        for lane in range(DOUBLE_LANES):
            row = rows[lane] if lane < count else 0
            entries, remaining = after(pointer(COMPLEX, row), start), stop - start if row else 0
            tile[lane] = load(entries, remaining)
            tile[DOUBLE_LANES + lane] = load(after(entries, TILE), remaining - TILE)
        transpose(tile)
        for j in range(min(2 * TILE, stop - start)):
            out[start - first + j] = widened(after(tile, 2 * (j % TILE)), j // TILE) * scale


@compiled
def add_gram(
    matrix: Pointer,
    size: int,
    x: Pointer,
    height: int,
    width: int,
    row_stride: int,
    column_stride: int,
) -> None:
    """Add X X^H to the top left corner of `matrix`, in blocks of 2 by 2 that stay in registers.

    Args:
        matrix: COMPLEX_DOUBLES (size, size).
        x: COMPLEX_DOUBLES (height, width), with X[a, k] = x[a row_stride + k column_stride].
    """
    for a in range(0, height, 2):
        a_next = min(a + 1, height - 1)
        for b in range(0, a + 1, 2):
            b_next = min(b + 1, height - 1)
            upper_left = upper_right = lower_left = lower_right = filled(COMPLEX_DOUBLES, 0)
            for k in range(width):
                column = after(x, k * column_stride)
                upper, lower = column[a * row_stride], column[a_next * row_stride]
                left, right = conj(column[b * row_stride]), conj(column[b_next * row_stride])
                upper_left = fma(upper, left, upper_left)
                upper_right = fma(upper, right, upper_right)
                lower_left = fma(lower, left, lower_left)
                lower_right = fma(lower, right, lower_right)
            matrix[a * size + b] += upper_left
            if b < a:
                matrix[a * size + b_next] += upper_right
            if a < a_next:
                matrix[a_next * size + b] += lower_left
                matrix[a_next * size + b_next] += lower_right


@compiled
def eliminate(matrix: Pointer, size: int, pivots: int) -> None:
    """The Schur complement, in place: of [[P, B^H], [B, D]], D becomes D - B P^-1 B^H.

    This is an LDL^H factorisation that stops after P. It overwrites P and B.

    Args:
        matrix: COMPLEX_DOUBLES (size, size).
        pivots: The size of P, which must be positive definite.
    """
    factors = allocate(COMPLEX_DOUBLES, 2 * pivots)
    minus_inverses = after(factors, pivots)
    for a in range(size):
        row = after(matrix, a * size)
        for b in range(a + 1):
            other, total = after(matrix, b * size), row[b]
            for k in range(min(b, pivots)):
                total = fma(factors[k], conj(other[k]), total)
            row[b] = total
            if b < min(a, pivots):
                factors[b] = total * real(minus_inverses[b])
        if a < pivots:
            pivot = real(row[a])
            minus_inverses[a] = -1 / if_less(pivot, _SMALLEST_PIVOT, _SMALLEST_PIVOT, pivot) + 0j
    release((factors,))


@compiled
def negated_inverse(bordered: Pointer, size: int) -> Pointer:
    """-P^-1 for a positive definite P (size, size), as the Schur complement of [[P, I], [I, 0]].

    Args:
        bordered: COMPLEX_DOUBLES (2 size, 2 size): P at the top left, and zeros elsewhere.

    Returns:
        A pointer to the bottom right corner of `bordered`, so its rows are 2 size apart.
    """
    for k in range(size):
        bordered[(size + k) * 2 * size + k] = filled(COMPLEX_DOUBLES, 1)
    eliminate(bordered, 2 * size, size)
    return after(bordered, size * 2 * size + size)


@compiled
def entry_of(matrix: Pointer, size: int, a: int, b: int) -> Lanes:
    """Entry (a, b), on either side of the diagonal, of a matrix whose rows are `size` apart."""
    return matrix[a * size + b] if b <= a else conj(matrix[b * size + a])
