"""How many columns of each basis to keep, and how finely to store each."""

import numpy as np

from csistore.channel import Bases
from csistore.channel.linalg import Array, padded
from csistore.tucker.quantisation.integers import LARGEST_CODE, rounded
from csistore.tucker.quantisation.spectra import Profiles

# In squared steps. Both optima are flat: a factor of two moves the total size by a few percent.
_WORTH = 8  # the energy along a column, for each of its entries, at which it is kept
_PRECISION = 0.04  # the energy of a column's codes, over the energy along the column


def basis_codes(bases: Bases, spectra: Profiles, weights: Profiles | None, bounds: Array) -> Bases:
    """Complete bases, cut and rounded for `weights`, for `bounds` on link errors, or for both.

    With weights, a column stays if the weighted energy along it is worth its own entries. With a
    bound, cutting and rounding each take at most an eighth of any link's squared error, a side.
    `bounds` is (user, station), and 1 is no bound.
    """
    sides = []
    for side, other, axis in ("rx", "tx", 1), ("tx", "rx", 0):
        complete, shares = getattr(bases, side), getattr(spectra, side)
        size = complete.shape[1]
        links = axis if len(complete) > 1 else (0, 1)  # those that share one basis
        needed, precision = np.zeros((len(complete), size), bool), np.zeros((len(complete), size))
        if weights:
            across = (getattr(weights, other) * getattr(spectra, other)).sum(-1, keepdims=True)
            energies = (across * getattr(weights, side) * shares).sum(links)
            needed |= energies > _WORTH * size
            precision += _PRECISION * energies
        if (bounds < 1).any():
            over_allowed = shares * np.where(bounds < 1, 8 / bounds**2, 0)[..., None]
            needed |= over_allowed[..., ::-1].cumsum(-1)[..., ::-1].max(links) > 1
            precision += over_allowed.max(links) * size * needed.sum(-1, keepdims=True) / 6
        sides.append(_codes(complete, needed, precision))
    return Bases(*sides)


def _codes(complete: Array, needed: Array, precision: Array) -> Array:
    size = complete.shape[1]
    ranks = (needed * np.arange(1, size + 1)).max(1)
    # Any coarser, and rounded columns could stop being independent.
    scales = np.sqrt(precision).clip(2 * np.sqrt(size), LARGEST_CODE)
    return np.stack(
        [
            padded(rounded(basis[:, :rank] * scale[:rank]), (size, max(ranks.max(), 1)))
            for basis, scale, rank in zip(complete, scales, ranks, strict=True)
        ]
    )
