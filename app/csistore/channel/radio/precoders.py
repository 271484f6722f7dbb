"""The mathematics of precoders, on batches of small complex128 matrices.

Vectors are rows here. For a channel H and a unit vector t at the user, a stream's *direction* is
d = H^H t, the conjugate of its row in the G of the docs.
"""

import numpy as np

from csistore.channel.linalg import Array, adjoint, batched_eigenpairs, padded, squared

# A singular value below this share of the first is complex64 rounding: its stream sends nothing.
SILENT_STREAM = 1e-5

NULL_EIGENVALUE = 1e-12  # as a share of the largest; zero forcing leaves such directions out


def singular_vectors(channels: Array, streams: int) -> tuple[Array, Array]:
    """For channels (n, rx, tx), the leading left singular vectors u, and H^H u = sigma v.

    They are (n, stream, rx) and (n, stream, tx), and zero for a silent stream.
    """
    values, vectors = batched_eigenpairs(channels @ adjoint(channels), streams)
    live = values > SILENT_STREAM**2 * values[:, :1]
    left = padded((vectors * live[:, None]).mT, (len(channels), streams, channels.shape[1]))
    return left, (left.conj() @ channels).conj()


def regularised(directions: Array, alpha: Array) -> Array:
    """G^H (G G^H + alpha I)^-1 for directions (n, stream, tx) and alpha (n,), as rows."""
    _, streams, tx = directions.shape
    if streams <= tx:
        rows = shifted_inverse(directions @ adjoint(directions), alpha) @ directions
    else:
        rows = directions @ shifted_inverse(adjoint(directions) @ directions, alpha)
    return np.asarray(rows * directions.any(2, keepdims=True))  # rounding must not wake a stream


def shifted_inverse(grams: Array, alpha: Array) -> Array:
    """(gram + alpha I)^-1, or the pseudo-inverse where that is singular."""
    traces = np.einsum("nii->n", grams).real
    if (alpha > NULL_EIGENVALUE * traces).all():
        return np.linalg.inv(grams + alpha[:, None, None] * np.eye(grams.shape[1]))
    values, vectors = np.linalg.eigh(grams)
    values = values + alpha[:, None]
    kept = values > NULL_EIGENVALUE * values[:, -1:]
    gains = np.divide(1, values, out=np.zeros_like(values), where=kept)
    return np.asarray((vectors * gains[:, None]) @ adjoint(vectors))


def norms(rows: Array) -> Array:
    return np.asarray(np.sqrt(squared(rows).sum(-1, keepdims=True)))


def unit(rows: Array) -> Array:
    """Each row at norm 1, unless it is zero."""
    sizes = norms(rows)
    return np.asarray(rows / np.where(sizes > 0, sizes, 1))
