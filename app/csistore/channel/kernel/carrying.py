"""Vectors taken through one link, in whichever order of products suits it.

`sources` and `targets` are the addresses of rows, as (instant, seat). An empty seat has 0 in both.
"""

import numpy as np

from csistore.channel.kernel.compiler import compiled
from csistore.channel.kernel.lanes import COMPLEX_FLOATS, LANES, filled, fma
from csistore.channel.kernel.links import channels, is_mixed, merged, run_length, weight_lanes
from csistore.channel.kernel.memory import (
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
from csistore.channel.kernel.products import (
    BLOCK,
    SPARE,
    expect,
    gather,
    product,
    scatter,
    through_matrix,
)
from csistore.channel.link_table import Moments, Stored

_FEW_INSTANTS = 3  # up to so many, lanes of instants would be mostly empty
_ROWS = 32  # of path factors at a time, so that both are read from front to back


@compiled
def through_link(
    link: Stored,
    moments: Moments,
    instants: Pointer,
    count: int,
    seats: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
) -> None:
    """Each target becomes H, or H^H, times its source."""
    if not link.tx_basis:
        _through_core(link, moments, instants, count, seats, adjoint, sources, targets)
        return
    a, b = (link.rx_basis, link.rx_antennas, link.rx), (link.tx_basis, link.tx_antennas, link.tx)
    near, far = (a, b) if adjoint else (b, a)
    rows, inner = allocate(COMPLEX, count * seats * near[2]), allocate(INDEX, count * seats)
    for k in range(count * seats):
        inner[k] = address(after(rows, k * near[2])) if sources[k] else 0
    through_matrix(pointer(COMPLEX, near[0]), near[1], near[2], True, sources, inner, count * seats)
    _through_core(link, moments, instants, count, seats, adjoint, inner, targets)
    through_matrix(pointer(COMPLEX, far[0]), far[1], far[2], False, targets, targets, count * seats)
    release((rows, inner))


@compiled
def _through_core(
    stored: Stored,
    moments: Moments,
    instants: Pointer,
    count: int,
    seats: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
) -> None:
    start = 0
    while start < count:
        at = after(instants, start)
        given = after(sources, start * seats)
        wanted = after(targets, start * seats)
        length = run_length(stored, moments, at, count - start)
        link = merged(stored, moments, at, length, seats)
        if link.rank:
            _by_factors(link, moments, at, length, seats, adjoint, given, wanted)
        elif length > _FEW_INSTANTS and is_mixed(link, moments):
            _by_instants(link, moments, at, length, seats, adjoint, given, wanted)
        else:  # the core is read once for each instant, and the seats are in the lanes
            h = allocate(COMPLEX, link.rx * link.tx)
            for row in range(length):
                channels(h, link, moments, after(at, row), 1)
                through_matrix(
                    h,
                    link.rx,
                    link.tx,
                    adjoint,
                    after(given, row * seats),
                    after(wanted, row * seats),
                    seats,
                )
            release((h,))
        if link.core != stored.core:
            release((pointer(COMPLEX, link.core),))
        start += length


@compiled
def _by_factors(
    link: Stored,
    moments: Moments,
    instants: Pointer,
    count: int,
    seats: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
) -> None:
    """From the right, so that no channel is formed. Each lane is a stream at an instant."""
    left, right = (link.core, link.rx), (link.right, link.tx)
    (near, given), (far, wanted) = (left, right) if adjoint else (right, left)
    rows = link.slices * link.rank
    x = allocate(COMPLEX_FLOATS, given + wanted + _ROWS + link.slices + 4 * SPARE)
    y = after(x, given + SPARE)
    by_row = after(y, wanted + SPARE)
    by_slice = after(by_row, _ROWS + SPARE)
    chosen, lanes = allocate(INDEX, 3 * LANES), 0  # each lane's source, target and instant
    for k in range(count * seats):
        if sources[k]:
            chosen[lanes], chosen[LANES + lanes] = sources[k], targets[k]
            chosen[2 * LANES + lanes] = instants[k // seats]
            lanes += 1
        if lanes == LANES or (lanes and k == count * seats - 1):
            gather(x, chosen, lanes, given, adjoint)
            weight_lanes(by_slice, link, moments, after(chosen, 2 * LANES), lanes)
            for first in range(0, rows, _ROWS):
                height = min(_ROWS, rows - first)
                part = after(pointer(COMPLEX, near), first * given)
                product(by_row, part, height, given, given, 1, x, False)
                for row in range(height):
                    by_row[row] *= by_slice[np.uint32(first + row) // np.uint32(link.rank)]
                part = after(pointer(COMPLEX, far), first * wanted)
                product(y, part, wanted, height, 1, wanted, by_row, first > 0)
            scatter(y, after(chosen, LANES), lanes, wanted, adjoint)
            lanes = 0
    release((x, chosen))


@compiled
def _by_instants(
    link: Stored,
    moments: Moments,
    instants: Pointer,
    count: int,
    seats: int,
    adjoint: bool,
    sources: Pointer,
    targets: Pointer,
) -> None:
    """A dense core, with an instant in each lane. H is formed a few rows at a time, and used up."""
    rx, tx, slices = link.rx, link.tx, link.slices
    given, wanted = (rx, tx) if adjoint else (tx, rx)
    x_step, y_step = given + SPARE, wanted + SPARE
    x = allocate(COMPLEX_FLOATS, seats * (x_step + y_step) + slices + BLOCK * tx + 2 * SPARE)
    y = after(x, seats * x_step)
    by_slice = after(y, seats * y_step)
    h = after(by_slice, slices + SPARE)
    rows = allocate(INDEX, LANES)
    for start in range(0, count, LANES):
        lanes, taken = min(LANES, count - start), 0
        weight_lanes(by_slice, link, moments, after(instants, start), lanes)
        while taken < seats and _seat(rows, after(sources, start * seats + taken), lanes, seats):
            gather(after(x, taken * x_step), rows, lanes, given, adjoint)
            taken += 1
        following = min(LANES, count - start - lanes) * seats
        expect(after(sources, (start + lanes) * seats), following, given)
        expect(after(targets, start * seats), lanes * seats, wanted)
        if adjoint:
            clear(y, taken * y_step)
        for i in range(0, rx, BLOCK):
            height = min(BLOCK, rx - i)
            part = after(pointer(COMPLEX, link.core), i * tx)
            product(h, part, height * tx, slices, 1, rx * tx, by_slice, False)
            for seat in range(taken):
                own, out = after(x, seat * x_step), after(y, seat * y_step)
                if adjoint:
                    _add_transposed(out, h, height, tx, after(own, i))
                else:
                    _rows_times(after(out, i), h, height, tx, own)
        for seat in range(taken):
            _seat(rows, after(targets, start * seats + seat), lanes, seats)
            scatter(after(y, seat * y_step), rows, lanes, wanted, adjoint)
    release((x, rows))


@compiled
def _seat(rows: Pointer, first: Pointer, lanes: int, seats: int) -> bool:
    """One seat's rows at these instants, and whether it is ever taken. Seats fill in order."""
    taken = 0
    for lane in range(lanes):
        rows[lane] = first[lane * seats]
        taken |= rows[lane]
    return taken != 0


@compiled
def _rows_times(out: Pointer, h: Pointer, height: int, width: int, x: Pointer) -> None:
    a, b = h, after(h, min(1, height - 1) * width)
    c, d = after(h, min(2, height - 1) * width), after(h, (height - 1) * width)
    sum_a = sum_b = sum_c = sum_d = filled(COMPLEX_FLOATS, 0)
    for j in range(width):
        sum_a, sum_b = fma(a[j], x[j], sum_a), fma(b[j], x[j], sum_b)
        sum_c, sum_d = fma(c[j], x[j], sum_c), fma(d[j], x[j], sum_d)
    out[0], out[1], out[2], out[3] = sum_a, sum_b, sum_c, sum_d


@compiled
def _add_transposed(out: Pointer, h: Pointer, height: int, width: int, x: Pointer) -> None:
    for j in range(width):
        total = out[j]
        for i in range(height):
            total = fma(h[i * width + j], x[i], total)
        out[j] = total
