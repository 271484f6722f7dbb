"""Links, channels and SINR. Usable on arrays in memory:

>>> from csistore.channel import Conditions, Grid, Schedule, from_arrays, sample_arrays, sinr
>>> network = from_arrays(**sample_arrays(users=4, stations=2))
>>> schedule = Schedule.of(network, Conditions(noise_power=2.5e-14, streams=2))
>>> sinr(network, schedule, Grid.of(frequencies=[0, 1e6, 2e6])).shape
(3, 4, 2)

A `Slot` says who is sent what on each frequency, and how:

>>> from csistore.channel import Slot, slot_sinr
>>> grid = Grid.of(frequencies=[0, 1e6])
>>> power = [[[[1], [0], [0], [1]], [[0], [1], [1], [0]]]]  # (time, frequency, user, stream)
>>> slot = Slot.of(network, grid, noise_power=2.5e-14, stream_power=power, precoder="rzf")
>>> (slot_sinr(network, slot)[..., 0] > 0).tolist()
[[True, False, False, True], [False, True, True, False]]
"""

from csistore.channel.forms import Dense, Factored
from csistore.channel.in_memory import from_arrays
from csistore.channel.instants import Grid, RandomPhases
from csistore.channel.intake import make_link, make_sampled_link
from csistore.channel.link import Link
from csistore.channel.network import Bases, MemoryNetwork, Network, Shape
from csistore.channel.radio.effective import effective_sinr
from csistore.channel.radio.schedule import Conditions, Schedule
from csistore.channel.radio.sinr import sinr, slot_sinr
from csistore.channel.radio.slot import Slot
from csistore.channel.rebuild import channels, gains
from csistore.channel.runner import Runner
from csistore.channel.sample import sample_arrays
from csistore.channel.samples.sampling import Sampling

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
