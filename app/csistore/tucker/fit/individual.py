"""The fit of one link on its own, for the individual model.

A link fits in memory, so unlike the fit of shared bases this keeps C from step to step, and
improves large bases by a step of subspace iteration instead of finding them anew.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from csistore.channel.forms import Form
from csistore.channel.linalg import Array, leading_eigenpairs
from csistore.tucker.fit.bases import converged, project
from csistore.tucker.request import Ranks

_SMALL = 96  # up to this size an eigendecomposition costs next to nothing


class LinkFit(NamedTuple):
    """The Tucker factors of one link."""

    rx_basis: Array  # A (rx, rank)
    tx_basis: Array  # B (tx, rank)
    path_basis: Array | None  # C (path, rank); None if every path is kept
    projected: Form  # A^H X B for each path's slice X
    objective: list[float]  # the squared relative error, at the start and after each sweep


def fit_link(unit: Form, ranks: Ranks, max_sweeps: int) -> LinkFit:
    """Fit a tensor of norm 1, starting from the sequentially truncated HOSVD."""
    _, rx, tx = unit.shape
    rx_basis, tx_basis = (np.eye(size, dtype=np.complex64) for size in (rx, tx))
    fit = _sweep(unit, ranks, LinkFit(rx_basis, tx_basis, None, unit, []))
    for _ in range(max_sweeps if ranks.rx < rx or ranks.tx < tx else 0):
        swept = _sweep(unit, ranks, fit)
        *_, before, after = swept.objective
        fit = swept if after <= before else fit._replace(objective=[*fit.objective, before])
        if converged(before, after):
            break
    return fit


def _sweep(unit: Form, ranks: Ranks, fit: LinkFit) -> LinkFit:
    """Improve A, B and C in turn, each from its Gram matrix with the other two applied."""
    rx_basis, tx_basis, path_basis = fit.rx_basis, fit.tx_basis, fit.path_basis
    count, rx, tx = unit.shape
    gained = 0.0
    if ranks.rx < rx:
        gram = project(unit, None, tx_basis).gram("rx", path_basis)
        rx_basis = _improved(rx_basis, gram, ranks.rx)
        gained += _captured(rx_basis, gram) - _captured(fit.rx_basis, gram)
    projected = project(unit, rx_basis, None)
    if ranks.tx < tx:
        tx_basis = _improved(tx_basis, gram := projected.gram("tx", path_basis), ranks.tx)
        gained += _captured(tx_basis, gram) - _captured(fit.tx_basis, gram)
    if fit.objective and converged(last := fit.objective[-1], last - gained):
        return fit._replace(objective=[*fit.objective, last])  # A and B stand, and so would C
    projected = project(projected, None, tx_basis)
    if ranks.path < count:
        path_basis = _improved(path_basis, gram := projected.path_gram(), ranks.path)
        captured = _captured(path_basis, gram)
    else:
        captured = projected.energy
    lost = max(1 - captured, 0.0) if captured else 0.0
    return LinkFit(rx_basis, tx_basis, path_basis, projected, [*fit.objective, lost])


def _captured(basis: Array, gram: Array) -> float:
    """trace(U^H R U): the energy that a basis U (n, rank) keeps of a Gram matrix R (n, n)."""
    return float((basis.conj() * (gram @ basis)).real.sum(dtype=np.float64))


def _improved(basis: Array | None, gram: Array, rank: int) -> Array:
    """A basis (n, rank) nearer to the leading eigenvectors of a Gram matrix (n, n)."""
    if basis is None or basis.shape[1] != rank or len(gram) <= _SMALL:
        return leading_eigenpairs(gram, rank)[1]
    return np.ascontiguousarray(
        scipy.linalg.qr(gram @ basis, mode="economic", check_finite=False)[0]
    )
