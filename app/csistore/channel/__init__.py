"""What a channel is: links, networks, their samples and plane waves.

A network can be made of arrays in memory:

>>> from csistore.channel import from_arrays, sample_arrays
>>> network = from_arrays(**sample_arrays(users=4, stations=2))
>>> network.shape.users, network.shape.stations
(4, 2)

The names of `csistore.sinr` that are listed in `__all__` can be imported from here too.
"""

from importlib import import_module
from typing import Any

from csistore.channel.forms import Dense, Factored
from csistore.channel.in_memory import from_arrays
from csistore.channel.instants import Grid, RandomPhases
from csistore.channel.intake import make_link, make_sampled_link
from csistore.channel.link import Link
from csistore.channel.network import Bases, MemoryNetwork, Network, Shape
from csistore.channel.runner import Runner
from csistore.channel.samples.sampling import Sampling
from csistore.channel.synthetic import sample_arrays

__all__ = [
    "Bases",
    "Conditions",
    "Dense",
    "Factored",
    "Grid",
    "Link",
    "MemoryNetwork",
    "Network",
    "RandomPhases",
    "Runner",
    "Sampling",
    "Schedule",
    "Shape",
    "Slot",
    "channels",
    "effective_sinr",
    "from_arrays",
    "gains",
    "make_link",
    "make_sampled_link",
    "sample_arrays",
    "sinr",
    "slot_sinr",
]

_IN_SINR = (
    "Conditions",
    "Schedule",
    "Slot",
    "channels",
    "effective_sinr",
    "gains",
    "sinr",
    "slot_sinr",
)


def __getattr__(name: str) -> Any:
    """`csistore.sinr` builds on this package, so it is imported only once a name is asked for."""
    if name not in _IN_SINR:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("csistore.sinr"), name)
