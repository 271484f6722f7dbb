"""Putting the slices of each *tap* of a link side by side, so that the kernel can merge them.

A tap is a set of slices that a query may replace by their weighted sum. In a time series those are
the slices of one *owner* (a path, or a column of C), whose weighted sum is its slice in a snapshot.
In any other link they are the rays of one delay: at one time they differ by a fixed factor, so a
cluster's 20 rays then cost as much as one path.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csistore.channel.blocks import LinkBlock, span_indices, take_spans
from csistore.channel.linalg import Array
from csistore.channel.link import Link

# Rays are not merged if the dense core of their taps would have more entries than this.
_MOST_TAP_ENTRIES = 1 << 22


class Taps(NamedTuple):
    """The taps of a block's links. The flat arrays have nothing for a link without taps."""

    counts: Array  # int64 (link,); 0 where merging would gain nothing
    bounds: Array  # int64: for each link, the slice at which each tap starts, and the last one ends
    delays: Array  # float64: the seconds of each tap, except in a time series


def ordered_by_taps(block: LinkBlock, by_delay: bool) -> tuple[LinkBlock, Taps]:
    """The block with its slices in the order of their taps, and those taps."""
    if block.sizes.snapshots.any():
        return _ordered_by_owner(block)
    if by_delay:
        return _ordered_by_delay(block)
    return block, Taps(np.zeros(len(block), np.int64), np.zeros(0, np.int64), np.zeros(0))


def _ordered_by_owner(block: LinkBlock) -> tuple[LinkBlock, Taps]:
    size = block.sizes
    counts = np.where(size.path_rank > 0, size.path_rank, size.paths)
    # Owners are numbered through the whole block, with one number to spare after each link's.
    first_owners = (counts + 1).cumsum() - (counts + 1)
    owners = block.arrays["owners"] + first_owners.repeat(size.slices)
    if (np.diff(owners) < 0).any():
        links = ((user, _link_by_owner(link)) for user, link in block)
        block, owners = LinkBlock.of_links(block.station, links), np.sort(owners)
    bounds = owners.searchsorted(np.arange((counts + 1).sum()))
    bounds -= block.offsets["owners"][:-1].repeat(counts + 1)
    return block, Taps(counts, bounds, np.zeros(0))


def _link_by_owner(link: Link) -> Link:
    owners, profiles = np.asarray(link.owners), np.asarray(link.time_basis)
    order = np.argsort(owners, kind="stable")
    core = link.core.take(order)
    return replace(link, core=core, time_basis=profiles[:, order], owners=owners[order])


def _ordered_by_delay(block: LinkBlock) -> tuple[LinkBlock, Taps]:
    size, starts = block.sizes, block.offsets["delays"][:-1]
    # The rays of the links that have delays and a slice for each path, each link's by delay.
    rays = np.where((size.delay_rows > 0) & (size.path_rank == 0), size.paths, 0)
    link_of_ray, stored_at = np.arange(len(block)).repeat(rays), span_indices(starts, rays)
    order = np.lexsort((block.arrays["delays"][stored_at], link_of_ray))
    delays = block.arrays["delays"][stored_at[order]]
    position = stored_at - starts[link_of_ray]  # within its link
    starts_tap = (position == 0) | (np.diff(delays, prepend=np.nan) != 0)

    counts = np.bincount(link_of_ray[starts_tap], minlength=len(block))
    has_anything_to_merge = (counts < size.slices) | (size.rank > 0)
    counts *= has_anything_to_merge & (counts * size.rx * size.tx <= _MOST_TAP_ENTRIES)
    has_taps = counts > 0
    starts_tap &= has_taps[link_of_ray]
    bounds = np.insert(position[starts_tap], counts.cumsum()[has_taps], size.slices[has_taps])

    is_moved = np.zeros(len(block), bool)
    is_moved[link_of_ray[(order != np.arange(len(order))) & has_taps[link_of_ray]]] = True
    if is_moved.any():
        block = _permuted(block, np.flatnonzero(is_moved), position[order][is_moved[link_of_ray]])
    return block, Taps(counts, bounds, delays[starts_tap])


def _permuted(block: LinkBlock, links: Array, order: Array) -> LinkBlock:
    """The block with the paths of some `links` in a new order, given for one link after another."""
    arrays, paths = dict(block.arrays), block.sizes.paths[links]
    for name in "core", "right", "paths", "delays", "dopplers":
        starts, lengths = block.offsets[name][links], np.diff(block.offsets[name])[links]
        width = (lengths // paths).repeat(paths)  # the items of each path
        moved = take_spans(arrays[name], starts.repeat(paths) + order * width, width)
        if len(links) == len(block):
            arrays[name] = moved
        else:
            arrays[name] = arrays[name].copy()
            arrays[name][span_indices(starts, lengths)] = moved
    return replace(block, arrays=arrays)
