"""Sampled links in as few slices as hold them to within float32 rounding.

A frequency response X (frequency, snapshot, rx, tx) is written as C G, with few columns in C. Each
*owner*, which is a path or a row of G, is then written as a few profiles in time. Either step is
taken only where it is exact and saves a quarter of the numbers, so no link outgrows its samples.
Many links are worked on at once, and none has any bearing on another's result.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csistore.channel.blocks import LinkBlock
from csistore.channel.factorise import (
    TOLERANCE,
    WORTH,
    in_smallest_forms,
    least_ranks,
    row_energies,
    selected,
    with_cores,
)
from csistore.channel.forms import Dense
from csistore.channel.linalg import Array, adjoint, squared
from csistore.channel.samples import series

_FIRST_SKETCH, _LAST_SKETCH, _OVERSAMPLING = 32, 512, 6
_FADE = 1e-2  # a sample in a deeper fade is held to the tolerance of this share of the mean energy
_DROPPED = (TOLERANCE / 4) ** 2  # the share of the energy that modes which are left out may have


def compact(like: LinkBlock, grid: Array, is_response: bool) -> LinkBlock:
    """The links of `like`, which have paths and timing but no slices yet, with their samples.

    Args:
        grid: complex64 (path or frequency, snapshot, rx, tx) in C order, with the listed paths of
            one link after another. It is overwritten.
    """
    paths = like.sizes.paths
    parts = grid.reshape(len(grid), -1).view(np.float32)
    peaks = np.maximum.reduceat(np.maximum(parts.max(1), -parts.min(1)), _starts(paths))
    scales = np.ldexp(np.float32(1), np.frexp(peaks)[1])  # (link,): squares must not underflow
    parts *= (1 / scales).repeat(paths)[:, None]
    if not is_response:
        return in_smallest_forms(*_over_time(like, grid, paths, scales, is_response))

    grids = grid.reshape(len(like), -1, *grid.shape[1:])  # (link, frequency, snapshot, rx, tx)
    blocks = []
    for links, bases, owned in _over_frequency(grids):
        part, owners = like.take(links), np.full(len(links), owned.shape[1])
        if bases is not None:
            arrays = {**part.arrays, "path_basis": bases.reshape(-1)}
            part = replace(part, sizes=part.sizes._replace(path_rank=owners), arrays=arrays)
        owned = owned.reshape(-1, *grid.shape[1:])
        blocks.append(with_cores(*_over_time(part, owned, owners, scales[links], is_response)))
    return LinkBlock.joined(blocks)


def _over_frequency(grids: Array) -> Iterator[tuple[Array, Array | None, Array]]:
    """Responses (link, frequency, snapshot, rx, tx) as C G, in groups of one rank.

    Each group is its links' positions, C as (link, frequency, rank), and G as (link, rank,
    snapshot, rx, tx). Links for which no C pays come last, with None and their own samples.
    """
    count, frequencies, snapshots, rx, tx = grids.shape
    samples, is_dense = grids.reshape(count, frequencies, -1), np.ones(count, bool)
    for is_member, bases in _frequency_bases(samples):
        own = selected(samples, is_member)
        weights = adjoint(bases) @ own
        residual = bases @ weights
        residual -= own
        lost = row_energies(residual)  # (link, frequency)
        energies = row_energies(own.reshape(len(own), frequencies, snapshots, -1))
        by_frequency, by_snapshot = energies.sum(2), energies.sum(1)
        weakest = by_snapshot.min(1, where=by_snapshot > 0, initial=np.inf)
        floor = _FADE * by_frequency.mean(1, keepdims=True)
        is_exact = (lost <= TOLERANCE**2 * np.maximum(by_frequency, floor)).all(1)
        is_exact &= lost.sum(1) <= TOLERANCE**2 * weakest * snapshots / _FADE
        if len(links := np.flatnonzero(is_member)[is_exact]):
            is_dense[links] = False
            owned = selected(weights, is_exact).reshape(len(links), -1, snapshots, rx, tx)
            yield links, selected(bases, is_exact), owned
    if is_dense.any():
        yield np.flatnonzero(is_dense), None, selected(grids, is_dense)


def _frequency_bases(samples: Array) -> Iterator[tuple[Array, Array]]:
    """A randomised range finder for (link, frequency, column), whose sketch grows as needed.

    For each rank that would pay, it yields which links have it, as (link,), and their orthonormal
    bases (member, frequency, rank).
    """
    count, frequencies, columns = samples.shape
    limit = int(WORTH * frequencies * columns / (frequencies + columns))
    if not limit:
        return
    energies = row_energies(samples)  # (link, frequency)
    is_open, rng, size = np.ones(count, bool), np.random.default_rng(0), _FIRST_SKETCH
    # Noise is screened out before the first sketch that costs more than the screen.
    largest, is_screened = min(limit, _LAST_SKETCH), False
    while size <= _LAST_SKETCH:
        if not is_screened and largest < 2 * size and is_open.any():
            is_screened, negligible = True, TOLERANCE**2 * energies[is_open].sum(1)
            least = least_ranks(selected(samples, is_open), negligible, largest + 1)
            is_open[np.flatnonzero(is_open)] = least <= largest
        if not is_open.any():
            return
        own, ranks = selected(samples, is_open), np.zeros(count, np.int64)
        probes = rng.standard_normal((columns, min(size, frequencies, columns)), np.float32)
        spans = np.linalg.qr((own @ probes.astype(np.complex64)).astype(np.complex128))[0]
        inside = (adjoint(spans).astype(np.complex64) @ own).astype(np.complex128)
        values, vectors = np.linalg.eigh(inside @ adjoint(inside))
        ranks[is_open] = (values.cumsum(1) > _DROPPED * values.sum(1, keepdims=True)).sum(1)
        is_found = is_open & (ranks <= min(limit, size - _OVERSAMPLING))
        for rank in np.unique(ranks[is_found]).tolist():
            is_member = is_found & (ranks == rank)
            leading = np.ascontiguousarray(vectors[is_member[is_open], :, ::-1][..., :rank])
            bases = spans[is_member[is_open]] @ leading * (energies[is_member, :, None] > 0)
            yield is_member, bases.astype(np.complex64)
        is_open = is_open & ~is_found & (ranks <= limit)
        size *= 2


def _over_time(
    like: LinkBlock, grid: Array, owner_counts: Array, scales: Array, is_response: bool
) -> tuple[LinkBlock, Dense]:
    """The links with their profiles in time, if they are series, and the slices of their cores.

    A link has its owners' leading modes as profiles if that pays. Otherwise each snapshot that is
    not empty is a slice of its own.

    Args:
        grid: (owner, snapshot, rx, tx), of links that have `owner_counts` (link,) each.
        scales: (link,): what each link's slices are to be multiplied by.
    """
    _, snapshots, rx, tx = grid.shape
    rows = grid.reshape(len(grid), snapshots, rx * tx)
    if not like.sizes.snapshots.any():
        core = rows[:, 0] * scales.repeat(owner_counts)[:, None]
        sizes = like.sizes._replace(slices=owner_counts)
        return replace(like, sizes=sizes), Dense(core.reshape(-1, rx, tx))

    is_filled = series.filled(grid)
    has_modes, mode_counts, modes = _time_modes(grid, is_filled, owner_counts, is_response)
    counts = is_filled.sum(1)  # of each owner's slices
    counts[has_modes] = mode_counts
    slices = np.add.reduceat(counts, _starts(owner_counts))  # of each link

    # A link's profiles are (snapshot, slice) in C order. Slice s has its entry for snapshot t at
    # first_entry[s] + t * stride[s] of the block's flat array.
    stride = slices.repeat(slices)
    first_entry = np.arange(len(stride)) + (snapshots - 1) * _starts(slices).repeat(slices)
    profiles = np.zeros(snapshots * len(stride), np.complex64)

    owner, snapshot = np.nonzero(is_filled & ~has_modes[:, None])
    plain = np.flatnonzero(~has_modes.repeat(counts))
    profiles[first_entry[plain] + snapshot * stride[plain]] = 1
    if len(plain) == is_filled.size:
        core = rows.reshape(-1, rx * tx)
    else:
        core = np.empty((len(stride), rx * tx), np.complex64)
        core[plain] = rows[owner, snapshot]
    for count in np.unique(mode_counts[mode_counts > 0]).tolist():
        is_member = has_modes & (counts == count)
        kept = modes[mode_counts == count, :, :count].astype(np.complex64)  # (owner, time, mode)
        own = _starts(counts)[is_member, None] + np.arange(count)  # (owner, mode)
        core[own] = adjoint(kept) @ selected(rows, is_member)
        entries = first_entry[own[:, None]] + np.arange(snapshots)[:, None] * stride[own[:, None]]
        profiles[entries] = kept
    core *= scales.repeat(slices)[:, None]

    owners = (np.arange(len(grid)) - _starts(owner_counts).repeat(owner_counts)).repeat(counts)
    arrays = {**like.arrays, "time_basis": profiles, "owners": owners}
    block = replace(like, sizes=like.sizes._replace(slices=slices), arrays=arrays)
    return block, Dense(core.reshape(-1, rx, tx))


def _time_modes(
    grid: Array, is_filled: Array, owner_counts: Array, is_response: bool
) -> tuple[Array, Array, Array]:
    """The modes in time of those links for which they are exact and worth having.

    Returns:
        Whether each owner is of such a link, as (owner,). For those that are: how many modes they
        need, and all their modes as (owner, snapshot, mode), the strongest first.
    """
    _, snapshots, rx, tx = grid.shape
    none = np.zeros(len(grid), bool), np.zeros(0, np.int64), np.zeros((0, snapshots, 0))
    if snapshots == 1:
        return none
    rows, starts = grid.reshape(len(grid), snapshots, rx * tx), _starts(owner_counts)
    modes_per_slice = WORTH * rx * tx / (rx * tx + snapshots)  # a mode is a slice and a profile
    room = modes_per_slice * np.add.reduceat(is_filled.sum(1), starts)  # (link,)
    energies = row_energies(rows)  # (owner, snapshot)
    by_snapshot = np.add.reduceat(energies, starts)  # (link, snapshot)
    # A path counts on its own. The rows of G are rounded as parts of their sum.
    means = (by_snapshot.sum(1) / owner_counts).repeat(owner_counts)
    allowed = _DROPPED * (means if is_response else energies.sum(1))

    least = least_ranks(rows, allowed, int(modes_per_slice * snapshots) + 1)
    is_tried = np.add.reduceat(least, starts) <= room  # (link,)
    if not is_tried.any():
        return none
    is_own = is_tried.repeat(owner_counts)
    if rx * tx < snapshots:  # the Gram matrix over time would be the larger problem
        vectors, singular, _ = np.linalg.svd(rows[is_own].astype(complex), full_matrices=False)
        values, modes = singular**2, vectors * is_filled[is_own, :, None]
    else:
        values, modes = series.time_modes(selected(grid, is_own))
    tails = values[:, ::-1].cumsum(1)[:, ::-1]
    is_kept = tails > allowed[is_own, None]  # (owner, mode)
    counts, starts = is_kept.sum(1), _starts(owner_counts[is_tried])
    lost = np.add.reduceat(np.einsum("qtm,qm->qt", squared(modes), values * ~is_kept), starts)
    is_exact = (lost <= TOLERANCE**2 * by_snapshot[is_tried]).all(1)
    pays = is_exact & (np.add.reduceat(counts, starts) <= room[is_tried])
    is_used = pays.repeat(owner_counts[is_tried])
    is_own[np.flatnonzero(is_own)] = is_used
    return is_own, counts[is_used], selected(modes, is_used)


def _starts(counts: Array) -> Array:
    """Where each of consecutive spans of these lengths starts."""
    return np.asarray(counts.cumsum() - counts)
