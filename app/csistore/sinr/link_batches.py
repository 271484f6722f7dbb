"""Fetching the links that a step needs, in the form in which the kernel takes them.

A network that is decoded in memory gives all of them in one batch. Any other is read from its
store a block of links at a time, and each block is handed to every request that needs it before the
next is read. So a network may be far larger than memory.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from csistore.channel.blocks import LinkBlock
from csistore.channel.instants import Instants, runs_of
from csistore.channel.linalg import Array
from csistore.channel.network import Network
from csistore.errors import InvalidInputError
from csistore.sinr.decoded import Decoded
from csistore.sinr.kernel.records import CoordinateRecord, address
from csistore.sinr.link_table import LinkTable, Records

_MOST_COEFFICIENTS = 1 << 18  # that Python works out for one batch, unless one link has more


class RequiredLinks(NamedTuple):
    """Links that are needed at some instants of one snapshot. A link may be listed twice."""

    instants: Instants
    users: Array  # (link,)
    stations: Array  # (link,)
    # From users (n,), the instants at which their links are needed, as bool (n, instant). The
    # default is all. It spares work where Python has to give the path coefficients.
    needed: Callable[[Array], Array] | None = None


class LinkBatch(NamedTuple):
    """Some of one request's links, ready for one call of the kernel."""

    request: int  # which of the `RequiredLinks` this is for
    positions: Array  # (link,): which of its links these are; ascending if those are in order
    rows: Array  # (link,): where each is in `records`, or -1 if it is silent
    records: Records
    coordinates: CoordinateRecord
    keep_alive: object  # the arrays that `coordinates` points into


def link_batches(network: Network, requests: Sequence[RequiredLinks]) -> Iterator[LinkBatch]:
    """Batches that hold every required link that is not silent. Each link is read once."""
    if isinstance(network, Decoded) and is_one_batch(network, [x.instants for x in requests]):
        for number, request in enumerate(requests):
            rows = network.record_rows[request.users, request.stations]
            yield _at_coordinates(number, request, np.arange(len(rows)), rows, network.records)
        return

    # Each request's links in the order in which they are stored: by station, and then by user.
    users = network.shape.users
    keys = [request.stations * users + request.users for request in requests]
    orders = [np.argsort(own, kind="stable") for own in keys]
    keys = [own[order] for own, order in zip(keys, orders, strict=True)]
    required = np.unique(np.concatenate([np.zeros(0, int), *keys]))
    with_taps = any(request.instants.coordinates for request in requests)
    for run in runs_of(required // users) if len(required) else ():
        station = int(required[run[0]] // users)
        for table in _tables(network, station, required[run] % users, with_taps):
            stored = station * users + table.block.users
            records_at = cache(partial(_records_at, table, network))
            for number, (request, own, order) in enumerate(
                zip(requests, keys, orders, strict=True)
            ):
                near = slice(*own.searchsorted([stored[0], stored[-1] + 1]))
                rows = stored.searchsorted(own[near])
                is_stored = stored[rows] == own[near]
                positions, rows = order[near][is_stored], rows[is_stored]
                if not len(rows):
                    continue
                if request.instants.coordinates:
                    yield _at_coordinates(number, request, positions, rows, records_at(None))
                else:
                    records = records_at(request.instants.place[1])
                    users_of_rows = table.block.users[rows]
                    yield from _with_coefficients(
                        number, request, positions, users_of_rows, records
                    )


def is_one_batch(network: Network, instants: Sequence[Instants]) -> bool:
    """Whether the links are in memory, and the kernel can work out their path coefficients."""
    return isinstance(network, Decoded) and all(each.coordinates for each in instants)


def _tables(network: Network, station: int, users: Array, with_taps: bool) -> Iterator[LinkTable]:
    """Tables that hold at least the station's links to these users."""
    if isinstance(network, Decoded):
        return iter(network.tables[station])
    return (LinkTable(block, network, with_taps) for block in network.blocks(station, users))


def _records_at(table: LinkTable, network: Network, snapshot: int | None) -> Records:
    """The table's links, or one snapshot of them, in which some may be silent."""
    block = table.block
    if snapshot is not None and block.sizes.snapshots.any():
        links = ((user, link.at(snapshot)) for user, link in block)
        table = LinkTable(LinkBlock.of_links(block.station, links), network, with_taps=False)
    return Records([table])


def _at_coordinates(
    number: int, request: RequiredLinks, positions: Array, rows: Array, records: Records
) -> LinkBatch:
    """A batch for which the kernel works the path coefficients out, from times and frequencies."""
    coordinates, (_, snapshot) = request.instants.coordinates, request.instants.place
    assert coordinates is not None
    coordinates.check(records.missing_timing(rows))
    records.check_snapshot(snapshot)
    arrays = coordinates.seconds, coordinates.hertz, coordinates.samples
    seconds, hertz, samples = map(address, arrays)
    record = CoordinateRecord(snapshot, seconds, hertz, samples, coefficients=0)
    return LinkBatch(number, positions, rows, records, record, coordinates)


def _with_coefficients(
    number: int, request: RequiredLinks, positions: Array, users: Array, records: Records
) -> Iterator[LinkBatch]:
    """Batches of a single block's links to `users`, with path coefficients that Python gives."""
    instants, (table,) = request.instants, records.tables
    block, count = table.block, len(instants)
    is_stored = np.isin(users, block.users)
    positions, users = positions[is_stored], users[is_stored]
    rows = block.users.searchsorted(users)
    needed = request.needed(users) if request.needed else np.ones((len(users), count), bool)
    # A row of addresses for each link counts too, since a link may be needed at few instants.
    sizes = needed.sum(1) * block.sizes.paths[rows] + count
    for run in runs_of(sizes.cumsum() // _MOST_COEFFICIENTS) if len(rows) else ():
        links, at = np.nonzero(needed[run])
        coefficients = instants.block_coefficients(block, rows[run][links], at)
        lengths = block.sizes.paths[rows[run][links]]
        if coefficients.shape != (lengths.sum(),):
            raise InvalidInputError("The path coefficients do not fit the paths of their links.")
        coefficients = np.ascontiguousarray(coefficients, np.complex64)
        by_instant = np.zeros((len(run), count), np.int64)
        by_instant[links, at] = address(coefficients) + 8 * (lengths.cumsum() - lengths)
        by_link = np.zeros(len(block), np.int64)
        by_link[rows[run]] = address(by_instant) + 8 * count * np.arange(len(run))
        record = CoordinateRecord(0, seconds=0, hertz=0, samples=0, coefficients=address(by_link))
        arrays = coefficients, by_instant, by_link
        yield LinkBatch(number, positions[run], rows[run], records, record, arrays)
