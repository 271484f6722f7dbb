"""The path factors of plane waves, from half of each ray's steering vector s.

A steered link (see `channel.waves.steered`) has a right factor for each polarisation, which is s at
the ports of that polarisation and 0 at the others. Element n of the array has a *mirror* m, as far
from its other end, and s[m] = conj(s[n]). So the two give

    s[n] x[n] + s[m] x[m] = Re s[n] (x[n] + x[m]) + Im s[n] j (x[n] - x[m]).

The two brackets are x *folded*. They are the same for all rays, and are multiplied by real numbers.
With two polarisations that is a quarter of the work of whole factors.
"""

import numpy as np

from csistore.sinr.kernel.compiler import compiled
from csistore.sinr.kernel.lanes import COMPLEX_FLOATS, FLOATS, fma
from csistore.sinr.kernel.memory import (
    COMPLEX,
    FLOAT,
    INDEX,
    Pointer,
    after,
    allocate,
    load,
    new_tile,
    pointer,
    release,
    store,
    times_j,
)
from csistore.sinr.kernel.products import SPARE, TILE, product
from csistore.sinr.kernel.records import LinkRecord

_RAYS = 32  # at a time, so that their steering vectors are in the cache for each polarisation


@compiled
def apply_steered(
    y: Pointer, link: LinkRecord, weights: Pointer, x: Pointer, transposed: bool
) -> None:
    """y = H~ x in each lane, or H~^T x if `transposed`, for a steered link.

    Args:
        y: COMPLEX_FLOATS (rx + SPARE,), or (tx,) if `transposed`.
        weights: COMPLEX_FLOATS (ray,).
        x: COMPLEX_FLOATS (tx,), or (rx,) if `transposed`.
    """
    polarisations, rx, elements = link.rank, link.rx, link.tx // link.rank
    width = elements + elements % 2  # the real and imaginary parts of half a steering vector
    ports, step = pointer(INDEX, link.tx_ports), width + SPARE
    folded = allocate(COMPLEX_FLOATS, polarisations * step + _RAYS + SPARE)
    by_ray = after(folded, polarisations * step)
    for polarisation in range(0 if transposed else polarisations):
        _fold(
            after(folded, polarisation * step), x, after(ports, polarisation * elements), elements
        )

    for first in range(0, link.slices, _RAYS):
        rays = min(_RAYS, link.slices - first)
        steering = after(pointer(FLOAT, link.steering), first * width)
        for polarisation in range(polarisations):
            left = after(pointer(COMPLEX, link.core), (first * polarisations + polarisation) * rx)
            own = after(folded, polarisation * step)
            if transposed:
                product(by_ray, left, rays, rx, polarisations * rx, 1, x, False)
            else:
                product(by_ray, steering, rays, width, width, 1, own, False)
            for ray in range(rays):
                by_ray[ray] *= weights[first + ray]
            if transposed:
                product(own, steering, width, rays, 1, width, by_ray, first > 0)
            else:
                product(y, left, rx, rays, 1, polarisations * rx, by_ray, first + polarisation > 0)

    for polarisation in range(polarisations if transposed else 0):
        own = after(folded, polarisation * step)
        _unfold(y, own, after(ports, polarisation * elements), elements)
    release((folded,))


@compiled
def _fold(folded: Pointer, x: Pointer, ports: Pointer, elements: int) -> None:
    """What Re s[n] and Im s[n] are multiplied by, in turn. `ports` is int64 (element,)."""
    for n in range(elements // 2):
        own, mirrored = x[ports[n]], x[ports[elements - 1 - n]]
        folded[2 * n], folded[2 * n + 1] = own + mirrored, 1j * (own - mirrored)
    if elements % 2:  # the middle element is its own mirror
        middle = x[ports[elements // 2]]
        folded[elements - 1], folded[elements] = middle, 1j * middle


@compiled
def _unfold(y: Pointer, folded: Pointer, ports: Pointer, elements: int) -> None:
    """The transpose of `_fold`: y at each port, from the sums over Re s[n] and over Im s[n]."""
    for n in range((elements + 1) // 2):
        of_real, of_imaginary = folded[2 * n], 1j * folded[2 * n + 1]
        y[ports[elements - 1 - n]] = of_real - of_imaginary
        y[ports[n]] = of_real + of_imaginary


@compiled
def sum_steered(out: Pointer, link: LinkRecord, weights: Pointer, first: int, stop: int) -> None:
    """`links.sum_slices` for a steered link.

    An entry of the sum is that of g s[n] over the rays, where g is a ray's weight times an entry of
    its left factor. The sums of Re g s[n] and of Im g s[n] give it, and also that of the mirror.
    """
    rx, tx, elements = link.rx, link.tx, link.tx // link.rank
    rays, rows, half = stop - first, link.rank * rx, (elements + 1) // 2
    tiles = (half + TILE - 1) // TILE
    gains = allocate(COMPLEX, rays * rows)  # g, as (ray, polarisation, rx)
    steering = allocate(FLOATS, tiles * rays + 2 * (rows + SPARE))  # (TILE elements, ray), as pairs
    for ray in range(rays):
        weight = weights[first + ray]
        left = after(pointer(COMPLEX, link.core), (first + ray) * rows)
        for row in range(0, rows, TILE):
            pairs = load(after(left, row), rows - row)
            weighted = fma(weight.real, pairs, weight.imag * times_j(pairs))
            store(after(gains, ray * rows + row), rows - row, weighted)
        stored = after(pointer(COMPLEX, link.steering), (first + ray) * half)
        for tile in range(tiles):
            steering[tile * rays + ray] = load(after(stored, tile * TILE), half - tile * TILE)

    sums, entries = after(steering, tiles * rays), new_tile()  # sums are (row, Re or Im of g)
    for tile in range(tiles):
        own = after(steering, tile * rays)
        product(pointer(COMPLEX_FLOATS, sums), gains, rows, rays, 1, rows, own, False)
        for polarisation in range(link.rank):
            ports = after(pointer(INDEX, link.tx_ports), polarisation * elements)
            for i in range(rx):
                row = polarisation * rx + i
                of_real, of_imaginary = sums[2 * row], times_j(sums[2 * row + 1])
                entries[0] = of_real + of_imaginary
                entries[1] = of_real - of_imaginary  # the conjugates of the mirrors' entries
                for k in range(min(TILE, half - tile * TILE)):
                    n = tile * TILE + k
                    mirror = ports[elements - 1 - n]
                    out[i * tx + mirror] = np.conj(pointer(COMPLEX, entries)[TILE + k])
                    out[i * tx + ports[n]] = pointer(COMPLEX, entries)[k]
    release((gains, steering))
