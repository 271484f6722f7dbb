"""Margins for what the sensitivity analysis cannot see.

The analysis takes derivatives, on a limited number of trials. So it misses what happens when a
link is rounded away altogether, and what happens in a schedule that was not drawn.
"""

import numpy as np

from csistore.channel import Network
from csistore.channel.linalg import Array
from csistore.sinr import Conditions
from csistore.tucker.rate_control.sensitivity import Sensitivity
from csistore.tucker.request import Request
from csistore.tucker.validation.uses import variants

# These shares of a link's cost are spread evenly over the columns of A, and of B. A receive filter
# has little gain where it nulls an interferer, but it would if that interferer were rounded away.
_EVEN_RX, _EVEN_TX = 0.2, 0.003

# What the links cost together, at least, if all stand above the noise. Some schedule will make any
# of them the one that matters, whether or not a trial did.
_LEAST_TOTAL_COST = 0.01

_ERROR_ABOVE_NOISE = 0.5  # the largest relative error of a link that stands above the noise


def with_margins(
    source: Network, request: Request, sensitivity: Sensitivity, shares: Array
) -> tuple[Array, Array]:
    """The costs to round by: `sensitivity.rx` and `sensitivity.tx`, changed in place.

    Args:
        shares: (user, station): each link's share in the fit. Under the weighting `uniform` they
            take the place of the costs.
    """
    users, stations, rx, tx, _ = source.shape
    rx_costs, tx_costs = sensitivity.rx, sensitivity.tx  # (variant, user, station, column)
    if request.weighting == "uniform" or not request.conditions:
        rx_costs[:], tx_costs[:] = shares[..., None] * tx, shares[..., None] * rx
        return rx_costs, tx_costs
    snr = link_snr(source, request.conditions)
    least_costs = _LEAST_TOTAL_COST * np.minimum(snr, 1) / (users * stations)
    for number, variant in enumerate(variants(request.uses)):
        totals = rx_costs[number].sum(-1, keepdims=True)
        least = 0 if variant == "full_load" else least_costs[..., None]  # it has one schedule
        rx_costs[number] += (_EVEN_RX * totals + least) / rx
        tx_costs[number] *= 1 + _EVEN_RX - _EVEN_TX  # so that both sides keep the same sum
        tx_costs[number] += (_EVEN_TX * totals + least) / tx
    return rx_costs, tx_costs


def link_bounds(source: Network, request: Request) -> Array:
    """The relative error that each link stays within, as float64 (user, station); 1 is no bound.

    Beyond full load, a link that stands above the noise is kept even if its station serves nobody.
    """
    bounds = np.full(source.shape[:2], request.max_link_error or 1.0)
    if request.conditions and request.max_sinr_error and request.scope != "full_load":
        above_noise = link_snr(source, request.conditions) > 1
        bounds[above_noise] = bounds[above_noise].clip(max=_ERROR_ABOVE_NOISE)
    return bounds


def link_snr(source: Network, conditions: Conditions) -> Array:
    """The mean linear SNR of a stream from one antenna to one antenna, as (user, station)."""
    return source.energies / (source.shape.rx * source.shape.tx * conditions.noise)
