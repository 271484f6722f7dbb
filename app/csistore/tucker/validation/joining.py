"""Cases that differ only in their instants and powers, joined so that a link is read once."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from csistore.channel import RandomPhases
from csistore.channel.instants import Joined, Scattered
from csistore.sinr import Slot
from csistore.tucker.validation.trials import Case


def joined_slots(
    cases: Sequence[Case], apart: Collection[int] = ()
) -> list[tuple[Slot, list[int]]]:
    """Slots, each with the numbers of the cases whose trials it has, one after another.

    The cases with the numbers in `apart` keep their own slots. So do those with a codebook, and
    those of a sampled network, which are cut by snapshot anyway.
    """
    alike = defaultdict[object, list[int]](list)
    for number, case in enumerate(cases):
        slot = case.slot
        on_paths = isinstance(slot.instants, RandomPhases | Scattered)
        joins = on_paths and slot.codebook is None and number not in apart
        listeners = None if slot.listeners is None else slot.listeners.tobytes()
        key = case.variant, case.everyone_on, slot.csi is None, listeners
        alike[key if joins else number].append(number)
    return [(_join([cases[x].slot for x in numbers]), numbers) for numbers in alike.values()]


def _join(slots: list[Slot]) -> Slot:
    if len(slots) == 1:
        return slots[0]
    return replace(
        slots[0],
        instants=Joined.of([x.instants for x in slots]),
        power=np.concatenate([x.power for x in slots]),
        csi=slots[0].csi and Joined.of([x.measured for x in slots]),
    )
