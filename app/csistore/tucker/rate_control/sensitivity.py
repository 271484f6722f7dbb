"""What an error in each entry of each core does to SINR, in each variant of each use.

A link costs as an interferer (`listening`), and as a serving link (`turning`). The survey only
shares out precision: a search sets its level.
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
from csistore.tucker.rate_control.serving_sensitivity import LinkCosts, Pulls, serving_costs
from csistore.tucker.validation.joining import joined_slots
from csistore.tucker.validation.trials import Case

_LARGEST_SNR = 1e11  # of a link's whole energy; past that, derivatives drown in rounding


class Survey(NamedTuple):
    """A *cost* is the variance of a stream's error for a unit squared error in a core of norm 1.

    A link has one for each column of A and of B. `rx` and `tx` are the sums of that matrix by row
    and by column, as (variant, user, station, column).
    """

    rx: Array
    tx: Array
    deficient: Array  # (user, station): whether a stream is ever silent for lack of rank


def survey(
    source: Network,
    bases: Bases,
    variants: list[str],
    cases: Sequence[Case],
    target: float,
    runner: Runner,
) -> Survey:
    surveyor = _Surveyor(source, bases, variants, target, runner)
    # In a joined slot all streams count the same, so a case of one trial would be lost in it.
    single = [number for number, case in enumerate(cases) if len(case.slot.instants) == 1]
    joined, case_weights = joined_slots(cases, apart=single), _case_weights(cases)
    slots = [_with_some_noise(slot, source.energies) for slot, _ in joined]
    firsts = [cases[numbers[0]] for _, numbers in joined]
    weights = [case_weights[numbers].sum() / max(slot.counted.sum(), 1) for slot, numbers in joined]
    for each in slot_groups(source, slots, runner):
        numbers = [part.slot_number for part in each.parts]
        surveyor.add(each, [firsts[x] for x in numbers], [weights[x] for x in numbers])
    return surveyor.found


def _case_weights(cases: Sequence[Case]) -> Array:
    """They sum to 1 in each variant: equally over its groups, and by streams within a group."""
    counts = [int(case.slot.counted.sum()) for case in cases]
    streams = Counter[tuple[str, object]]()
    for case, count in zip(cases, counts, strict=True):
        streams[case.variant, case.group] += count
    groups = Counter(variant for variant, _ in streams)
    return np.divide(
        counts, [groups[x.variant] * max(streams[x.variant, x.group], 1) for x in cases]
    )


def _with_some_noise(slot: Slot, energies: Array) -> Slot:
    strongest = energies.max(0)[slot.stations] if slot.uplink else energies.max(1)[slot.users]
    return replace(slot, noise=np.maximum(slot.noise, slot.power.max() * strongest / _LARGEST_SNR))


class _Surveyor:
    """Sums costs over streams into `found`, in three passes for each round."""

    def __init__(
        self, source: Network, bases: Bases, variants: list[str], target: float, runner: Runner
    ) -> None:
        self._source, self._bases, self._variants = source, bases, variants
        self._target, self._runner, self._energies = target, runner, source.energies
        links = len(variants), *source.shape[:2]
        rx, tx = (np.zeros((*links, size), np.float32) for size in source.ranks)
        self.found = Survey(rx, tx, np.zeros(links[1:], bool))

    def add(self, round: SlotGroup, cases: list[Case], weights: list[float]) -> None:
        beams = over_cells(transmit, round, self._runner)
        pulls = self._add_interfering(round, beams, cases, weights)
        self._add_serving(round, beams, cases, weights, pulls)
        for traffic, each in zip(round.indexes, beams, strict=True):
            live, sent = np.take(each.precoders.any(1), traffic.numbers), traffic.slot.sent
            silent = traffic.numbers[sent & ~live & live.any(2, keepdims=True)]
            self.found.deficient[traffic.users[silent], traffic.stations[silent]] = True

    def _add_interfering(
        self, round: SlotGroup, beams: list[Transmission], cases: list[Case], weights: list[float]
    ) -> list[Pulls]:
        source, traffics = round.network, round.indexes
        uplink = traffics[0].slot.uplink
        pulls, totals = list(map(Pulls.zero, beams)), np.zeros((len(beams), *source.shape[:2]))
        receiving, sending = (self.found.rx, self.found.tx)[:: -1 if uplink else 1]
        places, uses = [self._variants.index(x.variant) for x in cases], [x.use for x in cases]
        task = partial(interfering_costs, source, self._bases, self._target, traffics, beams, uses)
        blocks = receiver_blocks(round, self._runner)
        for pulled, costs in self._runner.run((partial(task, x) for x in blocks), len(blocks)):
            for whole, part in zip(pulls, pulled, strict=True):
                whole.add(part)
            for (number, user, station), cost in costs.items():
                scale = weights[number] * self._energies[user, station]
                receiving[places[number], user, station] += cost * scale
                totals[number, user, station] = cost.sum() * scale
        for number, traffic in enumerate(traffics):
            shares = self._sending(traffic, beams[number], pulls[number])
            sending[places[number]] += totals[number, ..., None] * shares
        return pulls

    def _sending(self, traffic: StreamIndex, beams: Transmission, pulls: Pulls) -> Array:
        """Where each sender's streams go, as far as others feel them: shares along its basis."""
        uplink = traffic.slot.uplink
        senders = traffic.users if uplink else traffic.stations
        shares = np.zeros((self._source.shape[not uplink], beams.precoders.shape[1]))
        for sender in np.unique(senders[:-1]).tolist():
            basis, own = self._bases.of(sender, sender)[not uplink], senders == sender
            along = pulls.felt[own] @ squared(beams.precoders[own] @ basis.conj())
            shares[sender] = along / (along.sum() or 1)
        return shares[:, None] if uplink else shares

    def _add_serving(
        self,
        round: SlotGroup,
        beams: list[Transmission],
        cases: list[Case],
        weights: list[float],
        pulls: list[Pulls],
    ) -> None:
        traffics = round.indexes

        def task(cells: CellTask) -> partial[list[LinkCosts]]:
            part, chosen, slots = cells
            rows = [
                np.append(x.numbers_of(c), x.padding) for x, c in zip(traffics, chosen, strict=True)
            ]
            precoders = [x.precoders[own] for x, own in zip(beams, rows, strict=True)]
            pulled = [x.take(own) for x, own in zip(pulls, rows, strict=True)]
            station = np.concatenate(
                [x.slot.stations[c] for x, c in zip(traffics, chosen, strict=True)]
            )
            bases = self._bases if np.ptp(station) else self._bases.for_station(station[0])
            room = self._runner.block_bytes
            return partial(serving_costs, part, bases, slots, precoders, pulled, self._target, room)

        groups = cell_tasks(round, self._runner)
        for served in self._runner.run((task(group) for group in groups), len(groups)):
            for case, weight, links in zip(cases, weights, served, strict=True):
                for link, sides in links.items():
                    for total, cost in zip(self.found[:2], sides, strict=True):
                        total[self._variants.index(case.variant), *link] += (
                            cost * weight * self._energies[link]
                        )
