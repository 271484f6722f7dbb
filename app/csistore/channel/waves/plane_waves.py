"""Rays as their gains and phase steps."""

from dataclasses import dataclass, replace

import numpy as np

from csistore.channel.factorise import balanced
from csistore.channel.forms import Factored, Form, numbers
from csistore.channel.linalg import Array
from csistore.channel.waves.ports import Ports


@dataclass(frozen=True)
class PlaneWaves:
    """A ray's slice is a^T P b, where a and b are the `steering` of the two arrays.

    `gains` is P, as (ray, rx polarisation, tx polarisation). `steps` is (ray, 4), in turns from one
    element to the next: along the slow and the fast axis of `rx`, and then of `tx`.
    """

    rx: Ports
    tx: Ports
    gains: Array
    steps: Array

    def take(self, rays: Array) -> "PlaneWaves":
        """The rays at these positions, or where this mask is true."""
        return replace(self, gains=self.gains[rays], steps=self.steps[rays])

    def factors(self) -> Factored:
        """Of the rank of the side with fewer polarisations."""
        b = self.tx.steering(self.steps[:, 2:])
        if self.rx.polarisations < self.tx.polarisations:
            factors = balanced(self.rx.steering(self.steps[:, :2]), self.gains @ b)
            return WaveFactors(factors.left, factors.right, self)
        return WaveFactors(self.left_factors(), b, self)

    def left_factors(self) -> Array:
        """(ray, tx polarisation, rx): those whose right factors are the `steering` of `tx`."""
        return np.asarray(self.gains.mT @ self.rx.steering(self.steps[:, :2]))

    def form(self) -> Form:
        """Path factors, or for the smallest arrays the slices."""
        factors = self.factors()
        return factors.dense() if np.prod(factors.shape) <= numbers(factors) else factors


@dataclass(frozen=True)
class WaveFactors(Factored):
    """Path factors that know which plane waves they are, so that nobody looks for those again."""

    waves: PlaneWaves | None = None
