"""Finding path factors. A single ray's slice has rank at most 2, one for each polarisation."""

import numpy as np

from csistore.channel.forms import Dense, Factored, Form
from csistore.channel.linalg import Array, adjoint

# Every slice must equal its factors to within this share of its norm: complex64 rounding.
TOLERANCE = 1e-6

_MAX_RANK = 8
_OVERSAMPLING = 4
_BLOCK_NUMBERS = 1 << 17  # slices are factored and checked while they are in the cache


def smallest_form(form: Form) -> Form:
    """The same tensor as path factors if they are exact and worth having, or else dense."""
    count, rx, tx = form.shape
    limit = int(0.75 * rx * tx / (rx + tx))
    if isinstance(form, Factored) and count and form.rank <= limit:
        return form
    dense, limit = form.dense(), min(limit, _MAX_RANK)
    if count == 0 or limit == 0:
        return dense
    return _factorised(dense, limit) or dense


def balanced(left: Array, right: Array) -> Factored:
    """Factors in complex64, with the gain moved to `left` by powers of two, which is exact."""
    peaks = np.abs(right).max(-1, keepdims=True).astype(np.float64)
    inverses = np.ldexp(1.0, -np.frexp(peaks)[1].clip(-1000, 1000))
    sides = left * ((peaks > 0) / inverses), right * inverses
    return Factored(*(np.ascontiguousarray(side, np.complex64) for side in sides))


def _factorised(dense: Dense, limit: int) -> Factored | None:
    """A randomised range finder over all slices at once, with every residual checked."""
    count, rx, tx = dense.shape
    parts = np.random.default_rng(0).normal(size=(tx, limit + _OVERSAMPLING, 2))
    probes = np.linalg.qr(parts.view(complex)[..., 0])[0].astype(np.complex64)
    if _ranges(dense.take(slice(None, None, max(1, count // 3))), probes).shape[2] > limit:
        return None  # clusters and noise are turned away after a few slices
    ranges = _ranges(dense, probes)
    if not 0 < ranges.shape[2] <= limit:
        return None
    right = np.empty((count, ranges.shape[2], tx), np.complex64)
    step = max(1, _BLOCK_NUMBERS // (rx * tx))
    for start in range(0, count, step):
        slices, basis = dense.slices[start : start + step], ranges[start : start + step]
        rows = np.matmul(adjoint(basis), slices, out=right[start : start + step])
        residual = basis @ rows
        residual -= slices
        if (_energies(residual) > TOLERANCE**2 * _energies(rows)).any():
            return None
    return balanced(ranges.mT, right)


def _ranges(dense: Dense, probes: Array) -> Array:
    """Orthonormal columns for each slice, as many as the slice of highest rank needs."""
    sketches = dense.project(tx_basis=probes).slices.astype(np.complex128)
    vectors, values, _ = np.linalg.svd(sketches, full_matrices=False)
    rank = (values > TOLERANCE / 2 * values[:, :1]).sum(1).max()
    return vectors[..., :rank].astype(np.complex64)


def _energies(slices: Array) -> Array:
    parts = slices.reshape(len(slices), -1).view(np.float32)
    return np.asarray(np.einsum("ij,ij->i", parts, parts, dtype=np.float64))
