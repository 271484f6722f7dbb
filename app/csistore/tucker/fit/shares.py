"""How much each link counts in the fit."""

import numpy as np

from csistore.channel import Network
from csistore.channel.linalg import Array
from csistore.tucker.request import Request

_SERVING_SHARE = 100  # against 1 for all of a user's interference


def link_shares(source: Network, request: Request) -> Array:
    """The share of the objective that each link would be if it were lost, as (user, station).

    The paper's `uniform` objective sums squared errors, so the few strongest links dominate it.
    A bound on every link's error adds the same share for each link.
    """
    weighted = _sinr_shares(source, request) if request.weighting == "sinr" else source.energies
    if not request.max_link_error:
        return _unit_sum(weighted)
    even = _unit_sum(1.0 * (source.energies > 0))
    return _unit_sum(even + _unit_sum(weighted)) if request.max_sinr_error else even


def _sinr_shares(source: Network, request: Request) -> Array:
    """Serving links count equally; another link counts as its part of the user's interference.

    Serving links count far more, as their errors misdirect precoders and so become interference.
    """
    _, stations, rx, tx, _ = source.shape
    streams, noise = (
        (request.conditions.streams, request.conditions.noise) if request.conditions else (1, 0)
    )
    served = source.serving[:, None] == np.arange(stations)
    scheduled = np.maximum(served.sum(0) - served, 1)  # a query may give any station a user
    interference = source.energies * streams * scheduled * ~served  # (user, station)
    with_noise = interference.sum(1, keepdims=True) + noise * rx * tx  # (user, 1)
    shares = interference / np.where(with_noise > 0, with_noise, 1)
    return np.where(served, _SERVING_SHARE * (source.energies > 0), shares)


def _unit_sum(values: Array) -> Array:
    """The values scaled to a sum of 1, unless all are 0."""
    total = values.sum()
    return np.asarray(values / total) if total else values
