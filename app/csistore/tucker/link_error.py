"""How far a compressed link is from its source.

X is the source's slices (path, rx, tx), X~ the compression's, and |.| the Frobenius norm.
"""

from dataclasses import replace

import numpy as np

from csistore.channel import Factored, Link
from csistore.channel.forms import Form, normalised
from csistore.channel.linalg import Array, adjoint, energy
from csistore.channel.samples.series import by_owner, remixed

# A squared error below this would drown in the rounding of a difference of energies.
_SMALL = 1e-3


def link_error(source: Link, compressed: Link, projected: Form | None = None) -> float:
    """|X - X~| / |X| for a compressed link in antenna coordinates.

    At |X| = 1 its square is 1 - 2 Re <X, X~> + |X~|^2, which needs only the cores. A small error
    is measured on the rebuilt slices instead.

    Args:
        projected: A^H X B / |X|, on the bases of `compressed`. It is not needed if X~ is an
            orthogonal projection of X, for then <X, X~> = |X~|^2.
    """
    total = source.core.energy
    if total == 0:
        return 0.0
    if 0 in compressed.core.shape:
        return 1.0
    unit = replace(compressed, core=compressed.core.scaled(total**-0.5))
    if source.time_basis is not None or source.path_basis is not None:
        return _sampled_error(replace(source, core=normalised(source.core)[0]), unit, projected)
    kept = np.searchsorted(source.paths, compressed.paths)
    if projected is None:
        error = 1 - unit.core.energy
    else:
        error = 1 - 2 * _inner(projected.take(kept), unit) + _energy(unit)
    if error < _SMALL:
        error = _rebuilt_error(normalised(source.core)[0], unit, kept)
    return float(np.sqrt(error))


def _sampled_error(source: Link, link: Link, projected: Form | None) -> float:
    """For a source of norm 1: what lies outside the bases, and the difference inside them."""
    bases = link.rx_basis, link.tx_basis
    projected = source.core.project(*bases) if projected is None else projected
    if (outside := 1 - projected.energy) < _SMALL:
        rebuilt = projected.project(*(None if x is None else adjoint(x) for x in bases))
        outside = energy(source.core.dense().slices - rebuilt.dense().slices)
    exact, approximate = by_owner(replace(source, core=projected)), by_owner(link)
    if source.path_basis is not None and link.path_basis is not None:
        # R of the QR of [C, -C~] gives the norms that they give, in fewer rows.
        both = np.hstack([source.path_basis, -link.path_basis]).astype(np.complex128)
        mixing = np.asarray(np.linalg.qr(both, mode="r"), np.complex64)
        difference = remixed(np.concatenate([exact, approximate]), mixing)
    else:
        if link.path_basis is not None:
            approximate = remixed(approximate, link.path_basis)
        basis = source.path_basis
        difference = exact.copy() if basis is None else remixed(exact, basis)
        difference[np.searchsorted(source.paths, link.paths)] -= approximate
    return float(np.sqrt(outside + energy(difference)))


def _inner(form: Form, link: Link) -> float:
    """The real inner product of a tensor with a link's slices, in core coordinates."""
    core = link.core
    if isinstance(form, Factored) and isinstance(core, Factored):
        terms = (form.left @ adjoint(core.left)) * (form.right @ adjoint(core.right))
    elif link.path_basis is None:
        terms = form.dense().slices * core.dense().slices.conj()
    else:
        terms = form.combine(adjoint(link.path_basis)) * core.dense().slices.conj()
    return float(terms.real.sum(dtype=np.float64))


def _energy(link: Link) -> float:
    """|X~|^2, where a quantised C need not be orthonormal."""
    if link.path_basis is None:
        return link.core.energy
    overlaps = adjoint(link.path_basis) @ link.path_basis
    return float((overlaps.conj() * link.core.path_gram()).real.sum(dtype=np.float64))


def _rebuilt_error(source: Form, link: Link, kept: Array) -> float:
    """|X - X~|^2 slice by slice. `kept` are the positions of the link's paths in the source."""
    count, rx, tx = source.shape
    error = source.take(np.setdiff1d(np.arange(count), kept)).energy
    if isinstance(source, Factored) and isinstance(link.core, Factored):
        bases = (None if x is None else adjoint(x) for x in (link.rx_basis, link.tx_basis))
        exact, rebuilt = source.take(kept), link.core.project(*bases)
        left = np.hstack([exact.left, -rebuilt.left])  # factors of the difference
        return error + Factored(left, np.hstack([exact.right, rebuilt.right])).energy
    step = max(1, (1 << 21) // (rx * tx))
    for start in range(0, len(kept), step):
        part = slice(start, start + step)
        error += energy(source.take(kept[part]).dense().slices - link.slices(part))
    return error
