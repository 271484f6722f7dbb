"""The LMMSE receiver, for noise of power 1.

With S a receiver's own streams as they arrive, and R the covariance of interference plus noise,

    SINR = 1 / [(I + S^H R^-1 S)^-1]_rr - 1    for stream r.

*Rank* here is the length of a received vector: the columns of the receiver's basis.
Orthonormal bases that a user's or a station's links share cancel in this, so they never appear.
"""

import numpy as np

from csistore.channel.linalg import Array, adjoint, squared

# Noise is kept above this share of the interference, so that covariances stay invertible.
NOISE_FLOOR = 1e-15


def lmmse(vectors: Array, own: int) -> Array:
    """The linear SINR of the first `own` streams at each of n receivers, as (n, own).

    `vectors` are the arriving streams, over the noise amplitude: complex128 (n, stream, rank).

    With F = S^H R^-1 S and E = (I + F)^-1, SINR is [F E]_rr / E_rr. That equals 1 / E_rr - 1, but
    does not cancel when SINR is small. With fewer streams than rank, all of them are taken as S.
    """
    _, streams, rank = vectors.shape
    if own > 2 * rank:
        return _of_many_streams(vectors, own)
    if streams < rank or streams == own:
        return _from_gain(vectors @ adjoint(vectors), own)
    wanted, others = vectors[:, :own], vectors[:, own:]
    return lmmse_from_covariance(wanted, others.mT @ others.conj())


def lmmse_from_covariance(signals: Array, interference: Array) -> Array:
    """The linear SINR of each of n receivers' own streams, as (n, stream).

    Args:
        signals: Those streams as they arrive, over the noise amplitude: (n, stream, rank).
        interference: The sum of s s^H over the other streams, likewise: (n, rank, rank).
    """
    covariance = with_noise_floor(interference)
    return _from_gain(signals.conj() @ np.linalg.solve(covariance, signals.mT), signals.shape[1])


def _from_gain(gain: Array, own: int) -> Array:
    """[F E]_rr / E_rr for the first `own` streams, from F (n, stream, stream)."""
    error = np.linalg.solve(_plus_noise(gain), np.eye(gain.shape[1], own)[None])
    passed = np.einsum("nij,nji->ni", gain[:, :own], error).real
    return np.asarray(passed / np.einsum("nii->ni", error[:, :own]).real).clip(0)


def _of_many_streams(vectors: Array, own: int) -> Array:
    """`lmmse` for a receiver with far more streams than dimensions, as in a crowded uplink.

    One factorisation L L^H of the covariance of all that arrives serves every stream s. With
    q = |L^-1 s|^2, its SINR is q / (1 - q).
    """
    lower = np.linalg.cholesky(with_noise_floor(vectors.mT @ vectors.conj()))
    q = squared(vectors[:, :own] @ np.linalg.inv(lower).mT).sum(2)
    return np.asarray(q / np.maximum(1 - q, NOISE_FLOOR))


def with_noise_floor(covariances: Array) -> Array:
    """Covariances (n, rank, rank) plus I, or plus the noise floor if that is more."""
    shifted = covariances.copy()
    diagonal = np.einsum("nii->ni", shifted)
    diagonal += np.maximum(1, NOISE_FLOOR * diagonal.real.sum(1, keepdims=True))
    return shifted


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
