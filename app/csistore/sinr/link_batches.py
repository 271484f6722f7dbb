"""Fetching the links that a step needs, in the form in which the kernel takes them.

A network that is decoded in memory gives all of them in one batch. Any other is read from its
store one link at a time, and each link is handed to every slot that needs it before the next is
read. So a network may be far larger than memory.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from csistore.channel.instants import Instants
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.sinr.decoded import Decoded
from csistore.sinr.kernel.records import CoordinateRecord, address
from csistore.sinr.link_table import LinkTable, checked
from csistore.sinr.streams import StreamIndex


class RequiredLinks(NamedTuple):
    """The links that one slot needs, each at those of `instants` at which its user is on."""

    streams: StreamIndex
    instants: Instants
    users: Array  # (link,)
    stations: Array  # (link,)


class LinkBatch(NamedTuple):
    """Some of one slot's required links, ready for one call of the kernel."""

    request: int  # which of the `RequiredLinks` this is for
    positions: Array  # (link,): which of its links these are
    table_rows: Array  # (link,): where each is in `table`, or -1 if it is silent
    table: LinkTable
    coordinates: CoordinateRecord
    keep_alive: object  # the arrays that `coordinates` points into


def link_batches(network: Network, requests: Sequence[RequiredLinks]) -> Iterator[LinkBatch]:
    """Batches that hold every required link that is not silent. Each link is read once."""
    if is_one_batch(network, [request.instants for request in requests]):
        assert isinstance(network, Decoded)
        for number, request in enumerate(requests):
            rows = network.table_rows[request.users, request.stations]
            yield _batch(number, request, np.arange(len(rows)), rows, network.table)
        return
    # By station and user: who needs that link, as (request, position in its list).
    needed_by = defaultdict[int, dict[int, list[tuple[int, int]]]](lambda: defaultdict(list))
    for number, request in enumerate(requests):
        pairs = zip(request.users.tolist(), request.stations.tolist(), strict=True)
        for position, (user, station) in enumerate(pairs):
            needed_by[station][user].append((number, position))
    for station, by_user in sorted(needed_by.items()):
        for user, link in network.column(np.array(sorted(by_user)), station):
            if 0 not in link.core.shape:
                sound = checked(link, network)
                yield from _batches_of_link(sound, (user, station), requests, by_user[user])


def is_one_batch(network: Network, instants: Sequence[Instants]) -> bool:
    """Whether the links are in memory, and the kernel can work out their path coefficients."""
    return isinstance(network, Decoded) and all(each.coordinates for each in instants)


def _batches_of_link(
    link: Link,
    pair: tuple[int, int],
    requests: Sequence[RequiredLinks],
    needed_by: list[tuple[int, int]],
) -> Iterator[LinkBatch]:
    """A batch of this one link for each (request, position) that needs it."""

    @lru_cache(1)  # requests for one snapshot follow each other
    def table_at(snapshot: int, with_taps: bool) -> LinkTable:
        return LinkTable({pair: link.at(snapshot)}, with_taps)

    for number, position in needed_by:
        request = requests[number]
        _, snapshot = request.instants.place
        table = table_at(snapshot, bool(request.instants.coordinates))
        if table.links:
            yield _batch(number, request, np.array([position]), np.zeros(1, np.int64), table)


def _batch(
    number: int, request: RequiredLinks, positions: Array, rows: Array, table: LinkTable
) -> LinkBatch:
    instants = request.instants
    if coordinates := instants.coordinates:
        coordinates.check(table.missing_timing(rows))
        _, snapshot = instants.place
        seconds, hertz, samples = map(address, coordinates)
        record = CoordinateRecord(snapshot, seconds, hertz, samples, coefficients=0)
        return LinkBatch(number, positions, rows, table, record, coordinates)

    # Only Python knows these instants' path coefficients, so the batch is of a single link.
    ((user, station), link), streams = next(iter(table.links.items())), request.streams
    on = np.flatnonzero(streams.on[:, streams.slot.users == user].any(1))
    coefficients = instants.coefficients(link, user, station, on)  # (instant that is on, path)
    coefficients = np.ascontiguousarray(coefficients, np.complex64)
    addresses = np.zeros(len(instants), np.int64)
    addresses[on] = address(coefficients) + coefficients[0].nbytes * np.arange(len(on))
    record = CoordinateRecord(0, seconds=0, hertz=0, samples=0, coefficients=address(addresses))
    return LinkBatch(number, positions, rows, table, record, (coefficients, addresses))
