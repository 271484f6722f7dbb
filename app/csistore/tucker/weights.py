"""How much each link counts in the fit."""

import numpy as np

from csistore.channel import Network
from csistore.channel.linalg import Array
from csistore.tucker.request import Request


def link_shares(source: Network, request: Request) -> Array:
    """The share of the objective that each link would be if it were lost, as (user, station)."""
    return _unit_sum(source.energies)


def _unit_sum(values: Array) -> Array:
    total = values.sum()
    return np.asarray(values / total) if total else values
