"""A source link on its bases, and the ways to keep it: dropped, unrounded or rounded."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from csistore.channel import Link, Sampling
from csistore.channel.forms import Form, normalised, numbers
from csistore.channel.linalg import Array
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.tucker.destination import Encoded
from csistore.tucker.link_error import link_error
from csistore.tucker.quantisation.cheapest_form import Coding, best_coding
from csistore.tucker.quantisation.integers import LARGEST_CODE, Quantised, exponent_of, step_of
from csistore.tucker.quantisation.sampled import SampledCoding, best_sampled_coding
from csistore.tucker.quantisation.waves import WaveCoding, wave_coding, waves_from

# How plane waves are kept:
# - projected: they are projected on the shared bases when they are loaded;
# - beside: they compete with a core on the link's own bases, and store no bases;
# - only: the network stores no bases, so no core is tried.
WaveUse: TypeAlias = Literal["projected", "beside", "only"]

_WEIGHT_RANGE = 1e8  # between the entries of a profile; keeps every step within complex64
HEAVIEST_WEIGHT = 1e24  # a link with a heavier entry is left unrounded


def step_exponents(
    rx_weights: Array, tx_weights: Array, norm: Array | float
) -> tuple[Array, Array]:
    """The exponents by row and by column that give entry (i, j) the step |X| / sqrt(w_i w_j).

    The weights are (..., rx) and (..., tx), for a core of norm 1. `norm` is |X|, or (..., 1).
    """
    rx_peak, tx_peak = rx_weights.max(-1, keepdims=True), tx_weights.max(-1, keepdims=True)
    rx_steps = np.maximum(rx_weights / rx_peak, 1 / _WEIGHT_RANGE) ** -0.5
    tx_steps = np.maximum(tx_weights / tx_peak, 1 / _WEIGHT_RANGE) ** -0.5
    finest = norm / np.sqrt(rx_peak * tx_peak, dtype=np.float64)
    return exponent_of(rx_steps * finest), exponent_of(tx_steps)


@dataclass(frozen=True)
class Projected:
    """A source link X, ready to be rounded at any precision.

    Attributes:
        unit: A^H X B / |X|, as (slice, rx rank, tx rank).
        norm: |X|.
        bases: A (rx, rx rank) and B (tx, tx rank).
        waves: The link as plane waves, if every ray of it is one.
    """

    source: Link
    unit: Form
    norm: float
    bases: tuple[Array, Array]
    sampling: Sampling
    waves: PlaneWaves | None
    wave_use: WaveUse

    @classmethod
    def of(
        cls,
        link: Link,
        bases: tuple[Array, Array],
        sampling: Sampling,
        waves: PlaneWaves | None,
        wave_use: WaveUse,
    ) -> "Projected":
        """Normalise and project a source link."""
        unit, norm = normalised(link.core)
        return cls(link, unit.project(*bases), norm, bases, sampling, waves, wave_use)

    @property
    def numbers(self) -> int:
        """About how many complex numbers are rounded."""
        return (
            self.waves.gains.size + 2 * len(self.waves.gains) if self.waves else numbers(self.unit)
        )

    def dropped(self) -> Encoded:
        """Nothing stored: the relative error is 1, unless the link is silent."""
        return Encoded(Link.silent(0, 0), float(self.norm > 0))

    def unrounded(self) -> Encoded:
        """The projection itself, in complex64."""
        if self.waves:
            return self._as_waves(self.waves, np.arange(len(self.waves.gains)), None)
        core = self.unit.dense() if np.prod(self.unit.shape) < numbers(self.unit) else self.unit
        return self._measured(replace(self.source, core=core.scaled(self.norm)), None)

    def rounded(self, rx_weights: Array, tx_weights: Array) -> Encoded:
        """The link in its cheapest form, at steps that give every entry's error the same cost.

        A squared error in entry (i, j) of `unit` costs rx_weights[i] tx_weights[j], and its step is
        the inverse root of that, to the nearest quarter of an octave on each side.
        """
        heaviest = rx_weights.max() * tx_weights.max()
        if heaviest < 1:
            return self.dropped()
        if heaviest > HEAVIEST_WEIGHT:
            return self.unrounded()
        rx_exponents, tx_exponents = step_exponents(rx_weights, tx_weights, self.norm)
        scaled = self.unit.weighted(self.norm / step_of(rx_exponents), step_of(-tx_exponents))
        even_weight = rx_weights.mean() * tx_weights.mean() / self.norm**2
        if (coding := self._cheapest(scaled, even_weight)) is None:
            return self.dropped()
        codes = (
            coding.codes
            if isinstance(coding, WaveCoding)
            else coding.tensors(rx_exponents, tx_exponents)
        )
        if max(np.abs(tensor.codes).max() for tensor in codes.values()) > LARGEST_CODE:
            return self.unrounded()
        tensors = {name: tensor.values() for name, tensor in codes.items()}
        if self.waves and isinstance(coding, WaveCoding):
            return self._as_waves(
                waves_from(self.waves.rx, self.waves.tx, tensors), coding.kept, codes
            )
        kept = self.source.with_core(self.unit, coding.kept)
        owners = coding.owners if isinstance(coding, SampledCoding) else None
        link = Link.assemble(tensors, kept.paths, kept.delays, kept.dopplers, owners)
        return self._measured(link, codes)

    def _cheapest(
        self, scaled: Form, even_weight: float
    ) -> Coding | SampledCoding | WaveCoding | None:
        """The coding with the highest score, among those that the link may take."""
        if self.sampling.is_sampled:
            return best_sampled_coding(replace(self.source, core=scaled), self.sampling.is_response)
        codings: list[Coding | WaveCoding | None] = [
            None if self.wave_use == "only" else best_coding(scaled),
            wave_coding(self.waves, scaled.spectra()[0], even_weight) if self.waves else None,
        ]
        found = [coding for coding in codings if coding]
        return found[np.argmax([coding.score for coding in found])] if found else None

    def _as_waves(
        self, waves: PlaneWaves, kept: Array, codes: dict[str, Quantised] | None
    ) -> Encoded:
        """The link stored as these waves, which are its rays at the positions `kept`."""
        if self.wave_use == "projected":
            link = self.source.with_core(waves.form().project(*self.bases), kept)
            return replace(self._measured(link, codes), waves=waves)
        link = self.source.with_core(waves.form(), kept)
        error = link_error(self.source, link, normalised(self.source.core)[0])
        return Encoded(link, error, codes=codes, waves=waves)

    def _measured(self, link: Link, codes: dict[str, Quantised] | None) -> Encoded:
        """A link in the coordinates of `bases`, with its error against the source."""
        _, rx, tx = link.core.shape
        whole = replace(link, rx_basis=self.bases[0][:, :rx], tx_basis=self.bases[1][:, :tx])
        return Encoded(link, link_error(self.source, whole, self.unit.corner(rx, tx)), codes=codes)
