"""The sensitivity analysis: what an error in each entry of each core does to SINR, in each use.

It runs the steps of `sinr.engine` on random trials, and then the chain rule backwards through them:

1. Precoders and signals, as in any slot.
2. `interferer_sensitivity` gives the costs of the interfering links, and the gradients on every
   signal and precoder.
3. `serving_sensitivity` takes those gradients on to the serving links.

The costs only share out precision among the entries. The search sets its level. Every stream is
taken to every receiver, so a network of very many users is analysed on a `user_sample`.
"""

from collections import Counter, defaultdict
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
from csistore.tucker.rate_control.grouping import along_bases, sums_by
from csistore.tucker.rate_control.interferer_sensitivity import InterfererCosts, interferer_costs
from csistore.tucker.rate_control.rank_deficiency import mark_rank_deficient
from csistore.tucker.rate_control.serving_sensitivity import (
    Gradients,
    LinkCosts,
    ServedSlot,
    serving_costs,
)
from csistore.tucker.rate_control.weights import shares_of
from csistore.tucker.validation.in_memory import even_shares, fits_in_memory, run_in_memory
from csistore.tucker.validation.trials import Case
from csistore.tucker.validation.uses import sinr_floor

_LARGEST_SNR = 1e11  # of a link's whole energy; past that, derivatives drown in rounding


class Sensitivity(NamedTuple):
    """The costs of every link.

    A *cost* is the variance of a stream's relative SINR error, for a unit squared error in one
    entry of a core of norm 1. Each link has a matrix of them, with a row for each column of A and a
    column for each of B.
    """

    rx: Array  # its sums by row: float32 (variant, user, station, column of A)
    tx: Array  # its sums by column: float32 (variant, user, station, column of B)
    rank_deficient: Array  # bool (user, station): see `rank_deficiency`


class _WeightedCase(NamedTuple):
    """A case, which is a slot of trials of one variant, as the analysis takes it."""

    slot: Slot
    floors: Array  # (connection,): the least SINR that an error is taken relative to
    weight: float  # what each of its streams counts in its variant
    variant: int
    pool: int  # cases of one variant whose trials count as alike: see `serving_sensitivity`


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
    energies = source.energies
    weighted = _weighted(cases, variants, energies)
    analyse = partial(_analyse, bases, energies, len(variants), target)
    if not fits_in_memory(source, runner):
        return analyse(weighted, source, runner)

    by_pool = defaultdict(list)
    for case in weighted:
        by_pool[case.pool].append(case)
    pools = list(by_pool.values())
    shares = even_shares([[case.slot for case in pool] for pool in pools], runner)
    tasks = [partial(analyse, [case for x in share for case in pools[x]]) for share in shares]
    results = run_in_memory(source, tasks, runner)
    total = next(results)
    for result in results:
        for table, more in zip(total, result, strict=True):
            table += more
    return total


def _weighted(cases: Sequence[Case], variants: list[str], energies: Array) -> list[_WeightedCase]:
    """In each variant, each kind of instant and load counts the same, and in it every stream."""
    streams = Counter[tuple[str, object]]()
    for case in cases:
        streams[case.variant, case.group] += int(case.slot.counted.sum())
    groups = Counter(variant for variant, _ in streams)
    pools, weighted = dict[object, int](), []
    for case in cases:
        slot = case.slot
        strongest = slot.ends(energies.max(1), energies.max(0)).receiver[slot.receivers]
        noise = np.maximum(slot.noise, slot.power.max() * strongest / _LARGEST_SNR)
        stands_for = np.ones(len(slot.users)) if case.stands_for is None else case.stands_for
        # A case of a single trial is exact, and is not to be averaged with others.
        pool = case.variant, case.everyone_on, slot.csi is None, len(slot.instants) == 1
        weighted.append(
            _WeightedCase(
                slot=replace(slot, noise=noise),
                floors=sinr_floor(case.use) * stands_for,
                weight=1 / (groups[case.variant] * max(streams[case.variant, case.group], 1)),
                variant=variants.index(case.variant),
                pool=pools.setdefault(pool, len(pools)),
            )
        )
    return weighted


