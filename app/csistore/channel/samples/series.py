"""Links over several snapshots, taken apart and put together.

Slice r of such a link's core belongs to one *owner*, which is a path or else a column of C, and
follows the profile `time_basis[:, r]` over the snapshots. An owner's profiles are orthonormal.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from csistore.channel.forms import Dense, concatenated
from csistore.channel.linalg import Array, adjoint, energy
from csistore.channel.link import Link

_SPANNED = 3e-7  # a direction with less of a link's norm is rounding
_CACHED_NUMBERS = 1 << 15  # so many are taken to double precision at a time


def by_owner(link: Link) -> Array:
    """Each owner's slice at each snapshot, as (owner, snapshot, rx, tx)."""
    slices = link.core.dense().slices
    if link.time_basis is None or link.owners is None:
        return slices[:, None]
    (_, rx, tx), snapshots = slices.shape, len(link.time_basis)
    grid = np.zeros((link.owner_count, snapshots, rx * tx), np.complex64)
    if np.count_nonzero(link.time_basis) == len(slices):  # each is of one snapshot
        when, which = np.nonzero(link.time_basis)
        scaled = slices[which].reshape(len(which), rx * tx) * link.time_basis[when, which, None]
        np.add.at(grid, (link.owners[which], when), scaled)
    else:
        for owner in np.unique(link.owners).tolist():
            own = link.owners == owner
            grid[owner] = link.time_basis[:, own] @ slices[own].reshape(own.sum(), rx * tx)
    return grid.reshape(*grid.shape[:2], rx, tx)


def filled(grid: Array) -> Array:
    """Which slices are not all zero: (owner, snapshot, rx, tx) -> (owner, snapshot)."""
    return np.asarray(grid.any((2, 3)))


def snapshot_by_snapshot(like: Link, grid: Array, path_basis: Array | None) -> Link:
    """A link over the paths of `like` whose core is the slices of `grid` that are not empty.

    `grid` is (owner, snapshot, rx, tx), and `path_basis` is (path, owner) or None.
    """
    if like.time_basis is None:
        return replace(like, core=Dense(grid[:, 0]), path_basis=path_basis)
    owners, snapshots = np.nonzero(filled(grid))
    profiles = np.eye(grid.shape[1], dtype=np.complex64)[:, snapshots]
    core = Dense(grid[owners, snapshots])
    return replace(like, core=core, path_basis=path_basis, time_basis=profiles, owners=owners)


def time_modes(grid: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of each owner's Gram matrix over time.

    Args:
        grid: (owner, snapshot, rx, tx)

    Returns:
        Descending energies (owner, mode), and their profiles (owner, snapshot, mode), which are 0
        at a snapshot where the owner is empty.
    """
    owners, snapshots, rx, tx = grid.shape
    grams = np.empty((owners, snapshots, snapshots), np.complex128)
    step = max(1, _CACHED_NUMBERS // (snapshots * rx * tx))
    for start in range(0, owners, step):
        rows = grid[start : start + step].reshape(-1, snapshots, rx * tx).astype(np.complex128)
        grams[start : start + step] = rows @ adjoint(rows)
    values, vectors = np.linalg.eigh(grams)
    return values[:, ::-1].clip(0), vectors[..., ::-1] * filled(grid)[..., None]


def mode_by_mode(like: Link, grid: Array, profiles: Array, counts: Array) -> Link:
    """As `snapshot_by_snapshot`, with the leading `counts` of each owner's `profiles`.

    `profiles` is (owner, snapshot, mode), as from `time_modes`, and `counts` is (owner,).
    """
    _, snapshots, rx, tx = grid.shape
    kept = [
        own[:, :count].astype(np.complex64) for own, count in zip(profiles, counts, strict=True)
    ]
    slices = [adjoint(own) @ x.reshape(snapshots, -1) for own, x in zip(kept, grid, strict=True)]
    core, owners = Dense(np.concatenate(slices).reshape(-1, rx, tx)), np.arange(len(grid))
    return replace(like, core=core, time_basis=np.hstack(kept), owners=owners.repeat(counts))


def remixed(grid: Array, mixing: Array) -> Array:
    """`mixing` (new, old) applied to the owners of `grid` (old, snapshot, rx, tx)."""
    return np.asarray(np.tensordot(mixing, grid, 1), np.complex64)


def silent_series(rx: int, tx: int, snapshots: int) -> Link:
    """A link with no paths over so many snapshots."""
    timing, profiles = np.zeros((1, 0)), np.zeros((snapshots, 0), np.complex64)
    link = Link.silent(rx, tx)
    return replace(link, delays=timing, dopplers=timing, time_basis=profiles, owners=link.paths)


def joined(parts: Sequence[Link]) -> Link:
    """The snapshots of several links, one after another."""
    if len(parts) == 1:
        return parts[0]
    if any(part.path_basis is not None for part in parts):
        return _joined_responses(parts)
    paths = np.unique(np.concatenate([part.paths for part in parts]))
    places = [paths.searchsorted(part.paths) for part in parts]
    profiles = [np.asarray(part.time_basis) for part in parts]

    def timing(values: list[Array | None]) -> Array | None:
        if any(x is None for x in values):
            return None
        table = np.full((sum(map(len, profiles)), len(paths)), np.nan)
        blocks = np.split(table, np.cumsum([len(x) for x in profiles[:-1]]))
        for block, place, own in zip(blocks, places, values, strict=True):
            block[:, place] = own
        return fewest_rows(table)

    return Link(
        concatenated([part.core for part in parts]),
        paths,
        timing([part.delays for part in parts]),
        timing([part.dopplers for part in parts]),
        time_basis=scipy.linalg.block_diag(*profiles),
        owners=np.concatenate([x[part.owners] for x, part in zip(places, parts, strict=True)]),
    )


def fewest_rows(timing: Array) -> Array:
    """(snapshot, path), with NaN where any value will do; as one row if that is enough."""
    common = np.fmax.reduce(timing, keepdims=True)
    same = (np.isnan(timing) | (timing == common)).all()
    return np.nan_to_num(common if same else timing)


def _joined_responses(parts: Sequence[Link]) -> Link:
    """On a C that spans those of all the parts, if that has fewer columns than rows."""
    like, grids = max(parts, key=lambda part: len(part.paths)), list(map(by_owner, parts))
    heard = [(x.path_basis, grid) for x, grid in zip(parts, grids, strict=True) if len(grid)]
    common = None
    if all(basis is not None for basis, _ in heard):
        sizes = (np.array([energy(x) / energy(grid) for x in grid]) ** 0.5 for _, grid in heard)
        spans = np.hstack(
            [np.asarray(basis) * x for (basis, _), x in zip(heard, sizes, strict=True)]
        )
        vectors, values, _ = np.linalg.svd(spans, full_matrices=False)
        if (rank := np.count_nonzero(values > _SPANNED)) < len(spans):
            common = (vectors[:, :rank] * spans.any(1, keepdims=True)).astype(np.complex64)

    def on_common(part: Link, grid: Array) -> Array:
        if not len(grid):
            count = len(like.paths) if common is None else common.shape[1]
            return np.zeros((count, *grid.shape[1:]), np.complex64)
        if (own := part.path_basis) is None:
            return grid
        return remixed(grid, own if common is None else adjoint(common) @ own)

    whole = np.hstack([on_common(*pair) for pair in zip(parts, grids, strict=True)])
    return snapshot_by_snapshot(like, whole, common)
