"""y = H x, or H^H x, for many vectors x over one link, by the cheapest order of products.

H = A H~ B^H, where H~ is the channel of the link's core (see `links`), and A and B are bases that
the link may have of its own. The vectors that are sent at one instant are its *layers*.

| the link | how H~ is applied | a lane holds |
| --- | --- | --- |
| path factors | Factor by factor, so that H~ is never formed. | a layer at an instant |
| dense, one x at many instants | x goes into the core first: `shared_precoders`. | an instant |
| dense, at many instants | H~ is formed and used a few rows at a time. | an instant |
| otherwise | H~ is formed whole, one instant after another. | a layer |

`products` multiplies lanes by M or by M^T. So M^H x is taken as conj(M^T conj(x)), and the
conjugates are formed as the vectors enter and leave the lanes.
"""

import numpy as np

from csistore.sinr.kernel.compiler import compiled
from csistore.sinr.kernel.lanes import COMPLEX_FLOATS, LANES, filled, fma
from csistore.sinr.kernel.links import (
    core_channels,
    is_dense_sum,
    merge_taps,
    run_length,
    slice_weight_lanes,
)
from csistore.sinr.kernel.memory import (
    COMPLEX,
    INDEX,
    Pointer,
    address,
    after,
    allocate,
    clear,
    pointer,
    release,
)
from csistore.sinr.kernel.products import (
    BLOCK,
    SPARE,
    apply_matrix,
    gather,
    prefetch_rows,
    product,
    scatter,
)
from csistore.sinr.kernel.records import CoordinateRecord, LinkRecord
from csistore.sinr.kernel.shared_precoders import (
    apply_shared,
    shared_length,
    shortest_shared_run,
    unshared_length,
)
from csistore.sinr.kernel.steering import apply_steered

_FEW_INSTANTS = 3  # up to so many, lanes of instants would be mostly empty
_FACTOR_ROWS = 32  # of path factors at a time, so that both are read from front to back


@compiled
def apply_link(
    link: LinkRecord,
    coordinates: CoordinateRecord,
    instants: Pointer,
    count: int,
    layers: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
) -> None:
    """Each target becomes H, or H^H if `adjoint`, times its source.

    Args:
        instants: int64 (count,): indices into `coordinates`.
        sources: int64 (count, layers): the address of each x, complex64. An instant with fewer
            layers is padded at its end with the address 0.
        targets: Likewise for each y, with 0 in the same places.
    """
    if not link.tx_basis:
        _apply_core(link, coordinates, instants, count, layers, adjoint, sources, targets)
        return
    if adjoint:  # B H~^H A^H
        in_basis, in_antennas, in_rank = link.rx_basis, link.rx_antennas, link.rx
        out_basis, out_antennas, out_rank = link.tx_basis, link.tx_antennas, link.tx
    else:  # A H~ B^H
        in_basis, in_antennas, in_rank = link.tx_basis, link.tx_antennas, link.tx
        out_basis, out_antennas, out_rank = link.rx_basis, link.rx_antennas, link.rx
    vectors = count * layers
    projected, addresses = allocate(COMPLEX, vectors * in_rank), allocate(INDEX, vectors)
    for k in range(vectors):
        addresses[k] = address(after(projected, k * in_rank)) if sources[k] else 0
    basis = pointer(COMPLEX, in_basis)
    apply_matrix(basis, in_antennas, in_rank, True, sources, addresses, vectors)
    _apply_core(link, coordinates, instants, count, layers, adjoint, addresses, targets)
    basis = pointer(COMPLEX, out_basis)
    apply_matrix(basis, out_antennas, out_rank, False, targets, targets, vectors)
    release((projected, addresses))


