"""SINR of a downlink in which a precoder serves many neighbouring instants, as in an NR slot.

An *allocation* is a run of instants over which one connection keeps its powers and its precoders:
a grant, or a subband. Precoders are then formed once for each allocation, and go into each link's
core before the instants are swept. The steps and their results are those of `engine`, but nothing
is listed stream by stream and instant by instant.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from csistore.channel.instants import Instants
from csistore.channel.linalg import Array
from csistore.channel.runner import Runner
from csistore.sinr import kernel, partition
from csistore.sinr.decoded import Decoded
from csistore.sinr.kernel.records import Allocation, table_of
from csistore.sinr.link_batches import LinkBatch, RequiredLinks, link_batches
from csistore.sinr.precoding import form_precoders
from csistore.sinr.slot import Slot, any_stream
from csistore.sinr.streams import StreamIndex

_SHORTEST_MEAN = 4  # instants of an allocation; with fewer, forming each channel is as cheap
_LONGEST = 256  # instants, and a longer run is cut, so that its covariances stay in the cache
_LARGEST_RANK = 32  # of the users, for the same reason


class Allocations:
    """The allocations of a slot, ordered by cell and then by first instant.

    Attributes:
        streams: The streams of each allocation's first instant, which stand for all of its own.
        records: A column (allocation,) for each field.
        stations: (cell,): the stations that send anything, ascending.
    """

    def __init__(self, slot: Slot, starts: Array) -> None:
        """`starts` is bool (instant, connection): where a connection's transmission may change."""
        count = len(starts)
        # As (connection, instant), a run ends where the next one starts.
        edges = np.flatnonzero(starts.T)
        connections, first = np.divmod(edges, count)
        stop = first + np.diff(edges, append=starts.size)
        self.stations = np.unique(slot.stations[slot.on.any(0)])
        cells = self.stations.searchsorted(slot.stations[connections])
        order = np.flatnonzero(slot.on[first, connections])
        order = order[np.lexsort((first[order], cells[order]))]
        connections, first, stop, cells = (x[order] for x in (connections, first, stop, cells))

        power = np.zeros(slot.power.shape)
        power[first, connections] = slot.power[first, connections]
        self.streams = StreamIndex(replace(slot, power=power))
        numbers = self.streams.numbers[first, connections]  # (allocation, stream)
        layers = (numbers != self.streams.padding).sum(1)
        self.records = Allocation(cells, connections, first, stop, numbers.min(1), layers)

    def earliest(self) -> Array:
        """Each cell's first allocation that has not ended by each instant: (cell, instant)."""
        count, records = len(self.streams.slot.instants), self.records
        latest_stops = np.maximum.accumulate(records.cell * count + records.stop_instant)
        keys = np.arange(len(self.stations) * count)
        return np.asarray(latest_stops.searchsorted(keys, side="right").reshape(-1, count))


def planned(network: Decoded, slot: Slot) -> Callable[[Runner], Array] | None:
    """A function that gives the slot's SINR by allocations, or None where that is not the best way.

    It answers float64 (instant, connection, stream). `network` is the segment of the slot's
    instants, and of those of its CSI.
    """
    rx_rank, tx_rank = network.ranks
    is_plain_downlink = not slot.uplink and slot.interference == "all" and slot.listeners is None
    if not is_plain_downlink or rx_rank > _LARGEST_RANK or (starts := _starts(slot)) is None:
        return None
    served = np.count_nonzero(slot.on)
    if not served or served < _SHORTEST_MEAN * np.count_nonzero(starts & slot.on):
        return None
    allocations = Allocations(slot, starts)
    records, stations = allocations.records, allocations.stations
    # With about as many streams as the stations have dimensions, precoders make no core smaller.
    streams = records.layers @ (records.stop_instant - records.first_instant)
    instants = np.count_nonzero(slot.on.any(1))
    if 2 * streams > instants * len(stations) * tx_rank:
        return None

    users, cells = np.repeat(slot.users, len(stations)), np.tile(stations, len(slot.users))
    active = slot.on.any(0).repeat(len(stations))
    (batch,) = link_batches(network, [RequiredLinks(slot.instants, users[active], cells[active])])
    if not batch.records.are_sums_of_slices(batch.rows, network.sampling.is_response):
        return None
    link_rows = np.full(len(users), -1)
    link_rows[active] = batch.rows
    return partial(_sinr, network, allocations, batch, link_rows.reshape(-1, len(stations)))


def _starts(slot: Slot) -> Array | None:
    """Where a connection's powers or precoders may change, as bool (instant, connection).

    None if they may at any instant, or if the instants are not all of one snapshot.
    """
    if slot.codebook_index is None and slot.csi is None:
        return None
    for instants in slot.instants, slot.measured:
        if not instants.coordinates or np.ptp(instants.snapshots):
            return None
    starts = np.empty(slot.on.shape, bool)
    starts[1:] = any_stream(slot.power[1:] != slot.power[:-1])
    starts[::_LONGEST] = True
    if slot.codebook_index is not None:
        starts[1:] |= (slot.codebook_index[1:] != slot.codebook_index[:-1]) & slot.on[1:]
        return starts
    starts[1:] |= _moves(slot.measured)[:, None]
    if slot.precoder.startswith("rzf"):  # a precoder depends on all that its cell sends
        stations, cell_of = np.unique(slot.stations, return_inverse=True)
        in_cells = np.zeros((len(starts), len(stations)), bool)
        instant, connection = np.nonzero(starts)
        in_cells[instant, cell_of[connection]] = True
        return in_cells[:, cell_of]
    return starts


def _moves(instants: Instants) -> Array:
    """Whether each instant from the second on lies elsewhere than the one before it."""
    at = instants.coordinates
    assert at is not None
    given = [x for x in (at.seconds, at.hertz, at.samples) if x is not None]
    return np.asarray(np.any([x[1:] != x[:-1] for x in given], axis=0))


def _sinr(
    network: Decoded, allocations: Allocations, batch: LinkBatch, link_rows: Array, runner: Runner
) -> Array:
    streams, slot = allocations.streams, allocations.streams.slot
    precoders, _ = form_precoders(network, streams)
    table, earliest = table_of(allocations.records), allocations.earliest()
    positions, noise = (np.ascontiguousarray(x) for x in (streams.positions[2], slot.noise))
    sinr = np.zeros(slot.power.shape)

    def compute(wanted: Array) -> None:
        kernel.load("allocations").sinr_of_allocations(
            batch.records.table,
            link_rows,
            batch.coordinates,
            table,
            earliest,
            wanted,
            precoders,
            streams.power,
            positions,
            noise,
            network.ranks[0],
            sinr,
        )

    # User by user, whose links then stay in the processor's cache.
    by_user = np.argsort(slot.users[allocations.records.connection], kind="stable")
    partition.over_allocations(compute, by_user, runner)
    return sinr
