"""y = H~ x where one x serves many instants, as a precoder serves the resource blocks of a subband.

H~ is a weighted sum of the slices of a dense core (see `links`), so

    y = sum over s of weights[s] (core[s] x).

The products core[s] x are taken once. Each instant then sums vectors, and not matrices.
"""

import numpy as np

from csistore.sinr.kernel.compiler import compiled
from csistore.sinr.kernel.lanes import COMPLEX_FLOATS, FLOATS, LANES, filled, fma
from csistore.sinr.kernel.links import slice_weight_lanes
from csistore.sinr.kernel.memory import (
    COMPLEX,
    INDEX,
    Pointer,
    address,
    after,
    allocate,
    clear,
    multipliers,
    neighbour_sums,
    pointer,
    prefetch,
    release,
    repeated_pair,
    store,
)
from csistore.sinr.kernel.products import SPARE, matmul, product, scatter
from csistore.sinr.kernel.records import CoordinateRecord, LinkRecord

_ROWS = 8  # of a core, whose sums are kept in registers together
_AHEAD = 256  # how many numbers of a core are fetched beyond the rows that come next

OVERRUN = 2 * _ROWS  # numbers to allocate past the end of a core that is multiplied by two vectors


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
    pair_size = 2 * slices * y_size + OVERRUN
    reduced = allocate(COMPLEX, (used + 1) // 2 * pair_size + 2 * rx)
    work = allocate(FLOATS, tx)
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
            _times_two_vectors(pair, core, rows, tx, one, other, work)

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
    release((reduced, work, weights, addresses))


@compiled
def precoded_link(
    link: LinkRecord, one: Pointer, other: Pointer, core: Pointer, work: Pointer
) -> LinkRecord:
    """The link whose channel is H~ [one, other]: the same paths, with a dense core of two columns.

    Args:
        one, other: complex64 (tx,).
        core: complex64 (slice rx 2 + OVERRUN,), which becomes that core.
        work: FLOATS (tx,) to work in.
    """
    rx, slices, rank = link.rx, link.slices, link.rank
    if rank:  # core[s] = left[s]^T (right[s] [one, other])
        left, right = pointer(COMPLEX, link.core), pointer(COMPLEX, link.right)
        projected = allocate(COMPLEX, 2 * slices * rank + OVERRUN)
        if link.steering:
            _steering_times_two_vectors(projected, link, one, other, work)
        else:
            _times_two_vectors(projected, right, slices * rank, link.tx, one, other, work)
        clear(core, 2 * slices * rx)
        for row in range(slices * rank):
            own = after(core, row // rank * 2 * rx)
            for i in range(rx):
                own[2 * i] += left[row * rx + i] * projected[2 * row]
                own[2 * i + 1] += left[row * rx + i] * projected[2 * row + 1]
        release((projected,))
    else:
        _times_two_vectors(
            core, pointer(COMPLEX, link.core), slices * rx, link.tx, one, other, work
        )
    return LinkRecord(
        paths=link.paths,
        slices=slices,
        rx=rx,
        tx=2,
        rank=0,
        core=address(core),
        right=0,
        steering=0,
        tx_ports=0,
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


@compiled
def _steering_times_two_vectors(
    out: Pointer, link: LinkRecord, one: Pointer, other: Pointer, work: Pointer
) -> None:
    """out (ray, polarisation, 2) = a steered link's right factors times two vectors (tx,).

    With m the mirror of element n (see `steering`), s[m] x[m] = conj(s[n] conj(x[m])). So the
    stored half of s multiplies the first half of x, and then the conjugates of the mirrors.
    """
    rays, elements = link.slices, link.tx // link.rank
    half, steering = (elements + 1) // 2, pointer(COMPLEX, link.steering)
    halves = allocate(COMPLEX, 2 * half + 2 * rays + OVERRUN)  # (2, half): of the two vectors
    sums = after(halves, 2 * half)  # (ray, 2)
    for polarisation in range(link.rank):
        ports = after(pointer(INDEX, link.tx_ports), polarisation * elements)
        for n in range(half):
            halves[n], halves[half + n] = one[ports[n]], other[ports[n]]
        _times_two_vectors(sums, steering, rays, half, halves, after(halves, half), work)
        for k in range(2 * rays):
            out[2 * (k // 2 * link.rank + polarisation) + k % 2] = sums[k]

        halves[half - 1] = halves[2 * half - 1] = 0  # a middle element counts once
        for n in range(elements // 2):
            mirror = ports[elements - 1 - n]
            halves[n], halves[half + n] = np.conj(one[mirror]), np.conj(other[mirror])
        _times_two_vectors(sums, steering, rays, half, halves, after(halves, half), work)
        for k in range(2 * rays):
            out[2 * (k // 2 * link.rank + polarisation) + k % 2] += np.conj(sums[k])
    release((halves,))


@compiled
def _times_two_vectors(
    out: Pointer,
    matrix: Pointer,
    height: int,
    width: int,
    one: Pointer,
    other: Pointer,
    x: Pointer,
) -> None:
    """out (height, 2) = matrix (height, width) times two vectors (width,), all complex64.

    One register sums the eight real products of a row, so any width fills the lanes. `_ROWS` rows
    are summed at once, and so up to OVERRUN numbers past the end of `out` may be written.

    Args:
        x: FLOATS (width,) to work in.
    """
    for k in range(width):
        x[k] = multipliers(repeated_pair(after(one, k)), repeated_pair(after(other, k)))
    last = after(matrix, (height - 1) * width)
    for first in range(0, height, _ROWS):
        a, left = after(matrix, first * width), height - first
        b = after(a, width) if left > 1 else last
        c = after(b, width) if left > 2 else last
        d = after(c, width) if left > 3 else last
        e = after(d, width) if left > 4 else last
        f = after(e, width) if left > 5 else last
        g = after(f, width) if left > 6 else last
        h = after(g, width) if left > 7 else last
        sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = sum_g = sum_h = filled(FLOATS, 0)
        for k in range(width):
            prefetch(after(a, _ROWS * (width + k) + _AHEAD))
            sum_a = fma(repeated_pair(after(a, k)), x[k], sum_a)
            sum_b = fma(repeated_pair(after(b, k)), x[k], sum_b)
            sum_c = fma(repeated_pair(after(c, k)), x[k], sum_c)
            sum_d = fma(repeated_pair(after(d, k)), x[k], sum_d)
            sum_e = fma(repeated_pair(after(e, k)), x[k], sum_e)
            sum_f = fma(repeated_pair(after(f, k)), x[k], sum_f)
            sum_g = fma(repeated_pair(after(g, k)), x[k], sum_g)
            sum_h = fma(repeated_pair(after(h, k)), x[k], sum_h)
        store(after(out, 2 * first), 4, neighbour_sums(sum_a, sum_b))
        store(after(out, 2 * first + 4), 4, neighbour_sums(sum_c, sum_d))
        store(after(out, 2 * first + 8), 4, neighbour_sums(sum_e, sum_f))
        store(after(out, 2 * first + 12), 4, neighbour_sums(sum_g, sum_h))