@compiled
def _apply_core(
    stored: LinkRecord,
    coordinates: CoordinateRecord,
    instants: Pointer,
    count: int,
    layers: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
) -> None:
    """`apply_link` for H~ alone. It chooses the method for each run of instants."""
    start = 0
    while start < count:
        run = after(instants, start)
        run_sources = after(sources, start * layers)
        run_targets = after(targets, start * layers)
        length = run_length(stored, coordinates, run, count - start)
        link = merge_taps(stored, coordinates, run, length, layers)
        if link.rank:
            _apply_factors(
                link, coordinates, run, length, layers, adjoint, run_sources, run_targets
            )
        elif length > _FEW_INSTANTS and is_dense_sum(link, coordinates):
            _apply_dense(link, coordinates, run, length, layers, adjoint, run_sources, run_targets)
        else:  # the core is read once for each instant, and the layers are in the lanes
            h = allocate(COMPLEX, link.rx * link.tx)
            for k in range(length):
                core_channels(h, link, coordinates, after(run, k), 1)
                apply_matrix(
                    h,
                    link.rx,
                    link.tx,
                    adjoint,
                    after(run_sources, k * layers),
                    after(run_targets, k * layers),
                    layers,
                )
            release((h,))
        if link.core != stored.core:
            release((pointer(COMPLEX, link.core),))
        start += length


