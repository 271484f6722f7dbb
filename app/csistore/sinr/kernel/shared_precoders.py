"""y = H~ x where one x serves many instants, as a precoder serves the resource blocks of a subband.

H~ is a weighted sum of the slices of a dense core (see `links`), so

    y = sum over s of weights[s] (core[s] x).

The products core[s] x are taken once. Each instant then sums vectors, and not matrices.
"""

import numpy as np

from csistore.sinr.kernel.compiler import compiled
from csistore.sinr.kernel.lanes import COMPLEX_FLOATS, FLOATS, LANES, filled, fma
from csistore.sinr.kernel.links import merge_taps, run_length, slice_weight_lanes
from csistore.sinr.kernel.memory import (
    COMPLEX,
    INDEX,
    Pointer,
    address,
    after,
    allocate,
    clear,
    conjugate_pairs,
    lane_sums,
    load,
    new_tile,
    pointer,
    prefetch,
    release,
    store,
    times_j,
)
from csistore.sinr.kernel.products import SPARE, TILE, matmul, product, scatter
from csistore.sinr.kernel.records import CoordinateRecord, LinkRecord

_AHEAD = 512  # how many numbers of a core are fetched ahead of those that are multiplied


@compiled
def first_equal_vector(
    known: Pointer, vectors: Pointer, size: int, number: int, earlier: int
) -> int:
    """The row of `vectors` that stands for row `number`, so that equal rows have one address.

    Args:
        known: int64 (row,): 1 more than the answer for each row, or 0 until that is known.
        vectors: complex64 (row, size).
        earlier: The row to compare with: that of the same stream at the instant before.
    """
    if not known[number]:
        own, other, k = after(vectors, number * size), after(vectors, earlier * size), 0
        while k < size and pointer(INDEX, own)[k] == pointer(INDEX, other)[k]:
            k += 1
        if k < size:
            known[number] = number + 1
        else:
            known[number] = known[earlier] if known[earlier] else earlier + 1
    return int(known[number] - 1)


@compiled
def shortest_shared_run(link: LinkRecord, layers: int, adjoint: bool) -> int:
    """From how many instants on `apply_shared` is less work than forming each one's channel."""
    x_size = link.rx if adjoint else link.tx
    # With about as many layers as x has entries, their vectors are as large as the matrix.
    return max(4, 2 * layers) if 2 * layers <= x_size else 1 << 62


@compiled
def shared_length(sources: Pointer, count: int, layers: int) -> int:
    """How many leading instants of `sources` (count, layers) have the vectors of the first."""
    for k in range(layers, count * layers):
        if sources[k] != sources[k - layers]:
            return k // layers
    return count


@compiled
def unshared_length(sources: Pointer, count: int, layers: int, shortest: int) -> int:
    """How many leading instants come before the first shared run of `shortest` or more."""
    start = 0
    while start < count:
        length = shared_length(after(sources, start * layers), count - start, layers)
        if length >= shortest:
            break
        start += length
    return start


