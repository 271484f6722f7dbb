"""Hermitian matrices in double precision, one in each lane. Only the lower triangle is kept."""

from csistore.channel.kernel.compiler import compiled
from csistore.channel.kernel.lanes import (
    COMPLEX_DOUBLES,
    DOUBLE_LANES,
    Lanes,
    conj,
    filled,
    fma,
    if_less,
    real,
)
from csistore.channel.kernel.memory import (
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
from csistore.channel.kernel.products import TILE

CHUNK = 32  # the numbers of each row that are held as lanes at a time

_SMALLEST_PIVOT = 1e-290


@compiled
def gather_doubles(
    out: Pointer, rows: Pointer, count: int, first: int, last: int, scale: Lanes
) -> None:
    """`gather` into complex doubles, each lane times its `scale`.

    Doubles have half as many lanes, so a tile takes two stretches of each row.
    """
    tile = new_tile()
    for start in range(first, last, 2 * TILE):
        for lane in range(DOUBLE_LANES):
            row = rows[lane] if lane < count else 0
            numbers, left = after(pointer(COMPLEX, row), start), last - start if row else 0
            tile[lane] = load(numbers, left)
            tile[DOUBLE_LANES + lane] = load(after(numbers, TILE), left - TILE)
        transpose(tile)
        for j in range(min(2 * TILE, last - start)):
            out[start - first + j] = widened(after(tile, 2 * (j % TILE)), j // TILE) * scale


@compiled
def add_gram(
    matrix: Pointer, size: int, x: Pointer, height: int, width: int, down: int, across: int
) -> None:
    """matrix[a size + b] += sum over k of x[a down + k across] conj(x[b down + k across])."""
    for a in range(0, height, 2):
        a_next = min(a + 1, height - 1)
        for b in range(0, a + 1, 2):
            b_next = min(b + 1, height - 1)
            upper_left = upper_right = lower_left = lower_right = filled(COMPLEX_DOUBLES, 0)
            for k in range(width):
                own = after(x, k * across)
                upper, lower = own[a * down], own[a_next * down]
                left, right = conj(own[b * down]), conj(own[b_next * down])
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
    """Of [[P, B^H], [B, D]] with P positive and `pivots` wide, D becomes D - B P^-1 B^H."""
    factors = allocate(COMPLEX_DOUBLES, 2 * pivots)
    inverses = after(factors, pivots)
    for a in range(size):
        row = after(matrix, a * size)
        for b in range(a + 1):
            other, total = after(matrix, b * size), row[b]
            for k in range(min(b, pivots)):
                total = fma(factors[k], conj(other[k]), total)
            row[b] = total
            if b < min(a, pivots):
                factors[b] = total * real(inverses[b])
        if a < pivots:
            pivot = real(row[a])
            inverses[a] = -1 / if_less(pivot, _SMALLEST_PIVOT, _SMALLEST_PIVOT, pivot) + 0j
    release((factors,))


@compiled
def invert(bordered: Pointer, size: int) -> Pointer:
    """For a positive matrix in the corner of zeros twice as wide: minus its inverse, as wide."""
    for k in range(size):
        bordered[(size + k) * 2 * size + k] = filled(COMPLEX_DOUBLES, 1)
    eliminate(bordered, 2 * size, size)
    return after(bordered, size * 2 * size + size)


@compiled
def entry_of(matrix: Pointer, size: int, a: int, b: int) -> Lanes:
    return matrix[a * size + b] if b <= a else conj(matrix[b * size + a])