@compiled
def _apply_factors(
    link: LinkRecord,
    coordinates: CoordinateRecord,
    instants: Pointer,
    count: int,
    layers: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
) -> None:
    """`_apply_core` for path factors: y = L^T (weights * (R x)).

    L (row, rx) and R (row, tx) are the left and right factors, with a row for each slice and rank.
    Each row takes the weight of its slice.
    """
    first_factor, x_size = (link.core, link.rx) if adjoint else (link.right, link.tx)
    second_factor, y_size = (link.right, link.tx) if adjoint else (link.core, link.rx)
    rows = link.slices * link.rank
    x = allocate(COMPLEX_FLOATS, x_size + y_size + _FACTOR_ROWS + link.slices + 4 * SPARE)
    y = after(x, x_size + SPARE)
    projections = after(y, y_size + SPARE)
    weights = after(projections, _FACTOR_ROWS + SPARE)
    lane_sources = allocate(INDEX, 3 * LANES)
    lane_targets = after(lane_sources, LANES)
    lane_instants = after(lane_targets, LANES)
    lanes = 0  # how many are filled
    for k in range(count * layers):
        if sources[k]:
            lane_sources[lanes] = sources[k]
            lane_targets[lanes] = targets[k]
            lane_instants[lanes] = instants[k // layers]
            lanes += 1
        if lanes == LANES or (lanes and k == count * layers - 1):
            gather(x, lane_sources, lanes, x_size, adjoint)
            slice_weight_lanes(weights, link, coordinates, lane_instants, lanes)
            if link.steering:
                apply_steered(y, link, weights, x, adjoint)
            else:
                for first in range(0, rows, _FACTOR_ROWS):
                    height = min(_FACTOR_ROWS, rows - first)
                    part = after(pointer(COMPLEX, first_factor), first * x_size)
                    product(projections, part, height, x_size, x_size, 1, x, False)
                    for row in range(height):
                        projections[row] *= weights[np.uint32(first + row) // np.uint32(link.rank)]
                    part = after(pointer(COMPLEX, second_factor), first * y_size)
                    product(y, part, y_size, height, 1, y_size, projections, first > 0)
            scatter(y, lane_targets, lanes, y_size, adjoint)
            lanes = 0
    release((x, lane_sources))


@compiled
def _apply_dense(
    link: LinkRecord,
    coordinates: CoordinateRecord,
    instants: Pointer,
    count: int,
    layers: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
) -> None:
    """`_apply_core` for a dense core, in runs of instants that share their sources or do not."""
    shortest = shortest_shared_run(link, layers, adjoint)
    start = 0
    while start < count:
        run = after(instants, start)
        run_sources = after(sources, start * layers)
        run_targets = after(targets, start * layers)
        length = unshared_length(run_sources, count - start, layers, shortest)
        if length:
            _apply_formed(link, coordinates, run, length, layers, adjoint, run_sources, run_targets)
        else:
            length = shared_length(run_sources, count - start, layers)
            apply_shared(link, coordinates, run, length, layers, adjoint, run_sources, run_targets)
        start += length


@compiled
def _apply_formed(
    link: LinkRecord,
    coordinates: CoordinateRecord,
    instants: Pointer,
    count: int,
    layers: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
) -> None:
    """`_apply_dense` for sources that differ, with an instant in each lane.

    H~ = sum of weights[s] core[s] is formed BLOCK rows at a time, and applied to every layer while
    those rows are in the processor's cache.
    """
    rx, tx, slices = link.rx, link.tx, link.slices
    x_size, y_size = (rx, tx) if adjoint else (tx, rx)
    x_step, y_step = x_size + SPARE, y_size + SPARE
    x = allocate(COMPLEX_FLOATS, layers * (x_step + y_step) + slices + BLOCK * tx + 2 * SPARE)
    y = after(x, layers * x_step)
    weights = after(y, layers * y_step)
    h = after(weights, slices + SPARE)  # (BLOCK, tx): some rows of H~
    addresses = allocate(INDEX, LANES)
    for start in range(0, count, LANES):
        lanes, used_layers = min(LANES, count - start), 0
        slice_weight_lanes(weights, link, coordinates, after(instants, start), lanes)
        while used_layers < layers:
            layer_sources = after(sources, start * layers + used_layers)
            if not _layer_addresses(addresses, layer_sources, lanes, layers):
                break  # padding comes last, so the further layers are empty too
            gather(after(x, used_layers * x_step), addresses, lanes, x_size, adjoint)
            used_layers += 1
        upcoming = min(LANES, count - start - lanes) * layers
        prefetch_rows(after(sources, (start + lanes) * layers), upcoming, x_size)
        prefetch_rows(after(targets, start * layers), lanes * layers, y_size)
        if adjoint:
            clear(y, used_layers * y_step)
        for i in range(0, rx, BLOCK):
            height = min(BLOCK, rx - i)
            part = after(pointer(COMPLEX, link.core), i * tx)
            product(h, part, height * tx, slices, 1, rx * tx, weights, False)
            for layer in range(used_layers):
                layer_x, layer_y = after(x, layer * x_step), after(y, layer * y_step)
                if adjoint:
                    _add_transposed(layer_y, h, height, tx, after(layer_x, i))
                else:
                    _rows_times(after(layer_y, i), h, height, tx, layer_x)
        for layer in range(used_layers):
            _layer_addresses(addresses, after(targets, start * layers + layer), lanes, layers)
            scatter(after(y, layer * y_step), addresses, lanes, y_size, adjoint)
    release((x, addresses))


@compiled
def _layer_addresses(out: Pointer, first: Pointer, lanes: int, layers: int) -> bool:
    """out[lane] = first[lane layers]: the addresses of one layer. False if all are 0."""
    any_bits = 0
    for lane in range(lanes):
        out[lane] = first[lane * layers]
        any_bits |= out[lane]
    return any_bits != 0


@compiled
def _rows_times(out: Pointer, h: Pointer, height: int, width: int, x: Pointer) -> None:
    """out = h x, all COMPLEX_FLOATS, for h (height, width) with at most BLOCK rows.

    It writes BLOCK results whatever the height.
    """
    a, b = h, after(h, min(1, height - 1) * width)
    c, d = after(h, min(2, height - 1) * width), after(h, (height - 1) * width)
    sum_a = sum_b = sum_c = sum_d = filled(COMPLEX_FLOATS, 0)
    for j in range(width):
        sum_a, sum_b = fma(a[j], x[j], sum_a), fma(b[j], x[j], sum_b)
        sum_c, sum_d = fma(c[j], x[j], sum_c), fma(d[j], x[j], sum_d)
    out[0], out[1], out[2], out[3] = sum_a, sum_b, sum_c, sum_d


@compiled
def _add_transposed(out: Pointer, h: Pointer, height: int, width: int, x: Pointer) -> None:
    """out += h^T x, all COMPLEX_FLOATS, for h (height, width)."""
    for j in range(width):
        total = out[j]
        for i in range(height):
            total = fma(h[i * width + j], x[i], total)
        out[j] = total
