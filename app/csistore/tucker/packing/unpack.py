"""Flat stored arrays into a block of links. Tensors of one shape are decoded in one call."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from csistore.channel import Bases
from csistore.channel.blocks import DTYPES, LinkBlock, LinkSizes, span_indices
from csistore.channel.linalg import Array, adjoint
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.channel.waves.ports import Ports
from csistore.channel.waves.steered import SteeredBlock
from csistore.tucker.packing.layout import (
    Antennas,
    PackedLinks,
    fortran_order,
    starts_of,
    unzigzag,
)
from csistore.tucker.quantisation.integers import STEPS, basis_from
from csistore.tucker.quantisation.waves import waves_from


def unpack(station: int, packed: PackedLinks, antennas: Antennas, bases: Bases | None) -> LinkBlock:
    """The links in the coordinates of `bases`. With None, each has its own or is plane waves.

    The block shares no memory with `packed`.
    """
    layout, items, path_count = packed.layout, packed.items, packed.layout.path_count
    timing_rows, timing = {}, {}
    for name in "delays", "dopplers":  # NaN stands for a link that has none
        is_given = ~np.isnan(items[name][packed.starts[name]])
        timing_rows[name] = np.maximum(layout.timing_rows, 1) * is_given
        timing[name] = items[name][is_given.repeat(packed.lengths[name])]
    has_own_bases = (layout.rx_ports == 0) & (bases is None)
    sizes = LinkSizes(
        paths=path_count,
        slices=layout.slices,
        rx=layout.rx_rank,
        tx=layout.tx_rank,
        rank=layout.slice_rank,
        path_rank=layout.path_rank * (layout.path_rank < path_count),
        rx_antennas=antennas.rx * has_own_bases,
        tx_antennas=antennas.tx * has_own_bases,
        snapshots=layout.snapshots,
        delay_rows=timing_rows["delays"],
        doppler_rows=timing_rows["dopplers"],
    )
    own_bases, arrays = None if bases else antennas, dict[str, Array]()
    block = LinkBlock(station, packed.users, sizes, arrays)
    if (is_steered := layout.is_steered(own_bases)).any():
        block = SteeredBlock(station, packed.users, sizes, arrays, layout.tx_ports * is_steered)
    arrays |= {name: np.empty(x[-1], DTYPES[name]) for name, x in block.offsets.items()}
    arrays |= timing
    arrays["owners"][:] = items["owners"]
    sums = np.append(0, items["paths"].cumsum(dtype=np.int64))  # of steps, which each link restarts
    arrays["paths"][:] = sums[1:] - sums[packed.starts["paths"]].repeat(path_count)

    of_waves = {}
    for name, links, tensors in _tensors(packed, own_bases):
        if name in ("gains", "steps"):
            if name not in of_waves:  # a row for each path of the block, wide enough for any ray
                of_waves[name] = np.zeros((len(arrays["paths"]), 4), np.complex64)
            rays = span_indices(block.offsets["paths"][links], path_count[links])
            of_waves[name][rays, : tensors.shape[2]] = tensors.reshape(len(rays), -1)
        else:
            array = "core" if name == "left" else name
            _put(arrays[array], block.offsets[array][links], tensors)

    kinds = layout.rx_ports, layout.tx_ports, is_steered
    for (rx_code, tx_code, are_steered), links in _groups(layout.rx_ports > 0, *kinds):
        rx, tx = Ports.from_code(rx_code, antennas.rx), Ports.from_code(tx_code, antennas.tx)
        rays = span_indices(block.offsets["paths"][links], path_count[links])
        gains = of_waves["gains"][rays, : rx.polarisations * tx.polarisations]
        waves = waves_from(rx, tx, {"gains": gains, "steps": of_waves["steps"][rays, :2]})
        if are_steered:
            _put_steered(block, links, waves)
        else:
            _put_waves(block, links, waves, bases)
    return block


def _tensors(packed: PackedLinks, own_bases: Antennas | None) -> Iterator[tuple[str, Array, Array]]:
    """Every stored tensor: its name, the positions of links, and their values (link, n0, ...)."""
    layout, items = packed.layout, packed.items
    codes = unzigzag(items["codes"].reshape(-1, 2))
    # Where each link's next tensor starts, and its exponents.
    starts = np.where(layout.quantised, packed.starts["codes"] // 2, packed.starts["values"])
    exponent_starts = packed.starts["exponents"]
    for name, shapes in layout.shapes(own_bases).items():
        sizes = shapes.prod(1)
        for (is_quantised, *shape), links in _groups(sizes > 0, layout.quantised, *shapes.T):
            rows = _rows(
                codes if is_quantised else items["values"], starts[links], math.prod(shape)
            )
            if not is_quantised:
                yield name, links, rows.reshape(len(links), *shape)
                continue
            exponents = _rows(items["exponents"], exponent_starts[links], sum(shape))
            values = _dequantised(rows, exponents, shape)
            yield name, links, basis_from(values) if name in ("rx_basis", "tx_basis") else values
        starts, exponent_starts = starts + sizes, exponent_starts + shapes.sum(1)


def _dequantised(codes: Array, exponents: Array, shape: list[int]) -> Array:
    """`Quantised.values` for matrices or cores of one shape, worked out in their stored order.

    Args:
        codes: complex64 (link, entry) in Fortran order. They are overwritten.
        exponents: (link, exponent), those of one axis after another.

    Returns:
        complex64 (link, *shape).
    """
    count, first, last = len(codes), shape[0], shape[-1]
    leading = exponents[:, :first]
    if len(shape) == 3:
        leading = exponents[:, first:-last, None] + leading[:, None]
    parts = codes.view(np.float32).reshape(count, last, -1)  # real and imaginary in turn
    parts *= STEPS.take(exponents[:, -last:, None])
    parts *= STEPS.take(leading).reshape(count, 1, -1).repeat(2, axis=2)
    return fortran_order(codes.reshape(count, *reversed(shape)))


def _put_steered(block: LinkBlock, links: Array, waves: PlaneWaves) -> None:
    """Fill in the steered links at these positions, whose rays follow each other in `waves`."""
    paths = block.sizes.paths[links]
    factors = {"core": waves.left_factors(), "right": waves.tx.half_steering(waves.steps[:, 2:])}
    for name, by_ray in factors.items():
        starts = block.offsets[name][links].repeat(paths)
        _put(block.arrays[name], starts + by_ray[0].size * span_indices(0 * paths, paths), by_ray)


def _put_waves(block: LinkBlock, links: Array, waves: PlaneWaves, bases: Bases | None) -> None:
    """Fill in the cores of the links at these positions, whose rays follow each other in `waves`.

    With bases, a core is A^H X B for each ray's slice X. Otherwise it is X.
    """
    sizes, form = block.sizes, waves.form()
    if bases:
        form = form.project(None, bases.tx_of(block.station)[:, : sizes.tx[links[0]]])
    paths = sizes.paths[links]
    firsts = starts_of(paths)
    for (count, rx), own in _groups(paths > 0, paths, sizes.rx[links]):
        rays = form.take(span_indices(firsts[own], paths[own]))
        core, *right = (x.reshape(len(own), count, *x.shape[1:]) for x in rays.arrays)
        if bases:
            a = bases.rx_of(block.users[links[own]])[:, None, :, :rx]  # (link, 1, rx, r)
            core = core @ a.conj() if right else adjoint(a) @ core
        for name, values in zip(("core", "right"), (core, *right), strict=False):
            _put(block.arrays[name], block.offsets[name][links[own]], values)


def _groups(is_chosen: Array, *keys: Array) -> Iterator[tuple[list[int], Array]]:
    """The chosen links, grouped by equal keys (link,): each group's keys, and its positions."""
    if not len(chosen := np.flatnonzero(is_chosen)):
        return
    table = np.stack(keys)[:, chosen]
    order = np.lexsort(table)
    chosen, table = chosen[order], table[:, order]
    firsts = np.flatnonzero(np.diff(table, prepend=-1).any(0))
    edges = pairwise([*firsts.tolist(), len(chosen)])
    for key, (start, stop) in zip(table[:, firsts].T.tolist(), edges, strict=True):
        yield key, chosen[start:stop]


def _rows(flat: Array, starts: Array, length: int) -> Array:
    """The spans of one length that begin at `starts`, as (span, length)."""
    if len(starts) == 1:  # a large link is not copied
        return flat[None, starts[0] : starts[0] + length]
    return np.asarray(_windows(flat, length)[starts])


def _put(flat: Array, starts: Array, tensors: Array) -> None:
    """Write each of `tensors` (link, ...) into a flat array in C order, from its start on."""
    length = tensors[0].size
    if len(starts) == 1:
        flat[starts[0] : starts[0] + length].reshape(tensors.shape)[:] = tensors
    else:
        _windows(flat, length)[starts] = tensors.reshape(len(starts), length)


def _windows(flat: Array, length: int) -> Array:
    """A view (start, length) of every span of a contiguous array: a cheap `sliding_window_view`."""
    shape, strides = (len(flat) - length + 1, length), (flat.itemsize, flat.itemsize)
    return np.ndarray(shape, flat.dtype, flat, strides=strides)
