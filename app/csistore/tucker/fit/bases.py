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
from csistore.channel.linalg import Array, adjoint, leading_eigenpairs
from csistore.tucker.fit.tiles import tiles as tiles
from csistore.tucker.request import Ranks

# Sweeps stop once one lowers the objective by less than this share of it.
TOLERANCE = 1e-3

# Changes of the objective below this are complex64 rounding.
ROUNDING = 1e-6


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


def unit_core(segment: Network, link: Link, user: int, station: int) -> tuple[Form, float]:
    """A link's core at norm 1, and the share of the link's energy that is in this segment."""
    core, norm = normalised(link.core)
    if segment.sampling.segments == 1 or norm == 0:
        return core, 1.0
    return core, norm**2 / (segment.energies[user, station] * segment.sampling.channels)


def _sum_grams(
    source: Network,
    shares: Array,
    sides: list[Side],
    shared: bool,
    runner: Runner,
    bases: Bases | None = None,
    path_rank: int = 0,
) -> dict[Side, Array]:
    """For each side, the weighted sum of Gram matrices over the links that share each basis."""
    shape = source.shape
    groups = {"rx": 1 if shared else shape.users, "tx": 1 if shared else shape.stations}
    sums = {
        side: np.zeros((groups[side], getattr(shape, side), getattr(shape, side)), np.complex128)
        for side in sides
    }
    work = tiles(source, runner)
    tasks = (
        partial(
            _tile_grams,
            segment,
            dict(zip(users.tolist(), shares[users, station], strict=True)),
            station,
            sides,
            bases and bases.for_station(station),
            path_rank,
        )
        for segment, users, station in work
    )
    for grams in runner.run(tasks, len(work)):
        for (side, owner), gram in grams.items():
            sums[side][owner % groups[side]] += gram
    return sums


def _tile_grams(
    source: Network,
    shares: dict[int, float],
    station: int,
    sides: list[Side],
    bases: Bases | None,
    path_rank: int,
) -> dict[tuple[Side, int], Array]:
    grams: dict[tuple[Side, int], Array] = {}
    for user, share in shares.items():
        if share == 0:
            continue
        core, part = unit_core(source, source.link(user, station), user, station)
        for side in sides:
            if bases is None:
                gram = core.gram(side)
            else:
                gram = _projected_gram(core, side, *bases.of(user, station), path_rank)
            key = side, user if side == "rx" else station
            grams[key] = grams.get(key, 0) + share * part * gram.astype(np.complex128)
    return grams


def _projected_gram(core: Form, side: Side, rx_basis: Array, tx_basis: Array, rank: int) -> Array:
    """One side's Gram matrix, with the other side and the paths projected."""
    other = project(core, *((None, tx_basis) if side == "rx" else (rx_basis, None)))
    if rank >= core.shape[0]:
        return other.gram(side)
    both = project(other, *((rx_basis, None) if side == "rx" else (None, tx_basis)))
    return other.gram(side, path_basis(both, rank))


def _leading(grams: Array, rank: int) -> Array:
    return np.stack([leading_eigenpairs(gram, rank)[1] for gram in grams], dtype=np.complex64)


def _lost(grams: Array, bases: Array) -> float:
    """The objective: what the bases fail to capture of a total of 1."""
    if not grams.any():
        return 0.0
    captured = sum(
        np.trace(adjoint(b) @ gram @ b).real for gram, b in zip(grams, bases, strict=True)
    )
    return max(1 - float(captured), 0.0)