def _analyse(
    bases: Bases,
    energies: Array,
    variants: int,
    target: float,
    cases: Sequence[_WeightedCase],
    source: Network,
    runner: Runner,
) -> Sensitivity:
    """The three steps, for each group of slots that fit in memory together."""
    rx, tx = (np.zeros((variants, *energies.shape, size), np.float32) for size in source.ranks)
    total = Sensitivity(rx, tx, np.zeros(energies.shape, bool))
    analysis = _Analysis(bases, energies, target, runner, total)
    for group in slot_groups(source, [case.slot for case in cases], runner):
        own = [cases[part.slot_number] for part in group.parts]
        transmissions = over_cells(transmit, group, runner)
        for streams, transmission in zip(group.indexes, transmissions, strict=True):
            mark_rank_deficient(streams, transmission.precoders, out=total.rank_deficient)
        if group.network.resident_bytes:  # the slots then have no reading of links to share
            gradients = [
                analysis.add_interferers(group._replace(parts=[part]), [transmission], [case])[0]
                for part, transmission, case in zip(group.parts, transmissions, own, strict=True)
            ]
        else:
            gradients = analysis.add_interferers(group, transmissions, own)
        analysis.add_serving_links(group, transmissions, own, gradients)
    return total


class _Analysis(NamedTuple):
    """Steps 2 and 3, which add to `total`. Their lists have an item for each part of the group."""

    bases: Bases
    energies: Array  # (user, station)
    target: float
    runner: Runner
    total: Sensitivity

    def add_interferers(
        self, group: SlotGroup, transmissions: list[Transmission], cases: list[_WeightedCase]
    ) -> list[Gradients]:
        """Step 2, a few receivers at a time."""
        indexes, floors = group.indexes, [case.floors for case in cases]
        fixed = group.network, self.bases, self.energies, self.target
        task = partial(interferer_costs, *fixed, indexes, transmissions, floors)
        blocks = receiver_blocks(group, self.runner, all_rows=True)
        gradients = [Gradients.zero(transmission) for transmission in transmissions]
        found = [list[InterfererCosts]() for _ in cases]
        for results in self.runner.run((partial(task, x) for x in blocks), len(blocks)):
            for whole, parts, result in zip(gradients, found, results, strict=True):
                whole.add(result.gradients)
                parts.append(result._replace(gradients=whole))

        for streams, sent, case, parts in zip(indexes, transmissions, cases, found, strict=True):
            ends = streams.slot.ends
            totals = ends(self.total.rx[case.variant], self.total.tx[case.variant])
            if parts:
                shares = self._transmit_shares(streams, sent.precoders, parts[0].gradients)
            for _, users, stations, costs in parts:
                own_shares = shares[ends(users, stations).transmitter]
                totals.receiver[users, stations] += case.weight * costs
                totals.transmitter[users, stations] += (
                    case.weight * costs.sum(1, keepdims=True) * own_shares
                )
        return gradients

    def _transmit_shares(
        self, streams: StreamIndex, precoders: Array, gradients: Gradients
    ) -> Array:
        """How the cost of a transmitter's interfering links is shared among its basis' columns.

        That is where its precoders point, each counted by what its interference costs. The result
        is (transmitter, column).
        """
        ends = streams.slot.ends
        transmitters = ends(streams.users, streams.stations).transmitter[:-1]  # (stream,)
        bases = ends(self.bases.rx, self.bases.tx).transmitter
        spectra = squared(along_bases(precoders[:-1, None], bases, transmitters))[:, 0]
        count = ends(*self.energies.shape).transmitter
        return shares_of(sums_by(transmitters, spectra, count, gradients.interference_costs[:-1]))

    def add_serving_links(
        self,
        group: SlotGroup,
        transmissions: list[Transmission],
        cases: list[_WeightedCase],
        gradients: list[Gradients],
    ) -> None:
        """Step 3, a few cells at a time."""

        def task(cells: CellTask) -> partial[list[tuple[int, LinkCosts]]]:
            slots = []
            for number, (streams, case) in enumerate(zip(group.indexes, cases, strict=True)):
                own = np.append(streams.numbers_of(cells.connections[number]), streams.padding)
                tables = transmissions[number].precoders[own], gradients[number].take(own)
                slots.append(ServedSlot(cells.slots[number], *tables, case.weight, case.pool))
            stations = np.concatenate([slot.stations for slot in cells.slots])
            bases = self.bases if np.ptp(stations) else self.bases.for_station(stations[0])
            cache_bytes = self.runner.block_bytes
            return partial(serving_costs, cells.network, bases, slots, self.target, cache_bytes)

        variant_of = {case.pool: case.variant for case in cases}
        all_cells = cell_tasks(group, self.runner)
        for results in self.runner.run(map(task, all_cells), len(all_cells)):
            for pool, costs in results:
                users, stations = np.divmod(costs.links, self.energies.shape[1])
                energies = self.energies[users, stations, None]  # for errors relative to the link
                self.total.rx[variant_of[pool], users, stations] += costs.rx * energies
                self.total.tx[variant_of[pool], users, stations] += costs.tx * energies
