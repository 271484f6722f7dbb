"""The alternating fit of the bases that links share.

The objective is the sum over links of share * |X - X~|^2 / |X|^2, with shares that sum to 1. It
starts from the HOSVD. A sweep then makes every A, and every B, the leading eigenvectors of a sum
of Gram matrices. Each link's C is the best one for the current A and B: a pass finds it again
where it is needed, so that nothing the size of the network is kept between passes.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from csistore.channel import Bases, Link, MemoryNetwork, Network, Runner, Shape
from csistore.channel.forms import Form, Side, normalised
from csistore.channel.linalg import (
    Array,
    adjoint,
    batched_eigenpairs,
    column_gram,
    leading_eigenpairs,
)
from csistore.tucker.fit.batches import LinkBatch, has_small_links, project_batch
from csistore.tucker.fit.tiles import Tile, bases_for, chosen_tiles
from csistore.tucker.request import Ranks

# Sweeps stop once one lowers the objective by less than this share of it.
TOLERANCE = 1e-3

# Changes of the objective below this are complex64 rounding.
ROUNDING = 1e-6

# Up to this size, Gram matrices are decomposed many at a time. Larger ones gain more from a solver
# that finds only the leading eigenvectors.
BATCHED_SIZE = 32

_NUMBERS_AT_ONCE = 1 << 18  # of Gram matrices that are decomposed together


def fit_bases(
    source: Network, shares: Array, ranks: Ranks, shared: bool, max_sweeps: int, runner: Runner
) -> tuple[Bases, list[float]]:
    """The bases at fixed ranks, and the objective at the start and after each sweep.

    Args:
        shares: (user, station), how much each link counts. They sum to 1.
        shared: Whether one A and one B serve all links, in place of one for each user and station.
    """
    shape = source.shape
    sizes: dict[Side, int] = {"rx": shape.rx, "tx": shape.tx}
    wanted = {side: getattr(ranks, side) for side in sizes if getattr(ranks, side) < sizes[side]}
    runner.enter("starting the fit", 0.1)
    bases = hosvd(source, shares, wanted, shared, runner)
    objective: list[float] = []
    slices = ranks.path * source.sampling.segment_length  # that a core keeps

    def sweep() -> tuple[Array, Array, Array]:
        """The new bases, and the objective before and after."""
        swept, before = bases, None
        for side, rank in wanted.items():
            grams = _sum_grams(source, shares, [side], shared, runner, swept, slices)[side]
            if before is None:
                before = _lost(grams, getattr(swept, side))
            swept = replace(swept, **{side: _leading(grams, rank)})
        return swept.rx, swept.tx, np.array([before, _lost(grams, getattr(swept, side))])

    for number in range(1, max_sweeps + 1 if wanted else 0):
        runner.enter(f"sweep {number}", 0.7 - 0.6 * 0.6**number, passes=len(wanted))
        rx, tx, (start, after) = runner.remember(f"sweep-{number}", sweep)
        objective = objective or [float(start)]
        if after <= (before := objective[-1]):
            bases = Bases(rx, tx)
        objective.append(min(before, float(after)))
        if converged(before, after):
            break
    return bases, objective


def converged(before: float, after: float) -> bool:
    """Whether a sweep that took the objective from `before` to `after` should be the last."""
    return before - after < TOLERANCE * before + ROUNDING


def hosvd(
    source: Network, shares: Array, ranks: dict[Side, int], shared: bool, runner: Runner
) -> Bases:
    """The higher-order SVD: the leading eigenvectors of each side that `ranks` names.

    A is from the sum of share X X^H / |X|^2 over a user's links and their slices X, and B from
    that of share X^H X / |X|^2 over a station's. Any other side gets the identity.
    """
    shape = source.shape
    users, stations = (1, 1) if shared else shape[:2]
    bases = {
        side: np.broadcast_to(np.eye(size, dtype=np.complex64), (count, size, size))
        for side, count, size in (("rx", users, shape.rx), ("tx", stations, shape.tx))
    }

    def directions() -> list[Array]:
        sums = _sum_grams(source, shares, list(ranks), shared, runner)
        return [_leading(sums[side], rank) for side, rank in ranks.items()]

    if ranks:
        bases.update(zip(ranks, runner.remember("start", directions), strict=True))
    return Bases(**bases)


def alone(link: Link) -> Network:
    """The individual model is the groupwise model of a network of one link."""
    paths, rx, tx = link.core.shape
    return MemoryNetwork(Shape(1, 1, rx, tx, paths), {(0, 0): link}, serving=[0])


def path_basis(core: Form, rank: int) -> Array | None:
    """The best C for a core of about unit norm, or None if `rank` keeps every path."""
    return leading_eigenpairs(core.path_gram(), rank)[1] if rank < core.shape[0] else None


def project(core: Form, rx_basis: Array | None, tx_basis: Array | None) -> Form:
    """`core.project` for the bases of a fit, in which a square basis is the identity."""
    rx, tx = (None if x is None or x.shape[0] == x.shape[1] else x for x in (rx_basis, tx_basis))
    return core.project(rx, tx)


def batch_path_bases(cores: Array, is_listed: Array, rank: int) -> Array:
    """`path_basis` for cores (link, path, rx, tx) of about unit norm, as (link, path, rank).

    The columns span listed paths (link, path) before any of the padding.
    """
    rows = cores.reshape(*is_listed.shape, -1).astype(np.complex128)
    grams, diagonal = rows @ adjoint(rows), np.arange(is_listed.shape[1])
    grams[:, diagonal, diagonal] -= ~is_listed
    return batched_eigenpairs(grams, rank)[1].astype(np.complex64)


def _sum_grams(
    source: Network,
    shares: Array,
    sides: list[Side],
    shared: bool,
    runner: Runner,
    bases: Bases | None = None,
    path_rank: int = 0,
) -> dict[Side, Array]:
    """For each side, the weighted sum of Gram matrices over the links that share each basis.

    The sums are complex128 (user or 1, rx, rx) and (station or 1, tx, tx). With `bases`, each link
    is first projected on that of the other side, and on its best C of `path_rank` columns.
    """
    users, stations, rx, tx, _ = source.shape
    shapes = {"rx": (1 if shared else users, rx, rx), "tx": (1 if shared else stations, tx, tx)}
    sums = {side: np.zeros(shapes[side], np.complex128) for side in sides}
    energies = source.energies * source.sampling.channels  # over all segments
    work = chosen_tiles(source, (shares > 0) & (energies > 0), runner)
    tasks = (
        partial(
            _tile_grams,
            tile,
            shares[tile.users, tile.station],
            energies[tile.users, tile.station],
            sides,
            bases and bases_for(bases, tile.users, tile.station),
            path_rank,
        )
        for tile in work
    )
    for tile, grams in zip(work, runner.run(tasks, len(work)), strict=True):
        for side, own in grams.items():
            if shared:
                sums[side] += own.sum(0)
            else:
                sums[side][tile.users if side == "rx" else [tile.station]] += own
    return sums


def _tile_grams(
    tile: Tile,
    shares: Array,
    energies: Array,
    sides: list[Side],
    bases: Bases | None,
    path_rank: int,
) -> dict[Side, Array]:
    """The tile's terms of `_sum_grams`: (link, rx, rx) for its users, (1, tx, tx) for its station.

    `shares` and `energies` are (link,). A segment has its part of a link's share, by its energy.
    """
    _, _, rx, tx, paths = tile.segment.shape
    shapes = {"rx": (len(tile.users), rx, rx), "tx": (1, tx, tx)}
    grams = {side: np.zeros(shapes[side], np.complex128) for side in sides}
    needs_path_bases = bases is not None and path_rank < paths
    if has_small_links(tile.segment) and (paths <= BATCHED_SIZE or not needs_path_bases):
        for batch in tile.batches():
            links = tile.users.searchsorted(batch.users)
            for side in sides:
                slices = _projected_batch(batch, side, bases, path_rank) if bases else batch.slices
                slices = slices * np.sqrt(shares[links])[:, None, None, None]  # complex128
                if side == "rx":
                    rows = slices.swapaxes(1, 2).reshape(len(links), rx, -1)
                    grams[side][links] = rows @ adjoint(rows)
                else:
                    grams[side] += column_gram(slices.reshape(-1, tx))
        return grams
    for user, link in tile.links():
        (core, norm), position = normalised(link.core), tile.users.searchsorted(user)
        share = shares[position] * norm**2 / energies[position]
        for side in sides:
            if bases is None:
                gram = core.gram(side)
            else:
                gram = _projected_gram(core, side, *bases.of(user, tile.station), path_rank)
            grams[side][position if side == "rx" else 0] += share * gram.astype(np.complex128)
    return grams


def _projected_batch(batch: LinkBatch, side: Side, bases: Bases, rank: int) -> Array:
    """The slices (link, slice, rx, tx), with the other side and the paths projected."""
    a, b = bases.rx_of(batch.users), bases.tx[0]
    other = project_batch(batch.slices, *((None, b) if side == "rx" else (a, None)))
    links, paths, rx, tx = other.shape
    if rank >= paths:
        return other
    both = project_batch(other, *((a, None) if side == "rx" else (None, b)))
    mixed = adjoint(batch_path_bases(both, batch.is_listed, rank)) @ other.reshape(links, paths, -1)
    return np.asarray(mixed.reshape(links, rank, rx, tx))


def _projected_gram(core: Form, side: Side, rx_basis: Array, tx_basis: Array, rank: int) -> Array:
    """One side's Gram matrix, with the other side and the paths projected."""
    other = project(core, *((None, tx_basis) if side == "rx" else (rx_basis, None)))
    if rank >= core.shape[0]:
        return other.gram(side)
    both = project(other, *((rx_basis, None) if side == "rx" else (None, tx_basis)))
    return other.gram(side, path_basis(both, rank))


def _leading(grams: Array, rank: int) -> Array:
    """The leading eigenvectors of Gram matrices (basis, n, n), as complex64 (basis, n, rank)."""
    count, size, _ = grams.shape
    if size > BATCHED_SIZE:
        return np.stack([leading_eigenpairs(gram, rank)[1] for gram in grams], dtype=np.complex64)
    bases, step = np.empty((count, size, rank), np.complex64), _NUMBERS_AT_ONCE // size**2
    for start in range(0, count, step):
        bases[start : start + step] = batched_eigenpairs(grams[start : start + step], rank)[1]
    return bases


def _lost(grams: Array, bases: Array) -> float:
    """The objective: 1 less the sum of trace(U^H R U), for each basis U and its Gram matrix R."""
    if not grams.any():
        return 0.0
    return max(1 - float(np.vdot(bases, grams @ bases).real), 0.0)
