"""Step 2 of SINR: the serving links, and what each stream's own receiver gets over them."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from csistore.channel.instants import Instants
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.sinr import kernel
from csistore.sinr.kernel.records import ActiveLink, ReceiverRow, StreamPlace, table_of
from csistore.sinr.link_batches import LinkBatch, RequiredLinks, link_batches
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


class ServingChannels(NamedTuple):
    """The channels of some connections, each at an instant at which it is on."""

    instants: Array  # (channel,)
    connections: Array  # (channel,)
    channels: Array  # complex64 (channel, rx rank, tx rank)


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
    apply = _stream_by_stream(streams.numbers, vectors, to_station, out=result)
    for batch in link_batches(network, [required_serving_links(streams, instants)]):
        apply(batch, batch.rows, streams.active_connections[batch.positions])
    return result


def apply_channels_at(
    batch: LinkBatch, links: Array, instants: Array, vectors: Array, rank: int, to_station: bool
) -> Array:
    """H x, or H^H x `to_station`, for any links of a batch at any instants that it has.

    Args:
        links, instants: (pair,): positions in the batch and in its instants. No pair comes twice.
        vectors: complex64 (pair, layer, tx rank), or (pair, layer, rx rank) `to_station`.
        rank: The network's rank at the other end.

    Returns:
        complex64 (pair, layer, rank).
    """
    pairs, layers, size = vectors.shape
    count, (distinct, link_of) = pairs * layers, np.unique(links, return_inverse=True)
    numbers = np.full((instants.max() + 1, len(distinct), layers), count)
    numbers[instants, link_of] = np.arange(count).reshape(pairs, layers)
    table, result = (np.zeros((count + 1, width), np.complex64) for width in (size, rank))
    table[:-1].reshape(vectors.shape)[:] = vectors
    apply = _stream_by_stream(numbers, table, to_station, out=result)
    apply(batch, batch.rows[distinct], np.arange(len(distinct)))
    return result[:-1].reshape(pairs, layers, rank)


def _stream_by_stream(
    numbers: Array, vectors: Array, to_station: bool, out: Array
) -> Callable[[LinkBatch, Array, Array], None]:
    """A function that applies links to the streams of one connection each, into their own rows.

    It takes a batch, and the links' rows in its records and their connections, both (link,).
    `numbers` are (instant, connection, stream), and `vectors` and `out` their stream tables.
    """
    count, all_connections = len(numbers), np.arange(numbers.shape[1])
    # One receiver row for each instant, which leaves no stream out, and puts each in its own row.
    receiver_rows = table_of(
        ReceiverRow(np.arange(count), output=np.zeros(count, int), own_group=np.full(count, -1))
    )
    places = table_of(StreamPlace(column=np.arange(len(out)), group=np.zeros(len(out), int)))

    def apply(batch: LinkBatch, rows: Array, connections: Array) -> None:
        active = ActiveLink(
            link=rows,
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
            numbers,
            places,
            vectors,
            out,
            0,
        )

    return apply


def serving_channels(
    network: Network, streams: StreamIndex, instants: Instants
) -> Iterator[ServingChannels]:
    """For work in NumPy: the serving channels that are on and not silent, a few at a time."""
    rx, tx = network.ranks
    step = max(1, _MOST_CHANNEL_ENTRIES // (4 * rx * tx))
    for batch in link_batches(network, [required_serving_links(streams, instants)]):
        connections = streams.active_connections[batch.positions]
        links, at = np.nonzero(streams.on[:, connections].T & (batch.rows >= 0)[:, None])
        for start in range(0, len(links), step):
            own, own_at = links[start : start + step], at[start : start + step]
            identities = np.broadcast_to(np.eye(rx, dtype=np.complex64), (len(own), rx, rx))
            rows = apply_channels_at(batch, own, own_at, identities, tx, to_station=True)
            yield ServingChannels(own_at, connections[own], rows.conj())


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
