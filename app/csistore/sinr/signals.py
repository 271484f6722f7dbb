"""Step 2 of SINR: the serving links, and what each stream's own receiver gets over them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csistore.channel.instants import Instants
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.sinr import kernel
from csistore.sinr.kernel.records import ActiveLink, ReceiverRow, StreamPlace, table_of
from csistore.sinr.link_batches import RequiredLinks, link_batches
from csistore.sinr.streams import StreamIndex

_MOST_CHANNEL_ENTRIES = 1 << 20  # of the channels that NumPy forms at once


class Transmission(NamedTuple):
    """Two stream tables of complex64 vectors, for streams of 1 W."""

    precoders: Array  # w, as (stream, transmitter's rank)
    signals: Array  # H w at the stream's own receiver, as (stream, receiver's rank)


class ServingLink(NamedTuple):
    """One connection's link, at some of the instants at which it is on."""

    user: int
    station: int
    link: Link
    coefficients: Array  # complex64 (instant, path)
    numbers: Array  # (instant, stream): rows of a stream table


def apply_serving_channels(
    network: Network, streams: StreamIndex, instants: Instants, vectors: Array, to_station: bool
) -> Array:
    """H x for each stream's vector x, with H the channel of its own connection at its instant.

    Args:
        instants: Where the channels are taken: the slot's own, or those of its CSI.
        vectors: A stream table, complex64 (stream, tx rank), or (stream, rx rank) `to_station`.
        to_station: Apply H^H in place of H.

    Returns:
        A stream table, complex64 (stream, rx rank), or (stream, tx rank) `to_station`.
    """
    rx_rank, tx_rank = network.ranks
    result = streams.zero_table(tx_rank if to_station else rx_rank)
    count, rows = len(instants), len(result)
    # One receiver row for each instant, which leaves no stream out, and puts each in its own row.
    receiver_rows = table_of(
        ReceiverRow(np.arange(count), output=np.zeros(count, int), own_group=np.full(count, -1))
    )
    places = table_of(StreamPlace(column=np.arange(rows), group=np.zeros(rows, int)))
    all_connections = np.arange(len(streams.slot.users))
    for batch in link_batches(network, [required_serving_links(streams, instants)]):
        connections = streams.active_connections[batch.positions]
        active = ActiveLink(
            link=batch.rows,
            first_row=np.zeros(len(connections), int),
            stop_row=np.full(len(connections), count),
            first_connection=connections,
            stop_connection=connections + 1,
        )
        kernel.load().apply_channels(
            batch.records.table,
            table_of(active),
            batch.coordinates,
            to_station,
            receiver_rows,
            all_connections,
            streams.numbers,
            places,
            vectors,
            result,
            0,
        )
    return result


def required_serving_links(streams: StreamIndex, instants: Instants) -> RequiredLinks:
    """The link of each of `streams.active_connections`, in that order."""
    slot, active = streams.slot, streams.active_connections
    return RequiredLinks(
        instants, slot.users[active], slot.stations[active], streams.instants_of_users
    )


def serving_links(
    network: Network, streams: StreamIndex, instants: Instants
) -> Iterator[ServingLink]:
    """For work in NumPy: the serving links that are not silent, a few instants at a time."""
    _, snapshot = instants.place
    for station, cell in streams.cells.items():
        for connection, user in zip(cell.tolist(), streams.slot.users[cell].tolist(), strict=True):
            link = network.link(user, station).at(snapshot)
            if 0 in link.core.shape:
                continue
            on = np.flatnonzero(streams.on[:, connection])
            step = max(1, _MOST_CHANNEL_ENTRIES // math.prod(link.core.shape[1:]))
            for start in range(0, len(on), step):
                at = on[start : start + step]
                coefficients = instants.coefficients(link, user, station, at)
                numbers = streams.numbers[at, connection]
                yield ServingLink(user, station, link, coefficients, numbers)
