"""Slots cut into tasks of bounded memory, in which each link is read once for all of them."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from csistore.channel.instants import runs_of
from csistore.channel.linalg import Array
from csistore.channel.network import Network, Remembering
from csistore.channel.radio.beams import Beams, form_beams
from csistore.channel.radio.slot import Slot
from csistore.channel.radio.traffic import Traffic
from csistore.channel.runner import Runner
from csistore.channel.samples.sampling import RESPONSE_RANK

_ROUND_BLOCKS = 2  # the beams of a round may take this many of the runner's blocks


class Piece(NamedTuple):
    """The instants `run` of the slot with this `number`."""

    number: int
    run: Array
    traffic: Traffic


class Round(NamedTuple):
    """Pieces of one direction, with the segments in which they are sent and were measured."""

    network: Network
    measured: Network
    pieces: list[Piece]

    @property
    def traffics(self) -> list[Traffic]:
        return [piece.traffic for piece in self.pieces]


def rounds(network: Network, slots: Sequence[Slot], runner: Runner) -> Iterator[Round]:
    """Each piece is of one snapshot, and the beams of a round fit in memory together."""
    budget, cuts = _ROUND_BLOCKS * runner.block_bytes, []
    for number, slot in enumerate(slots):
        costs = _instant_bytes(network, slot)
        snapshots = slot.instants.snapshots, slot.measured.snapshots
        for run in runs_of((costs.cumsum() - 1) // budget, *snapshots):
            (segment, snapshot), (measured, _) = (
                x.take(run).place for x in (slot.instants, slot.measured)
            )
            cuts.append(((slot.uplink, segment, measured), snapshot, number, run, costs[run].sum()))
    cuts.sort(key=lambda cut: cut[:2])
    for (_, segment, measured), group in groupby(cuts, lambda cut: cut[0]):
        part = network.segment(segment)
        parts = part, part if measured == segment else network.segment(measured)
        pieces, held = list[Piece](), 0
        for _, _, number, run, size in group:
            if pieces and held + size > budget:
                yield Round(*parts, pieces)
                pieces, held = [], 0
            pieces.append(Piece(number, run, Traffic(slots[number].during(run))))
            held += size
        yield Round(*parts, pieces)


def _instant_bytes(network: Network, slot: Slot) -> Array:
    """For each instant: its beams and numbers, a link's coefficients, and its channel."""
    (rx, tx), (_, connections, streams) = network.ranks, slot.power.shape
    sent = slot.sent.reshape(len(slot.power), -1).sum(1)
    beams = 8 * sent * (rx + tx * (2 if slot.uplink else 1))
    return np.asarray(
        beams + 24 * connections * streams + 32 * _mixed_numbers(network) + 2 * rx * tx
    )


def _mixed_numbers(network: Network) -> int:
    """About how many coefficients a link has at an instant. A response has a row of C, at most."""
    paths = network.shape.paths
    return min(paths, RESPONSE_RANK) if network.sampling.is_response else paths


def cell_groups(
    network: Network, traffics: Sequence[Traffic], runner: Runner
) -> list[tuple[Network, list[Array]]]:
    """For each task of a pass over the cells: its network, and its connections in each traffic."""
    stations = np.unique([station for traffic in traffics for station in traffic.cells])
    if network.resident_bytes:
        groups = [(network, group) for group in _shares(stations, runner)]
    else:
        groups = [
            (network.for_station(station), np.array([station])) for station in stations.tolist()
        ]
    return [
        (part, [np.flatnonzero(np.isin(each.slot.stations, group)) for each in traffics])
        for part, group in groups
    ]


def _shares(items: Array, runner: Runner) -> list[Array]:
    """Two for each thread, and the later one smaller, so that all threads end together."""
    if runner.executor is None:
        return [items] if len(items) else []
    early, late = np.split(items, [len(items) * 3 // 4])
    return [x for part in (early, late) for x in np.array_split(part, runner.workers) if len(x)]


def all_beams(round: Round, runner: Runner) -> list[Beams]:
    network, traffics = round.network, round.traffics
    elsewhere = None if round.measured is network else round.measured
    if network.resident_bytes and runner.executor is None:
        return [form_beams(network, round.measured, traffic) for traffic in traffics]
    ranks = network.ranks if traffics[0].slot.uplink else network.ranks[::-1]
    tables = [Beams(*map(traffic.blank_table, ranks)) for traffic in traffics]
    groups = cell_groups(network, traffics, runner)
    tasks = (
        partial(_form, part, elsewhere, cut(traffics, chosen), runner.block_bytes)
        for part, chosen in groups
    )
    for (_, chosen), found in zip(groups, runner.run(tasks, len(groups)), strict=True):
        for traffic, connections, whole, part in zip(traffics, chosen, tables, found, strict=True):
            numbers = traffic.sent_over(connections)
            whole.precoders[numbers], whole.signals[numbers] = (rows[:-1] for rows in part)
    return tables


def cut(traffics: Sequence[Traffic], connections: Sequence[Array]) -> list[Slot]:
    return [each.slot.only(own) for each, own in zip(traffics, connections, strict=True)]


def _form(
    network: Network, measured: Network | None, slots: Sequence[Slot], block_bytes: int
) -> list[Beams]:
    links = network if network.resident_bytes else Remembering(network, block_bytes)
    return [form_beams(links, measured or links, Traffic(slot)) for slot in slots]


def hears_in_spans(network: Network, traffics: Sequence[Traffic]) -> bool:
    """Whether links cost nothing to visit again, so that receivers are heard a few at a time."""
    return bool(network.resident_bytes) and all(x.slot.instants.coordinates for x in traffics)


def receiver_blocks(network: Network, traffics: Sequence[Traffic], runner: Runner) -> list[Array]:
    """Ascending blocks of the receivers that listen, small enough for what they hear to fit."""
    uplink = traffics[0].slot.uplink
    sizes = np.zeros(network.shape[uplink], np.int64)
    for traffic in traffics:
        slot = traffic.slot
        numbers = (traffic.interfering.shape[1] + 1) * network.ranks[uplink]
        instants = slot.on.sum(0) if slot.listeners is None else slot.counted.any(2).sum(0)
        np.add.at(sizes, slot.stations if uplink else slot.users, 8 * max(numbers, 1) * instants)
    receivers = np.flatnonzero(sizes)
    if not len(receivers):
        return []
    if hears_in_spans(network, traffics):
        return _shares(receivers, runner)
    count = runner.block_count(len(receivers), int(sizes.sum()) // len(receivers))
    starts = sizes[receivers].cumsum() - sizes[receivers]
    return np.split(receivers, np.flatnonzero(np.diff(starts * count // sizes.sum())) + 1)
