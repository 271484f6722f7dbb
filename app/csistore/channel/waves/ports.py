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
        slow, polarisation = divmod(code, 4)
        return cls(slow, count // slow // (2 if polarisation else 1), Polarisation(polarisation))

    @property
    def code(self) -> int:
        return 4 * self.slow + self.polarisation

    @property
    def polarisations(self) -> int:
        return 2 if self.polarisation else 1

    @property
    def elements(self) -> int:
        return self.slow * self.fast

    def split(self, values: Array) -> Array:
        """A view of (..., port) as (..., polarisation, slow, fast)."""
        place, sizes = max(self.polarisation - 1, 0), [self.slow, self.fast]
        sizes.insert(place, self.polarisations)
        return np.moveaxis(values.reshape(*values.shape[:-1], *sizes), place - 3, -3)

    def steering(self, steps: Array, dtype: type = np.complex64) -> Array:
        """(ray, polarisation, port), for steps (ray, 2) in turns. Phase 0 is at the centre."""
        slow, fast = (
            np.exp(2j * np.pi * step[:, None] * (np.arange(size) - (size - 1) / 2)).astype(dtype)
            for step, size in zip(steps.astype(np.float64).T, self[:2], strict=True)
        )
        count, wave = self.polarisations, slow[:, :, None] * fast[:, None]
        vectors: Array = np.zeros((len(steps), count, count * self.elements), dtype)
        for polarisation in range(count):
            self.split(vectors)[:, polarisation, polarisation] = wave
        return vectors
