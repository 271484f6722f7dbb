"""How many columns of each basis to keep, and how finely to store each."""

from typing import NamedTuple

import numpy as np

from csistore.channel import Bases
from csistore.channel.linalg import Array
from csistore.tucker.quantisation.integers import LARGEST_CODE, rounded
from csistore.tucker.quantisation.spectra import Profiles

# In squared steps. Both optima are flat: a factor of two moves the total size by a few percent.
_KEPT_ENERGY = 8  # the energy along a column, for each of its entries, at which it is kept
_PRECISION = 0.04  # the energy of a column's codes, over the energy along the column

_NUMBERS_AT_ONCE = 1 << 19  # of the spectra; bounds the memory that many users take

_USERS, _STATIONS = 0, 1  # the axes of a table of links


class _Demand(NamedTuple):
    """What links ask of each column of their bases. Every field is (basis, column)."""

    energy: Array  # along the column under the weights, in squared steps, summed over the links
    in_column: Array  # the most that a link has along it, over what its bound allows to be lost
    from_column_on: Array  # the same, along it and all later ones


def basis_codes(bases: Bases, spectra: Profiles, weights: Profiles | None, bounds: Array) -> Bases:
    """Complete bases, truncated and quantised for `weights`, for `bounds`, or for both.

    With weights, a column stays if the weighted energy along it is worth its own entries. With a
    bound, truncation and rounding each take at most an eighth of any link's squared error. That
    holds for A, and again for B.

    Args:
        bases: Square A (user or 1, rx, rx) and B (station or 1, tx, tx).
        spectra: The share of each link's energy along each of their columns.
        weights: What a squared error costs along each column, as `LinkCoder` takes them.
        bounds: (user, station), the relative error that each link may have. 1 is no bound.

    Returns:
        Codes (user or station or 1, antenna, rank) for `basis_from`. Unused columns are zero.
    """
    users = len(spectra.rx)
    rx_demand, tx_demand = (_Demand(*np.zeros((3, *x.shape[:2]))) for x in (bases.rx, bases.tx))
    step = max(1, _NUMBERS_AT_ONCE // (spectra.rx[0].size + spectra.tx[0].size))
    for start in range(0, users, step):
        part = slice(start, start + step)
        rx_spectra, tx_spectra = spectra.rx[part], spectra.tx[part]  # (user, station, column)
        rx_energies = tx_energies = None
        if weights:
            along_rx, along_tx = weights.rx[part] * rx_spectra, weights.tx[part] * tx_spectra
            rx_energies = along_rx * along_tx.sum(-1, keepdims=True)
            tx_energies = along_tx * along_rx.sum(-1, keepdims=True)
        own = rx_demand if len(bases.rx) == 1 else _Demand(*(x[part] for x in rx_demand))
        _add_demand(own, rx_spectra, rx_energies, bounds[part], shared_along=_STATIONS)
        _add_demand(tx_demand, tx_spectra, tx_energies, bounds[part], shared_along=_USERS)
    return Bases(_codes(bases.rx, rx_demand), _codes(bases.tx, tx_demand))


def _add_demand(
    demand: _Demand, spectra: Array, energies: Array | None, bounds: Array, shared_along: int
) -> None:
    """Add what some users' links ask of A, or of B.

    Args:
        spectra: (user, station, column).
        energies: (user, station, column), the spectra under the weights.
        bounds: (user, station).
        shared_along: The axis of links that have one basis, unless all links do.
    """
    links = shared_along if len(demand.energy) > 1 else (_USERS, _STATIONS)
    if energies is not None:
        np.add(demand.energy, energies.sum(links), out=demand.energy)
    if (bounds < 1).any():
        over_allowed = spectra * np.where(bounds < 1, 8 / bounds**2, 0)[..., None]
        from_here_on = np.flip(np.flip(over_allowed, -1).cumsum(-1), -1)
        np.maximum(demand.in_column, over_allowed.max(links), out=demand.in_column)
        np.maximum(demand.from_column_on, from_here_on.max(links), out=demand.from_column_on)


def _codes(complete: Array, demand: _Demand) -> Array:
    """The codes of every A, or of every B, from complete bases (basis, antenna, column)."""
    size = complete.shape[1]
    is_needed = (demand.energy > _KEPT_ENERGY * size) | (demand.from_column_on > 1)
    ranks = (is_needed * np.arange(1, size + 1)).max(1)  # (basis,)
    code_energies = _PRECISION * demand.energy  # the squared norm of each column's codes
    # Rounding leaves a squared error of 1/6 in each of a column's entries.
    code_energies += demand.in_column * size * is_needed.sum(-1, keepdims=True) / 6
    if size == 1:  # the basis of a single antenna is exact at any precision
        code_energies[:] = 0
    # Any coarser, and rounded columns could stop being independent.
    scales = np.sqrt(code_energies).clip(2 * np.sqrt(size), LARGEST_CODE)
    scales *= np.arange(size) < ranks[:, None]
    width = max(ranks.max(), 1)
    return rounded(complete[..., :width] * scales[:, None, :width])
