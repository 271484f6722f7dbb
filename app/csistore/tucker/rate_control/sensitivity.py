"""The sensitivity analysis: what an error in each entry of each core does to SINR, in each use.

It runs the steps of `sinr.engine` on random trials, and then the chain rule backwards through them:

1. Precoders and signals, as in any slot.
2. `interferer_sensitivity` gives the costs of the interfering links, and the gradients with
   respect to every signal and precoder.
3. `serving_sensitivity` takes those gradients on to the serving links.

The costs only share out precision among the entries. The search sets its level.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from csistore.channel import Bases, Network, Runner
from csistore.channel.linalg import Array, squared
from csistore.sinr import Slot
from csistore.sinr.engine import transmit
from csistore.sinr.partition import (
    CellTask,
    SlotGroup,
    cell_tasks,
    over_cells,
    receiver_blocks,
    slot_groups,
)
from csistore.sinr.signals import Transmission
from csistore.sinr.streams import StreamIndex
from csistore.tucker.rate_control.interferer_sensitivity import interfering_costs
from csistore.tucker.rate_control.serving_sensitivity import Gradients, LinkCosts, serving_costs
from csistore.tucker.validation.joining import joined_slots
from csistore.tucker.validation.trials import Case

_LARGEST_SNR = 1e11  # of a link's whole energy; past that, derivatives drown in rounding


class Sensitivity(NamedTuple):
    """A *cost* is the variance of a stream's relative SINR error, for a unit squared error in one
    entry of a core of norm 1.

    Each link has a matrix of costs, with a row for each column of A and a column for each of B.
    `rx` and `tx` are its sums by row and by column, as float32 (variant, user, station, column).
    """

    rx: Array
    tx: Array
    rank_deficient: Array  # (user, station): whether a stream is ever silent for lack of rank


def analyse_sensitivity(
    source: Network,
    bases: Bases,
    variants: list[str],
    cases: Sequence[Case],
    target: float,
    runner: Runner,
) -> Sensitivity:
    """The costs in each of `variants`, from the trials in `cases`.

    Args:
        bases: Complete bases, along whose columns the costs are wanted.
        target: The relative SINR error that is aimed at. It sizes the second-order terms.
    """
    analysis = _Analysis(source, bases, variants, target, runner)
    # In a joined slot all streams count the same, so a case of one trial would be lost in it.
    single = [number for number, case in enumerate(cases) if len(case.slot.instants) == 1]
    joined, case_weights = joined_slots(cases, apart=single), _case_weights(cases)
    slots = [_with_some_noise(slot, source.energies) for slot, _ in joined]
    firsts = [cases[numbers[0]] for _, numbers in joined]
    weights = [case_weights[numbers].sum() / max(slot.counted.sum(), 1) for slot, numbers in joined]
    for each in slot_groups(source, slots, runner):
        numbers = [part.slot_number for part in each.parts]
        analysis.add(each, [firsts[x] for x in numbers], [weights[x] for x in numbers])
    return analysis.sensitivity


def _case_weights(cases: Sequence[Case]) -> Array:
    """(case,), summing to 1 in each variant: equally over its groups, and within one by streams."""
    counts = [int(case.slot.counted.sum()) for case in cases]
    stream_counts = Counter[tuple[str, object]]()
    for case, count in zip(cases, counts, strict=True):
        stream_counts[case.variant, case.group] += count
    groups = Counter(variant for variant, _ in stream_counts)
    return np.divide(
        counts, [groups[x.variant] * max(stream_counts[x.variant, x.group], 1) for x in cases]
    )


def _with_some_noise(slot: Slot, energies: Array) -> Slot:
    """The slot with enough noise for `_LARGEST_SNR`. `energies` are (user, station)."""
    strongest = energies.max(0)[slot.stations] if slot.uplink else energies.max(1)[slot.users]
    return replace(slot, noise=np.maximum(slot.noise, slot.power.max() * strongest / _LARGEST_SNR))


class _Analysis:
    """Sums the costs of streams into `sensitivity`, in three passes for each group of slots."""

    def __init__(
        self, source: Network, bases: Bases, variants: list[str], target: float, runner: Runner
    ) -> None:
        self._source, self._bases, self._variants = source, bases, variants
        self._target, self._runner, self._energies = target, runner, source.energies
        links = len(variants), *source.shape[:2]
        rx, tx = (np.zeros((*links, size), np.float32) for size in source.ranks)
        self.sensitivity = Sensitivity(rx, tx, np.zeros(links[1:], bool))

    def add(self, group: SlotGroup, cases: list[Case], weights: list[float]) -> None:
        """`cases` has a case of each part of the group, and `weights` what its streams count."""
        transmissions = over_cells(transmit, group, self._runner)
        gradients = self._add_interfering(group, transmissions, cases, weights)
        self._add_serving(group, transmissions, cases, weights, gradients)
        for streams, each in zip(group.indexes, transmissions, strict=True):
            live, sent = np.take(each.precoders.any(1), streams.numbers), streams.slot.sent
            silent = streams.numbers[sent & ~live & live.any(2, keepdims=True)]
            self.sensitivity.rank_deficient[streams.users[silent], streams.stations[silent]] = True

    def _add_interfering(
        self,
        group: SlotGroup,
        transmissions: list[Transmission],
        cases: list[Case],
        weights: list[float],
    ) -> list[Gradients]:
        source, indexes = group.network, group.indexes
        gradients, totals = (
            list(map(Gradients.zero, transmissions)),
            np.zeros((len(transmissions), *source.shape[:2])),
        )
        transmitter_costs, receiver_costs = indexes[0].slot.ends(
            self.sensitivity.rx, self.sensitivity.tx
        )
        variant_numbers, uses = (
            [self._variants.index(x.variant) for x in cases],
            [x.use for x in cases],
        )
        task = partial(
            interfering_costs, source, self._bases, self._target, indexes, transmissions, uses
        )
        blocks = receiver_blocks(group, self._runner)
        for partial_gradients, costs in self._runner.run(
            (partial(task, x) for x in blocks), len(blocks)
        ):
            for whole, part in zip(gradients, partial_gradients, strict=True):
                whole.add(part)
            for (number, user, station), cost in costs.items():
                scale = weights[number] * self._energies[user, station]
                receiver_costs[variant_numbers[number], user, station] += cost * scale
                totals[number, user, station] = cost.sum() * scale
        for number, streams in enumerate(indexes):
            shares = self._transmit_profiles(streams, transmissions[number], gradients[number])
            transmitter_costs[variant_numbers[number]] += totals[number, ..., None] * shares
        return gradients

    def _transmit_profiles(
        self, streams: StreamIndex, transmissions: Transmission, gradients: Gradients
    ) -> Array:
        """How each transmitter's costly interference is shared among the columns of its basis."""
        ends = streams.slot.ends
        transmitters = ends(streams.users, streams.stations).transmitter
        shares = np.zeros(
            (ends(*self._source.shape[:2]).transmitter, transmissions.precoders.shape[1])
        )
        for transmitter in np.unique(transmitters[:-1]).tolist():
            basis, own = (
                ends(*self._bases.of(transmitter, transmitter)).transmitter,
                transmitters == transmitter,
            )
            along = gradients.interference_costs[own] @ squared(
                transmissions.precoders[own] @ basis.conj()
            )
            shares[transmitter] = along / (along.sum() or 1)
        return shares[:, None] if streams.slot.uplink else shares

    def _add_serving(
        self,
        group: SlotGroup,
        transmissions: list[Transmission],
        cases: list[Case],
        weights: list[float],
        gradients: list[Gradients],
    ) -> None:
        indexes = group.indexes

        def task(cells: CellTask) -> partial[list[LinkCosts]]:
            part, chosen, slots = cells
            rows = [
                np.append(x.numbers_of(c), x.padding) for x, c in zip(indexes, chosen, strict=True)
            ]
            precoders = [x.precoders[own] for x, own in zip(transmissions, rows, strict=True)]
            partial_gradients = [x.take(own) for x, own in zip(gradients, rows, strict=True)]
            station = np.concatenate(
                [x.slot.stations[c] for x, c in zip(indexes, chosen, strict=True)]
            )
            bases = self._bases if np.ptp(station) else self._bases.for_station(station[0])
            room = self._runner.block_bytes
            return partial(
                serving_costs, part, bases, slots, precoders, partial_gradients, self._target, room
            )

        all_cells = cell_tasks(group, self._runner)
        for served in self._runner.run(map(task, all_cells), len(all_cells)):
            for case, weight, links in zip(cases, weights, served, strict=True):
                for link, sides in links.items():
                    for total, cost in zip(
                        (self.sensitivity.rx, self.sensitivity.tx), sides, strict=True
                    ):
                        total[self._variants.index(case.variant), *link] += (
                            cost * weight * self._energies[link]
                        )
