"""How the ports of a uniform array map to polarisation and to its two axes."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from csistore.channel.linalg import Array


class Polarisation(IntEnum):
    """Where its two values stand among the digits of a port's number."""

    SINGLE = 0
    OUTERMOST = 1
    BETWEEN = 2
    INNERMOST = 3


class Ports(NamedTuple):
    """An array of `slow` by `fast` elements. Either may be its rows; a linear one has `slow` 1."""

    slow: int
    fast: int
    polarisation: Polarisation

    @classmethod
    def all_of(cls, count: int) -> Iterator["Ports"]:
        """Every array of so many ports, those with the fewest parameters first."""
        for polarisation in Polarisation if count % 2 == 0 else [Polarisation.SINGLE]:
            elements = count // (2 if polarisation else 1)
            for slow in range(1, max(elements, 2)):
                if elements % slow == 0 and (slow > 1 or polarisation != Polarisation.BETWEEN):
                    yield cls(slow, elements // slow, polarisation)

    @classmethod
    def from_code(cls, code: int, count: int) -> "Ports":
        """The array of `count` ports that has this `code`."""
        slow, polarisation = divmod(code, 4)
        return cls(slow, count // slow // (2 if polarisation else 1), Polarisation(polarisation))

    @property
    def code(self) -> int:
        """How a file names the array: 4 x `slow` + `polarisation`."""
        return 4 * self.slow + self.polarisation

    @property
    def polarisations(self) -> int:
        """How many each element has: 1 or 2."""
        return 2 if self.polarisation else 1

    @property
    def elements(self) -> int:
        """How many the array has, each with a port for each polarisation."""
        return self.slow * self.fast

    @property
    def size(self) -> int:
        """How many ports the array has."""
        return self.polarisations * self.elements

    @property
    def half(self) -> int:
        """How many elements lie before the centre of the array, or on it."""
        return (self.elements + 1) // 2

    def numbers(self) -> Array:
        """The number of each port, as int64 (polarisation, element) in C order."""
        by_element = self.split(np.arange(self.size, dtype=np.int64))
        return np.ascontiguousarray(by_element.reshape(self.polarisations, -1))

    def split(self, values: Array) -> Array:
        """A view of (..., port) as (..., polarisation, slow, fast)."""
        place, sizes = max(self.polarisation - 1, 0), [self.slow, self.fast]
        sizes.insert(place, self.polarisations)
        return np.moveaxis(values.reshape(*values.shape[:-1], *sizes), place - 3, -3)

    def steering(self, steps: Array, dtype: type = np.complex64) -> Array:
        """(ray, polarisation, port), for steps (ray, 2) in turns. Phase 0 is at the centre."""
        slow: Array = _phasors(steps[:, 0].astype(np.float64), self.slow).astype(dtype)
        fast: Array = _phasors(steps[:, 1].astype(np.float64), self.fast).astype(dtype)
        return self._at_ports(slow[:, :, None] * fast[:, None])

    def half_steering(self, steps: Array) -> Array:
        """`steering` at the first `half` elements, as complex64 (ray, element)."""
        slow, fast = (
            _phasors(own.astype(np.float64), size).astype(np.complex64)
            for own, size in zip(steps.T, (self.slow, self.fast), strict=True)
        )
        waves = slow[:, : (self.slow + 1) // 2, None] * fast[:, None]
        return np.asarray(waves.reshape(len(steps), -1)[:, : self.half])

    def whole_steering(self, half: Array) -> Array:
        """`steering` from `half_steering`. Past the centre, its conjugates follow backwards."""
        waves = np.concatenate([half, half[:, : self.elements // 2][:, ::-1].conj()], axis=1)
        return self._at_ports(waves.reshape(len(half), self.slow, self.fast))

    def _at_ports(self, waves: Array) -> Array:
        """(ray, slow, fast) as (ray, polarisation, port), with 0 in the other polarisation."""
        vectors = np.zeros((len(waves), self.polarisations, self.size), waves.dtype)
        by_element = self.split(vectors)
        for polarisation in range(self.polarisations):
            by_element[:, polarisation, polarisation] = waves
        return vectors


def _phasors(steps: Array, size: int) -> Array:
    """exp(2 pi j step (i - (size - 1) / 2)) as complex128 (ray, element i), for steps (ray,).

    A running product is several times faster than an exponential for each element, and its error
    of `size` roundings in double precision is far below that of complex64.
    """
    factors = np.ones((len(steps), size), np.complex128)
    if size > 1:
        factors[:, 0] = np.exp(-1j * np.pi * (size - 1) * steps)
        factors[:, 1:] = np.exp(2j * np.pi * steps)[:, None]
    return factors.cumprod(1, out=factors)