@compiled
def apply_shared(
    link: LinkRecord,
    coordinates: CoordinateRecord,
    instants: Pointer,
    count: int,
    layers: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
) -> None:
    """`applying.apply_link` for a dense core, at instants that all have the same sources."""
    rx, tx, slices, core = link.rx, link.tx, link.slices, pointer(COMPLEX, link.core)
    used = 0  # the layers that are not padding
    while used < layers and sources[used]:
        used += 1
    y_size, rows = (tx if adjoint else rx), slices * rx
    pair_size = 2 * slices * y_size + LANES
    reduced = allocate(COMPLEX, (used + 1) // 2 * pair_size + 2 * rx)
    for layer in range(0, used, 2):
        pair = after(reduced, layer // 2 * pair_size)
        one = pointer(COMPLEX, sources[layer])
        other = pointer(COMPLEX, sources[min(layer + 1, used - 1)])
        if adjoint:  # conj(x)^T core[s], as (slice, layer of the pair, tx)
            x = after(reduced, (used + 1) // 2 * pair_size)
            for i in range(rx):
                x[i], x[rx + i] = np.conj(one[i]), np.conj(other[i])
            for s in range(slices):
                matmul(after(pair, 2 * s * tx), x, 2, after(core, s * rx * tx), rx, tx)
        else:  # core[s] x, as (slice, rx, layer of the pair)
            _times_two_vectors(pair, core, rows, tx, one, other)

    weights = allocate(COMPLEX_FLOATS, slices + y_size + 2 * SPARE)
    y, addresses = after(weights, slices + SPARE), allocate(INDEX, LANES)
    layer_stride, entry_stride = (tx, 1) if adjoint else (1, 2)
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)
        slice_weight_lanes(weights, link, coordinates, after(instants, start), lanes)
        for layer in range(used):
            own = after(reduced, layer // 2 * pair_size + layer % 2 * layer_stride)
            product(y, own, y_size, slices, entry_stride, 2 * y_size, weights, False)
            for lane in range(lanes):
                addresses[lane] = targets[(start + lane) * layers + layer]
            scatter(y, addresses, lanes, y_size, adjoint)
    release((reduced, weights, addresses))


@compiled
def precoded_link(
    link: LinkRecord,
    coordinates: CoordinateRecord,
    instants: Pointer,
    count: int,
    one: Pointer,
    other: Pointer,
) -> LinkRecord:
    """The link whose channel at these instants is H~ [one, other]. The caller releases its core.

    That core is dense, (slice, rx, 2), and its taps are merged where `merge_taps` would.

    Args:
        instants: int64 (count,): indices into `coordinates`.
        one, other: complex64 (tx,).
    """
    rx, slices, rank = link.rx, link.slices, link.rank
    core = allocate(COMPLEX, 2 * slices * rx + LANES)
    if rank:  # core[s] = left[s]^T (right[s] [one, other])
        left, projected = pointer(COMPLEX, link.core), allocate(COMPLEX, 2 * slices * rank + LANES)
        right = pointer(COMPLEX, link.right)
        _times_two_vectors(projected, right, slices * rank, link.tx, one, other)
        clear(core, 2 * slices * rx)
        for row in range(slices * rank):
            own = after(core, row // rank * 2 * rx)
            for i in range(rx):
                own[2 * i] += left[row * rx + i] * projected[2 * row]
                own[2 * i + 1] += left[row * rx + i] * projected[2 * row + 1]
        release((projected,))
    else:
        _times_two_vectors(core, pointer(COMPLEX, link.core), slices * rx, link.tx, one, other)

    precoded = LinkRecord(
        paths=link.paths,
        slices=slices,
        rx=rx,
        tx=2,
        rank=0,
        core=address(core),
        right=0,
        path_basis=link.path_basis,
        rx_basis=0,
        tx_basis=0,
        rx_antennas=0,
        tx_antennas=0,
        delays=link.delays,
        dopplers=link.dopplers,
        taps=link.taps,
        tap_bounds=link.tap_bounds,
        tap_delays=link.tap_delays,
        time_basis=link.time_basis,
        delays_change=link.delays_change,
        dopplers_change=link.dopplers_change,
    )
    if run_length(precoded, coordinates, instants, count) < count:
        return precoded
    merged = merge_taps(precoded, coordinates, instants, count, 2)
    if merged.core != precoded.core:
        release((core,))
    return merged


@compiled
def _times_two_vectors(
    out: Pointer, matrix: Pointer, height: int, width: int, one: Pointer, other: Pointer
) -> None:
    """out (height, 2) = matrix (height, width) times two vectors (width,), all complex64.

    A register holds a stretch of a row as pairs (real, imaginary). Against the pairs (Re x, -Im x)
    its lanes sum to the real part of the product, and against (Im x, Re x) to the imaginary part.
    Up to LANES numbers past the end of `out` may be written.
    """
    tiles = (width + TILE - 1) // TILE
    x = allocate(FLOATS, 4 * tiles)  # (stretch of the row, vector, part of the product)
    for tile in range(tiles):
        j, own = tile * TILE, after(x, 4 * tile)
        a, b = load(after(one, j), width - j), load(after(other, j), width - j)
        own[0], own[2] = conjugate_pairs(a), conjugate_pairs(b)
        own[1], own[3] = times_j(own[0]), times_j(own[2])

    sums = new_tile()  # (row, vector, part of the product) of LANES // 4 rows
    for first in range(0, height, LANES // 4):
        for pair in range(0, LANES // 4, 2):
            upper = after(matrix, min(first + pair, height - 1) * width)
            lower = after(matrix, min(first + pair + 1, height - 1) * width)
            upper_0 = upper_1 = upper_2 = upper_3 = filled(FLOATS, 0)
            lower_0 = lower_1 = lower_2 = lower_3 = filled(FLOATS, 0)
            for tile in range(tiles):
                j, own = tile * TILE, after(x, 4 * tile)
                prefetch(after(upper, _AHEAD + 2 * j))
                a, b = load(after(upper, j), width - j), load(after(lower, j), width - j)
                upper_0, lower_0 = fma(a, own[0], upper_0), fma(b, own[0], lower_0)
                upper_1, lower_1 = fma(a, own[1], upper_1), fma(b, own[1], lower_1)
                upper_2, lower_2 = fma(a, own[2], upper_2), fma(b, own[2], lower_2)
                upper_3, lower_3 = fma(a, own[3], upper_3), fma(b, own[3], lower_3)
            at = after(sums, 4 * pair)
            at[0], at[1], at[2], at[3] = upper_0, upper_1, upper_2, upper_3
            at[4], at[5], at[6], at[7] = lower_0, lower_1, lower_2, lower_3
        store(after(out, 2 * first), TILE, lane_sums(sums))
    release((x,))
