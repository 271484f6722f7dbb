"""Sampled links in as few slices as hold them to within float32 rounding."""

from dataclasses import replace

import numpy as np

from csistore.channel.factorise import TOLERANCE, smallest_form
from csistore.channel.linalg import Array, adjoint, squared
from csistore.channel.link import Link
from csistore.channel.samples import series

_WORTH = 0.75  # a factor is used if it leaves at most this share of the numbers
_FIRST_SKETCH, _LAST_SKETCH, _OVERSAMPLING = 32, 512, 6
_FADE = 1e-2  # a sample in a deeper fade is held to the tolerance of this share of the mean energy


def compact(like: Link, grid: Array, is_response: bool) -> Link:
    """A link over the paths of `like`, for slices (path or frequency, snapshot, rx, tx).

    A frequency response gets a C, and a series its profiles in time, where these are exact.
    """
    scale = np.float32(2.0 ** np.frexp(np.abs(grid).max())[1])  # squares must not underflow
    grid, basis = grid / scale, None
    if is_response and (basis := _frequency_basis(grid)) is not None:
        grid = series.remixed(grid, adjoint(basis))
    link = series.snapshot_by_snapshot(like, grid, basis)
    if grid.shape[1] > 1:
        link = _over_time(link, grid, is_response)
    core = link.core.scaled(float(scale))
    return replace(link, core=core if is_response else smallest_form(core))


def _frequency_basis(grid: Array) -> Array | None:
    """A randomised range finder, which grows until every sample is rebuilt."""
    rows = grid.reshape(len(grid), -1)
    limit = int(_WORTH * rows.size / sum(rows.shape))
    energies, rng, size = squared(rows).sum(1, np.float64), np.random.default_rng(0), _FIRST_SKETCH
    while limit:
        probes = rng.standard_normal((rows.shape[1], min(size, *rows.shape)), np.float32)
        span = np.linalg.qr((rows @ probes.astype(np.complex64)).astype(np.complex128))[0]
        inside = (adjoint(span).astype(np.complex64) @ rows).astype(np.complex128)
        values, vectors = np.linalg.eigh(inside @ adjoint(inside))
        rank = np.count_nonzero(values.cumsum() > (TOLERANCE / 4) ** 2 * values.sum())
        if rank > limit or (rank + _OVERSAMPLING > size and size >= _LAST_SKETCH):
            return None
        if rank + _OVERSAMPLING <= size:
            basis = (span @ vectors[:, ::-1][:, :rank] * (energies > 0)[:, None]).astype(
                np.complex64
            )
            lost = squared(rows - basis @ (adjoint(basis) @ rows)).sum(1, np.float64)
            by_snapshot = squared(grid).sum((0, 2, 3), np.float64)
            sound = _within_rounding(lost, energies) and (
                lost.sum()
                <= TOLERANCE**2 * by_snapshot[by_snapshot > 0].min() * len(by_snapshot) / _FADE
            )
            return basis if sound else None
        size *= 2
    return None


def _over_time(link: Link, grid: Array, is_response: bool) -> Link:
    values, profiles = series.time_modes(grid)
    tails = values[:, ::-1].cumsum(1)[:, ::-1]
    # A path counts on its own. The columns of C are rounded as parts of their sum.
    allowed = (TOLERANCE / 4) ** 2 * (tails[:, 0].mean() if is_response else tails[:, :1])
    counts = np.count_nonzero(tails > allowed, axis=1)
    _, snapshots, rx, tx = grid.shape
    if counts.sum() * (rx * tx + snapshots) > _WORTH * link.core.shape[0] * rx * tx:
        return link
    dropped = values * (np.arange(snapshots) >= counts[:, None])
    lost = np.einsum("qtm,qm->t", squared(profiles), dropped)
    if not _within_rounding(lost, squared(grid).sum((0, 2, 3), np.float64), fade=0):
        return link
    return series.mode_by_mode(link, grid, profiles, counts)


def _within_rounding(lost: Array, energies: Array, fade: float = _FADE) -> bool:
    return bool((lost <= TOLERANCE**2 * np.maximum(energies, fade * energies.mean())).all())
