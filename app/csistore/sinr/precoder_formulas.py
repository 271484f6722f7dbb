"""The SVD and zero forcing in NumPy, on batches of complex128 matrices.

The kernel does the same for small matrices. These serve for large or singular ones, and for the
sensitivity analysis of a compression. Vectors are rows here, and n counts the batch.
"""

import numpy as np

from csistore.channel.linalg import Array, adjoint, batched_eigenpairs, padded, squared

# A singular value below this share of the first is complex64 rounding: its stream sends nothing.
SILENT_STREAM = 1e-5

NULL_EIGENVALUE = 1e-12  # as a share of the largest; zero forcing leaves such directions out


def singular_vectors(channels: Array, streams: int) -> tuple[Array, Array]:
    """The leading singular vectors of channels H (n, rx, tx), from the eigenvectors of H H^H.

    Returns:
        u as (n, stream, rx), and H^H u = sigma v as (n, stream, tx). Both are zero for a stream
        that sends nothing.
    """
    count, rx, _ = channels.shape
    values, vectors = batched_eigenpairs(channels @ adjoint(channels), streams)
    is_sent = values > SILENT_STREAM**2 * values[:, :1]  # (n, stream)
    left = padded((vectors * is_sent[:, None]).mT, (count, streams, rx))
    return left, (left.conj() @ channels).conj()


def regularised_zero_forcing(directions: Array, alpha: Array) -> Array:
    """The columns of W = F^H (F F^H + alpha I)^-1, where row r of F is d_r^H.

    That equals (F^H F + alpha I)^-1 F^H, so the inverse is taken in the smaller of the two sizes.

    Args:
        directions: Each stream's d = H^H t, as (n, stream, tx).
        alpha: The regularisation, as (n,). At 0 this is zero forcing.

    Returns:
        The precoders as (n, stream, tx), not brought to norm 1.
    """
    _, streams, tx = directions.shape
    if streams <= tx:
        rows = _shifted_inverse(directions @ adjoint(directions), alpha) @ directions
    else:
        rows = directions @ _shifted_inverse(adjoint(directions) @ directions, alpha)
    # A stream with no direction must stay exactly zero, or it would be scaled up to full power.
    return np.asarray(rows * directions.any(2, keepdims=True))


def _shifted_inverse(grams: Array, alpha: Array) -> Array:
    """(gram + alpha I)^-1 for grams (n, size, size), or the pseudo-inverse if that is singular."""
    traces = np.einsum("nii->n", grams).real
    if (alpha > NULL_EIGENVALUE * traces).all():
        return np.linalg.inv(grams + alpha[:, None, None] * np.eye(grams.shape[1]))
    values, vectors = np.linalg.eigh(grams)
    values = values + alpha[:, None]
    kept = values > NULL_EIGENVALUE * values[:, -1:]
    inverses = np.divide(1, values, out=np.zeros_like(values), where=kept)
    return np.asarray((vectors * inverses[:, None]) @ adjoint(vectors))


def norms(rows: Array) -> Array:
    """The norm of each row: (..., size) -> (..., 1)."""
    return np.asarray(np.sqrt(squared(rows).sum(-1, keepdims=True)))


def unit(rows: Array) -> Array:
    """Each row of (..., size) at norm 1, unless it is zero."""
    sizes = norms(rows)
    return np.asarray(rows / np.where(sizes > 0, sizes, 1))
