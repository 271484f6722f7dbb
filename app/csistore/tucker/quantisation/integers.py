"""Tensors as small integers, the *codes*, and the quantisation steps that scale them."""

import math
from dataclasses import dataclass

import numpy as np

from csistore.channel.linalg import Array

LARGEST_CODE = 2**23  # any finer, and complex64 itself is the more precise
EXPONENTS_PER_OCTAVE = 4

_NUMBERS_AT_ONCE = 1 << 18  # bounds the memory that decoding many bases takes


@dataclass(frozen=True)
class Quantised:
    """A tensor whose entry (i, j, ...) is codes[i, j, ...] 2^((e0[i] + e1[j] + ...) / 4).

    Attributes:
        codes: complex64 with whole real and imaginary parts.
        exponents: (e0, e1, ...), an int16 vector for each axis of `codes`.

    For a batch of tensors, `codes` and every vector have the axis (link,) in front.
    """

    codes: Array
    exponents: tuple[Array, ...]

    def values(self) -> Array:
        """The dequantised tensor, in complex64."""
        *leading, last = along_axes(self.exponents)
        values: Array = self.codes * STEPS[last]
        values *= STEPS[sum(leading[1:], leading[0])]
        return values


def along_axes(vectors: tuple[Array, ...]) -> list[Array]:
    """Vectors (..., n0), (..., n1), ... as views that broadcast to (..., n0, n1, ...)."""
    last = len(vectors) - 1
    return [
        vector.reshape(*vector.shape[:-1], *[1] * axis, vector.shape[-1], *[1] * (last - axis))
        for axis, vector in enumerate(vectors)
    ]


def step_of(exponents: Array) -> Array:
    """The quantisation steps 2^(e / 4), in float64."""
    return np.asarray(np.exp2(exponents / EXPONENTS_PER_OCTAVE))


with np.errstate(over="ignore"):  # `step_of` in float32 for every int16, which indexes it
    STEPS = step_of(np.arange(1 << 16).astype(np.int16)).astype(np.float32)


def exponent_of(steps: Array) -> Array:
    """The int16 exponents whose `step_of` is nearest to these positive steps."""
    return np.asarray(np.rint(EXPONENTS_PER_OCTAVE * np.log2(steps)), np.int16)


def rounded(values: Array) -> Array:
    """complex64 values with both parts rounded to whole numbers."""
    parts = np.ascontiguousarray(values, np.complex64).view(np.float32)
    return np.asarray(np.rint(parts).view(np.complex64))


def unscaled(codes: Array) -> Quantised:
    """Codes whose steps are all 1, for a basis, which is normalised when it is decoded."""
    return Quantised(codes, tuple(np.zeros(size, np.int16) for size in codes.shape))


def basis_from(codes: Array) -> Array:
    """The bases that codes (..., antenna, vector) stand for: their Gram-Schmidt, in complex64.

    Leading axes run over users or stations. Unused trailing columns stay zero.
    """
    *batch, antennas, vectors = codes.shape
    bases = np.zeros(codes.shape, np.complex64)
    stacked = codes.reshape(math.prod(batch), antennas, vectors)
    step = max(1, _NUMBERS_AT_ONCE // max(antennas * vectors, 1))
    for start in range(0, len(stacked), step):
        part = stacked[start : start + step]
        used = np.count_nonzero(part.any((0, 1)))
        q, r = np.linalg.qr(part[..., :used].astype(np.complex128))
        signs = np.sign(r.diagonal(axis1=1, axis2=2))  # (basis, vector); 0 for a column of zeros
        bases.reshape(stacked.shape)[start : start + step, :, :used] = q * signs[:, None]
    return bases
