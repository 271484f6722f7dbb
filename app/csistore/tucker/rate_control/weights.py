"""From costs to the weights that links are rounded by, with a Lagrange multiplier a variant.

A *variant* is a use, or one precoder of `multi_user` or `codebook`, or one load of `uplink`.

The fewest bits that keep every variant v of every use within its target come from rounding each
entry of each core to a step of 1 / sqrt(weight), where

    weight = sum over v of multiplier_v cost_v.

That is reverse water-filling: an entry whose weighted energy is below the error of rounding is
rounded to zero, and keeps its own energy as its error.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from csistore.channel import Network
from csistore.channel.linalg import Array
from csistore.tucker.quantisation.spectra import Profiles

_RX_BANDS, _TX_BANDS = 4, 12  # a prediction lumps the columns of A, and of B, into so many
_MOST_SLICES = 32  # of a core that are taken to survive rounding
_ROUNDING_ERROR = 1 / 6  # the squared error of a complex number that is rounded to whole parts
_MEAN_OF_NORMAL = 0.8  # of the absolute value, over the standard deviation
_LEAST_MULTIPLIER = 1e-3  # as a share of the largest
_ITERATIONS = 60


class _Bands(NamedTuple):
    """The costs and the spectra, summed over bands of neighbouring columns."""

    rx_costs: Array  # (variant, link, rx band)
    tx_costs: Array  # (variant, link, tx band)
    tx_shares: Array  # (link, tx band, variant): `tx_costs`, scaled to sum to 1 over the bands
    energies: Array  # (link, rx band, tx band): the mean of an entry, in a core of norm 1
    entries: Array  # (rx band, tx band): how many entries of a slice that is


class Weights:
    """The weights for any multipliers, and a prediction of the errors that they lead to.

    Multipliers are float64 (variant,). A prediction need only be right in its trends, since the
    search scales it to what was measured.

    Args:
        rx_costs, tx_costs: As in `Sensitivity`: (variant, user, station, column).
        spectra: The share of each link's energy in each column of its bases.
    """

    def __init__(
        self, source: Network, rx_costs: Array, tx_costs: Array, spectra: Profiles
    ) -> None:
        self._rx_costs, self._tx_costs, self._spectra = rx_costs, tx_costs, spectra
        self._slices = min(source.shape.paths, _MOST_SLICES)

    def profiles(self, multipliers: Array) -> Profiles:
        """The weight of entry (i, j) of a link is `rx[user, station, i] * tx[user, station, j]`."""
        rx = np.einsum("v,vukc->ukc", multipliers, self._rx_costs)
        tx = np.einsum("v,vukc->ukc", multipliers, self._tx_costs)
        return Profiles(rx, shares_of(tx))

    def predicted_errors(self, multipliers: Array) -> Array:
        """The mean relative SINR error of each variant, as (variant,).

        Its variance is the sum over entries of cost x min(energy, rounding error / weight).
        """
        bands = self._bands
        by_row = np.tensordot(multipliers, bands.rx_costs, 1)  # (link, rx band)
        by_column = np.tensordot(multipliers, bands.tx_costs, 1)  # (link, tx band)
        weights = by_row[:, :, None] * shares_of(by_column)[:, None] / bands.entries
        rounding = _ROUNDING_ERROR * self._slices / np.maximum(weights, 1e-100)
        errors = np.minimum(bands.energies, rounding)  # (link, rx band, tx band)
        variances = np.einsum("vli,liv->v", bands.rx_costs, errors @ bands.tx_shares)
        return np.asarray(_MEAN_OF_NORMAL * np.sqrt(variances) + 1e-100)

    def multipliers_for(self, goals: Array, start: Array | None = None) -> Array:
        """The least multipliers at which each variant's predicted error is within its goal.

        An error goes as 1 / sqrt(multiplier), which gives the fixed-point iteration.
        """
        multipliers = goals.min() ** -2 * np.ones(len(goals)) if start is None else start
        for _ in range(_ITERATIONS):
            excess = (self.predicted_errors(multipliers) / goals).clip(1e-2, 1e2)
            multipliers = (multipliers * excess**2).clip(1e-10, 1e40)
            multipliers = np.maximum(multipliers, _LEAST_MULTIPLIER * multipliers.max())
        return multipliers

    def corrected(self, multipliers: Array, excess: Array) -> Array:
        """The multipliers at which each variant's error would be less by its factor in `excess`."""
        goals = self.predicted_errors(multipliers) / np.maximum(excess, 1e-2)
        return self.multipliers_for(goals, start=multipliers)

    @cached_property
    def _bands(self) -> _Bands:
        rx_costs, rows = _in_bands(self._rx_costs, _RX_BANDS)
        tx_costs, columns = _in_bands(self._tx_costs, _TX_BANDS)
        by_row, _ = _in_bands(self._spectra.rx, _RX_BANDS)
        by_column, _ = _in_bands(self._spectra.tx, _TX_BANDS)
        entries = np.outer(rows, columns)
        energies = by_row[:, :, None] * by_column[:, None] / entries
        tx_shares = np.ascontiguousarray(shares_of(tx_costs).transpose(1, 2, 0))
        return _Bands(rx_costs, tx_costs, tx_shares, energies, entries)


def shares_of(values: Array) -> Array:
    """The values, scaled to sum to 1 over their last axis unless they are all 0."""
    totals = values.sum(-1, keepdims=True)
    return np.asarray(values / np.where(totals > 0, totals, 1))


def _in_bands(values: Array, bands: int) -> tuple[Array, Array]:
    """(..., user, station, column) -> sums as (..., link, band), and the width of each band.

    Columns are in descending order of energy, so the bands widen geometrically.
    """
    edges = np.unique(np.geomspace(1, values.shape[-1] + 1, bands + 1).round().astype(int)) - 1
    sums = np.add.reduceat(values, edges[:-1], -1, np.float64)
    return sums.reshape(*sums.shape[:-3], -1, sums.shape[-1]), np.diff(edges)
