"""From the survey to weights: how much each variant of a use counts, so that all meet a target."""

from functools import cached_property

import numpy as np

from csistore.channel import Network
from csistore.channel.linalg import Array
from csistore.tucker.quantisation.spectra import Profiles

_BANDS = 4, 12  # the forecast lumps the columns of A and of B into so many
_ROUNDING = 1 / 6  # the weighted squared error that rounding leaves in an entry
_MEAN_OF_NORMAL = 0.8  # of the absolute value, over the standard deviation
_SLACK = 1e-3  # the least that a variant counts, against the one that counts most
_STEPS = 60


class Weights:
    """Costs as (variant, user, station, column), added up with an *emphasis* for each variant.

    A forecast says what error each variant would then have. It need only be right in its trends,
    since the search scales it to what was measured.
    """

    def __init__(self, source: Network, rx: Array, tx: Array, spectra: Profiles) -> None:
        self._rx, self._tx, self._spectra = rx, tx, spectra
        self._slices = min(source.shape.paths, 32)

    def profiles(self, emphasis: Array) -> Profiles:
        """The product of an rx and a tx profile with the same sums by row and by column."""
        rx, tx = (np.einsum("n,nukc->ukc", emphasis, side) for side in (self._rx, self._tx))
        return Profiles(rx, shares_of(tx))

    def forecast(self, emphasis: Array) -> Array:
        """Each entry keeps the error of rounding, or its own energy if that is less."""
        rx, tx, tx_shares, energies, entries = self._lumped
        by_row, by_column = (np.tensordot(emphasis, side, 1) for side in (rx, tx))
        weights = by_row[:, :, None] * shares_of(by_column)[:, None] / entries
        errors = np.minimum(energies, _ROUNDING * self._slices / np.maximum(weights, 1e-100))
        variances = np.einsum("nli,lij,nlj->n", rx, errors, tx_shares, optimize=True)
        return np.asarray(_MEAN_OF_NORMAL * np.sqrt(variances) + 1e-100)

    def emphasis_for(self, goals: Array, start: Array | None = None) -> Array:
        """The least emphasis whose forecast is within the goal of every variant."""
        emphasis = goals.min() ** -2 * np.ones(len(goals)) if start is None else start
        for _ in range(_STEPS):
            excess = (self.forecast(emphasis) / goals).clip(1e-2, 1e2)
            emphasis = (emphasis * excess**2).clip(1e-10, 1e40)
            emphasis = np.maximum(emphasis, _SLACK * emphasis.max())
        return emphasis

    def corrected(self, emphasis: Array, excess: Array) -> Array:
        """The emphasis at which each variant's error would be less by the factor `excess`."""
        return self.emphasis_for(self.forecast(emphasis) / np.maximum(excess, 1e-2), emphasis)

    @cached_property
    def _lumped(self) -> tuple[Array, ...]:
        """By link and band: sums of costs, and an entry's mean energy. And the bands' sizes."""
        (rx, rows), (tx, columns) = map(_banded, (self._rx, self._tx), _BANDS)
        (by_row, _), (by_column, _) = map(_banded, (self._spectra.rx, self._spectra.tx), _BANDS)
        entries = np.outer(rows, columns)
        return rx, tx, shares_of(tx), by_row[:, :, None] * by_column[:, None] / entries, entries


def shares_of(values: Array) -> Array:
    totals = values.sum(-1, keepdims=True)
    return np.asarray(values / np.where(totals > 0, totals, 1))


def _banded(values: Array, bands: int) -> tuple[Array, Array]:
    """(..., user, station, column) -> sums as (..., link, band), and the width of each band."""
    edges = np.unique(np.geomspace(1, values.shape[-1] + 1, bands + 1).round().astype(int)) - 1
    sums = np.add.reduceat(values, edges[:-1], -1, np.float64)
    return sums.reshape(*sums.shape[:-3], -1, sums.shape[-1]), np.diff(edges)
