"""The LMMSE receiver, for noise of power 1.

With S a receiver's own streams as they arrive, and R the covariance of interference plus noise,

    SINR = 1 / [(I + S^H R^-1 S)^-1]_rr - 1    for stream r.

Orthonormal bases that a user's or a station's links share cancel in this, so they never appear.
"""

import numpy as np

from csistore.channel.linalg import Array, adjoint

# Noise is kept above this share of the interference, so that covariances stay invertible.
NOISE_FLOOR = 1e-15


def lmmse(vectors: Array, own: int) -> Array:
    """The linear SINR of the first `own` streams at each of n receivers, as (n, own).

    `vectors` are the arriving streams, over the noise amplitude: complex128 (n, stream, rank).

    With F = S^H R^-1 S and E = (I + F)^-1, SINR is [F E]_rr / E_rr. That equals 1 / E_rr - 1, but
    does not cancel when SINR is small. With fewer streams than rank, all of them are taken as S.
    """
    _, streams, rank = vectors.shape
    if streams < rank or streams == own:
        gain = vectors @ adjoint(vectors)
    else:
        wanted, others = vectors[:, :own], vectors[:, own:]
        covariance = adjoint(others) @ others
        diagonal = np.einsum("nii->ni", covariance)
        diagonal += np.maximum(1, NOISE_FLOOR * diagonal.real.sum(1, keepdims=True))
        gain = wanted @ np.linalg.solve(covariance, adjoint(wanted))
    error = np.linalg.solve(_plus_noise(gain), np.eye(gain.shape[1], own)[None])
    passed = np.einsum("nij,nji->ni", gain[:, :own], error).real
    return np.asarray(passed / np.einsum("nii->ni", error[:, :own]).real).clip(0)


def filters(vectors: Array) -> Array:
    """Each stream's LMMSE filter (I + sum of s s^H)^-1 s, from `vectors` s (n, stream, rank).

    The filters have the same shape. The inverse is taken in the smaller of streams and rank.
    """
    _, streams, rank = vectors.shape
    if streams < rank:
        return np.linalg.solve(_plus_noise(vectors @ adjoint(vectors)), vectors)
    return np.asarray(vectors @ np.linalg.inv(_plus_noise(adjoint(vectors) @ vectors)))


def _plus_noise(grams: Array) -> Array:
    """gram + I for grams (n, size, size), and a little more where rounding would lose that."""
    shifted = grams.copy()
    diagonal = np.einsum("nii->ni", shifted)
    diagonal += 1 + NOISE_FLOOR * grams.shape[1] * diagonal.real
    return shifted
