"""Tensors as small integers, the *codes*, and the quantisation steps that scale them."""

from dataclasses import dataclass

import numpy as np

from csistore.channel.linalg import Array, orthonormalised

LARGEST_CODE = 2**23  # any finer, and complex64 itself is the more precise
EXPONENTS_PER_OCTAVE = 4


@dataclass(frozen=True)
class Quantised:
    """A tensor whose entry (i, j, ...) is codes[i, j, ...] 2^((e0[i] + e1[j] + ...) / 4).

    Attributes:
        codes: complex64 with whole real and imaginary parts.
        exponents: (e0, e1, ...), an int16 vector for each axis of `codes`.
    """

    codes: Array
    exponents: tuple[Array, ...]

    def values(self) -> Array:
        """The dequantised tensor, in complex64."""
        *leading, last = np.ix_(*self.exponents)
        values: Array = self.codes * step_of(last).astype(np.float32)
        values *= step_of(np.asarray(sum(leading))).astype(np.float32)
        return values


def step_of(exponents: Array) -> Array:
    """The quantisation steps 2^(e / 4), in float64."""
    return np.asarray(np.exp2(exponents / EXPONENTS_PER_OCTAVE))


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
    """The basis that codes (antenna, vector) stand for: their Gram-Schmidt, in complex64.

    Unused trailing columns stay zero.
    """
    basis = np.zeros(codes.shape, np.complex64)
    used = np.count_nonzero(codes.any(axis=0))
    basis[:, :used] = orthonormalised(codes[:, :used])
    return basis
