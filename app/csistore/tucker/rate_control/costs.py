"""The survey's costs, made safe against what its trials and its derivatives do not show."""

import numpy as np

from csistore.channel import Network
from csistore.channel.linalg import Array
from csistore.sinr import Conditions
from csistore.tucker.rate_control.sensitivity import Survey
from csistore.tucker.request import Request
from csistore.tucker.validation.uses import variants

# These shares of a link's cost are spread evenly over its columns. A receiver hardly listens where
# it nulls an interferer, but it would if that interferer were rounded away.
_EVEN_RX, _EVEN_TX = 0.2, 0.003

# What the links cost together, at least, if all stand above the noise. Some schedule will make any
# of them the one that matters, whether or not a trial did.
_FLOOR = 0.01

_AUDIBLE_LINK_ERROR = 0.5


def costs(source: Network, request: Request, found: Survey, shares: Array) -> tuple[Array, Array]:
    """`found.rx` and `found.tx`, changed in place. `shares` are those of the fit."""
    users, stations, rx, tx, _ = source.shape
    if request.weighting == "uniform" or not request.conditions:
        found.rx[:], found.tx[:] = shares[..., None] * tx, shares[..., None] * rx
        return found.rx, found.tx
    floors = _FLOOR * np.minimum(_snr(source, request.conditions), 1) / (users * stations)
    for place, variant in enumerate(variants(request.uses)):
        totals = found.rx[place].sum(-1, keepdims=True)
        even = 0 if variant == "full_load" else floors[..., None]
        found.rx[place] += (_EVEN_RX * totals + even) / rx
        found.tx[place] *= 1 + _EVEN_RX - _EVEN_TX
        found.tx[place] += (_EVEN_TX * totals + even) / tx
    return found.rx, found.tx


def link_bounds(source: Network, request: Request) -> Array:
    """The relative error that each link stays within, as (user, station); 1 is no bound.

    Beyond full load, a link that stands above the noise is kept even if its station serves nobody.
    """
    bounds = np.full(source.shape[:2], request.max_link_error or 1.0)
    if request.conditions and request.max_sinr_error and request.scope != "full_load":
        audible = _snr(source, request.conditions) > 1
        bounds[audible] = bounds[audible].clip(max=_AUDIBLE_LINK_ERROR)
    return bounds


def _snr(source: Network, conditions: Conditions) -> Array:
    """Of a stream from one antenna to one antenna, as (user, station)."""
    return source.energies / (source.shape.rx * source.shape.tx * conditions.noise)
