"""Tensors as small integers."""

from dataclasses import dataclass

import numpy as np

from csistore.channel.linalg import Array, orthonormalised

LARGEST_CODE = 2**23  # any finer, and complex64 itself is the more precise
EXPONENTS_PER_OCTAVE = 4


@dataclass(frozen=True)
class Quantised:
    """Entry (i, j, ...) is `codes[i, j, ...]` times the step of e0[i] + e1[j] + ...

    `codes` is complex64 with whole real and imaginary parts. `exponents` is (e0, e1, ...).
    """

    codes: Array
    exponents: tuple[Array, ...]

    def values(self) -> Array:
        *leading, last = np.ix_(*self.exponents)
        values: Array = self.codes * step_of(last).astype(np.float32)
        values *= step_of(np.asarray(sum(leading))).astype(np.float32)
        return values


def step_of(exponents: Array) -> Array:
    return np.asarray(np.exp2(exponents / EXPONENTS_PER_OCTAVE))


def exponent_of(steps: Array) -> Array:
    return np.asarray(np.rint(EXPONENTS_PER_OCTAVE * np.log2(steps)), np.int16)


def rounded(values: Array) -> Array:
    parts = np.ascontiguousarray(values, np.complex64).view(np.float32)
    return np.asarray(np.rint(parts).view(np.complex64))


def unscaled(codes: Array) -> Quantised:
    return Quantised(codes, tuple(np.zeros(size, np.int16) for size in codes.shape))


def basis_from(codes: Array) -> Array:
    """The basis that a matrix of codes stands for. Unused trailing columns stay zero."""
    basis = np.zeros(codes.shape, np.complex64)
    used = np.count_nonzero(codes.any(axis=0))
    basis[:, :used] = orthonormalised(codes[:, :used])
    return basis
