"""The entry point for upper bounds on the rates of Type I precoders, beam by beam.

`sinr.pmi_search` derives the bounds. Arrays are passed as in `feedback`, and nothing checks them.
"""

from csistore.channel.linalg import Array
from csistore.sinr.kernel.compiler import array, compiled
from csistore.sinr.kernel.feedback import into_lane, log2_of_significand
from csistore.sinr.kernel.hermitian import add_gram, eliminate
from csistore.sinr.kernel.lanes import (
    COMPLEX_DOUBLES,
    DOUBLE_LANES,
    DOUBLES,
    Lanes,
    binary_exponent,
    filled,
    fma,
    real,
    significand,
    sqrt,
    squared,
)
from csistore.sinr.kernel.memory import (
    COMPLEX128,
    DOUBLE,
    INDEX,
    Pointer,
    after,
    allocate,
    clear,
    pointer,
    release,
)
from csistore.sinr.kernel.signatures import entry_point

# At a high SNR, a determinant can lose all its digits. A diagonal raised by this keeps it a bound.
_ABOVE_ROUNDING = 1 + 1e-12


@entry_point(
    whitened=array(DOUBLE, 4),
    ranks=array(INDEX, 1),
    along_columns=array(DOUBLE, 2),
    along_rows=array(DOUBLE, 2),
    bounds=array(DOUBLE, 3),
)
def beam_bounds(
    whitened: Array, ranks: Array, along_columns: Array, along_rows: Array, bounds: Array
) -> None:
    """For each beam, the most that the streams made of it can add to a rate, over all frequencies.

    Beam (l, m) is the Kronecker product of along_columns[l] and along_rows[m], so G is projected on
    it in two short steps. It spans one *part* of the ports, as in `feedback.wideband_rates`.

    Args:
        whitened: G, complex128 (user, frequency, rx, port).
        ranks: int64 (rank,), of the codebooks that have these beams.
        along_columns: complex128 (l, column of a part).
        along_rows: complex128 (m, row).
        bounds: float64 (user, beam, rank) in bit/s/Hz. It must start as zeros.
    """
    users, frequencies, rx, _ = whitened.shape
    ports, beam_count = whitened.shape[3] // 2, bounds.shape[1]
    columns, rows = along_columns.shape[1] // 2, along_rows.shape[1] // 2
    parts = ports // (columns * rows)
    g = allocate(COMPLEX_DOUBLES, rx * ports + rx * parts * (rows + 1) + 2 * parts * parts)
    by_row = after(g, rx * ports)  # (rx, part, row): G on a beam's factor along the columns
    projected = after(by_row, rx * parts * rows)  # (rx, part): G on the whole beam
    gram = after(projected, rx * parts)  # (part, part) of that, and then as much to work in
    found = allocate(DOUBLES, beam_count * len(ranks))

    # A lane holds one frequency of one user, and a group of lanes may reach into the next user's.
    for first in range(0, users * frequencies, DOUBLE_LANES):
        lanes = min(DOUBLE_LANES, users * frequencies - first)
        clear(g, rx * ports)
        for lane in range(lanes):
            given = after(pointer(COMPLEX128, whitened), (first + lane) * rx * ports)
            into_lane(g, lane, given, rx * ports, 1.0)

        for column_beam in range(len(along_columns)):
            weights = after(pointer(COMPLEX128, along_columns), column_beam * columns)
            _weighted_sums(by_row, g, rx * parts, weights, columns, rows)
            for row_beam in range(len(along_rows)):
                weights = after(pointer(COMPLEX128, along_rows), row_beam * rows)
                _weighted_sums(projected, by_row, rx * parts, weights, rows, 1)
                clear(gram, parts * parts)
                # X X^H, where X is `projected` read as (part, rx).
                add_gram(gram, parts, projected, parts, rx, 1, parts)
                beam = column_beam * len(along_rows) + row_beam
                for k in range(len(ranks)):
                    found[beam * len(ranks) + k] = _bound(gram, parts, ports, ranks[k])

        for lane in range(lanes):
            user = (first + lane) // frequencies
            own = after(pointer(DOUBLE, bounds), user * beam_count * len(ranks))
            for k in range(beam_count * len(ranks)):
                own[k] += pointer(DOUBLE, after(found, k))[lane]
    release((g, found))


@compiled
def _weighted_sums(
    out: Pointer, x: Pointer, count: int, weights: Pointer, terms: int, width: int
) -> None:
    """out[n, j] = sum over k of weights[k] x[n, k, j], for x as (count, terms, width).

    `count` is even, and two n are taken at once to keep more sums going.
    """
    for n in range(0, count, 2):
        for j in range(width):
            one = after(x, n * terms * width + j)
            other = after(one, terms * width)
            a = b = filled(COMPLEX_DOUBLES, 0)
            for k in range(terms):
                a, b = fma(weights[k], one[k * width], a), fma(weights[k], other[k * width], b)
            out[n * width + j], out[(n + 1) * width + j] = a, b


@compiled
def _bound(gram: Pointer, parts: int, ports: int, rank: int) -> Lanes:
    """A beam's bound at one frequency, from V^H V as (part, part), with as much room after it."""
    if rank <= 2:  # so there are two parts, and the best phi gives |v0|^2 + |v1|^2 + 2 |v1^H v0|
        energy = real(gram[0] + gram[3]) + 2 * sqrt(squared(gram[2]))
        product = 1 + energy * (1 / (ports * rank))
    else:
        matrix, scale = after(gram, parts * parts), parts / (ports * rank)
        for a in range(parts):
            for b in range(a):
                matrix[a * parts + b] = gram[a * parts + b] * scale
            matrix[a * parts + a] = 1 + gram[a * parts + a] * (scale * _ABOVE_ROUNDING)
        eliminate(matrix, parts, parts)  # which leaves the pivots on the diagonal
        product = filled(DOUBLES, 1)
        for a in range(parts):
            product *= real(matrix[a * parts + a])
    logarithm = binary_exponent(product) + log2_of_significand(significand(product))
    return logarithm + 0 * product  # NaN after an overflow
