"""The SINR of every stream of a slot, computed on the cores of a network's links.

>>> from csistore.channel import Grid, from_arrays, sample_arrays
>>> from csistore.sinr import Conditions, Schedule, sinr
>>> network = from_arrays(**sample_arrays(users=4, stations=2))
>>> schedule = Schedule.of(network, Conditions(noise_power=2.5e-14, streams=2))
>>> sinr(network, schedule, Grid.of(frequencies=[0, 1e6, 2e6])).shape  # (instant, user, stream)
(3, 4, 2)

A `Slot` says who is sent what on each frequency, and how:

>>> from csistore.sinr import Slot, slot_sinr
>>> grid = Grid.of(frequencies=[0, 1e6])
>>> power = [[[[1], [0], [0], [1]], [[0], [1], [1], [0]]]]  # (time, frequency, user, stream)
>>> slot = Slot.of(network, grid, noise_power=2.5e-14, stream_power=power, precoder="rzf")
>>> (slot_sinr(network, slot)[..., 0] > 0).tolist()
[[True, False, False, True], [False, True, True, False]]

Start reading at `engine`, which goes through the steps in order.
"""

from csistore.sinr.effective import effective_sinr
from csistore.sinr.engine import sinr, slot_sinr
from csistore.sinr.reconstruction import channels, gains
from csistore.sinr.schedule import Conditions, Schedule
from csistore.sinr.slot import Slot

__all__ = [
    "Conditions",
    "Schedule",
    "Slot",
    "channels",
    "effective_sinr",
    "gains",
    "sinr",
    "slot_sinr",
]
