"""How many columns of each basis to keep, and how finely to store each."""

import numpy as np

from csistore.channel import Bases
from csistore.channel.linalg import Array
from csistore.tucker.quantisation.integers import LARGEST_CODE, rounded
from csistore.tucker.quantisation.spectra import Profiles

# In squared steps. Both optima are flat: a factor of two moves the total size by a few percent.
_KEPT_ENERGY = 8  # the energy along a column, for each of its entries, at which it is kept
_PRECISION = 0.04  # the energy of a column's codes, over the energy along the column

_USERS, _STATIONS = 0, 1  # the axes of a table of links


def basis_codes(bases: Bases, spectra: Profiles, weights: Profiles | None, bounds: Array) -> Bases:
    """Complete bases, truncated and quantised for `weights`, for `bounds`, or for both.

    With weights, a column stays if the weighted energy along it is worth its own entries. With a
    bound, truncation and rounding each take at most an eighth of any link's squared error, a side.

    Args:
        bases: Square A (user or 1, rx, rx) and B (station or 1, tx, tx).
        spectra: The share of each link's energy along each of their columns.
        weights: What a squared error costs along each column, as `LinkCoder` takes them.
        bounds: (user, station), the relative error that each link may have. 1 is no bound.

    Returns:
        Codes (user or station or 1, antenna, rank) for `basis_from`. Unused columns are zero.
    """
    rx_energies = tx_energies = None
    if weights:
        along_rx, along_tx = weights.rx * spectra.rx, weights.tx * spectra.tx
        rx_energies = along_tx.sum(-1, keepdims=True) * weights.rx * spectra.rx
        tx_energies = along_rx.sum(-1, keepdims=True) * weights.tx * spectra.tx
    return Bases(
        rx=_side_codes(bases.rx, spectra.rx, rx_energies, bounds, shared_along=_STATIONS),
        tx=_side_codes(bases.tx, spectra.tx, tx_energies, bounds, shared_along=_USERS),
    )


def _side_codes(
    complete: Array, spectra: Array, energies: Array | None, bounds: Array, shared_along: int
) -> Array:
    """The codes of every A, or of every B.

    Args:
        complete: (basis, antenna, column).
        spectra: (user, station, column).
        energies: (user, station, column), the spectra under the weights, in squared steps.
        bounds: (user, station).
        shared_along: The axis of links that have one basis, unless all links do.
    """
    count, size, _ = complete.shape
    links = shared_along if count > 1 else (_USERS, _STATIONS)
    is_needed = np.zeros((count, size), bool)
    code_energies = np.zeros((count, size))  # the squared norm of each column's codes
    if energies is not None:
        totals = energies.sum(links)
        is_needed |= totals > _KEPT_ENERGY * size
        code_energies += _PRECISION * totals
    if (bounds < 1).any():
        over_allowed = spectra * np.where(bounds < 1, 8 / bounds**2, 0)[..., None]
        from_here_on = np.flip(np.flip(over_allowed, -1).cumsum(-1), -1)
        is_needed |= from_here_on.max(links) > 1
        code_energies += over_allowed.max(links) * size * is_needed.sum(-1, keepdims=True) / 6
    ranks = (is_needed * np.arange(1, size + 1)).max(1)  # (basis,)
    # Any coarser, and rounded columns could stop being independent.
    scales = np.sqrt(code_energies).clip(2 * np.sqrt(size), LARGEST_CODE)
    scales *= np.arange(size) < ranks[:, None]
    width = max(ranks.max(), 1)
    return rounded(complete[..., :width] * scales[:, None, :width])
