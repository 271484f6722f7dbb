"""Links handed to the kernel: all at once where they are in memory, and else as they are read."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from csistore.channel.decoded import Decoded
from csistore.channel.instants import Instants
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.link_table import LinkTable, Moments, address, checked
from csistore.channel.network import Network
from csistore.channel.radio.traffic import Traffic


class Wanted(NamedTuple):
    """Some links, at those of the instants at which their users are on."""

    traffic: Traffic
    instants: Instants
    users: Array
    stations: Array


class Visit(NamedTuple):
    """Of the `Wanted` with this `number`, the links at `places`. They are `chosen` in `table`."""

    number: int
    places: Array
    chosen: Array
    table: LinkTable
    moments: Moments
    held: object  # what `moments` points into


def visits(network: Network, wanted: Sequence[Wanted]) -> Iterator[Visit]:
    """Each link is read once, however many want it."""
    if isinstance(network, Decoded) and all(each.instants.coordinates for each in wanted):
        for number, each in enumerate(wanted):
            chosen = network.places[each.users, each.stations]
            yield _visit(number, each, np.arange(len(chosen)), chosen, network.table)
        return
    askers: dict[int, dict[int, list[tuple[int, int]]]] = {}  # by station and user
    for number, each in enumerate(wanted):
        for place, (user, station) in enumerate(
            np.column_stack([each.users, each.stations]).tolist()
        ):
            askers.setdefault(station, {}).setdefault(user, []).append((number, place))
    for station, by_user in sorted(askers.items()):
        for user, link in network.column(np.array(sorted(by_user)), station):
            yield from _of_link(checked(link, network), (user, station), wanted, by_user[user])


def _of_link(
    link: Link, pair: tuple[int, int], wanted: Sequence[Wanted], askers: list[tuple[int, int]]
) -> Iterator[Visit]:
    @lru_cache(1)  # those who want one snapshot follow each other
    def table_at(snapshot: int, with_taps: bool) -> LinkTable:
        return LinkTable({pair: link.at(snapshot)}, with_taps)

    for number, place in askers if 0 not in link.core.shape else ():
        instants = wanted[number].instants
        if (table := table_at(instants.place[1], bool(instants.coordinates))).links:
            yield _visit(number, wanted[number], np.array([place]), np.zeros(1, np.int64), table)


def _visit(number: int, wanted: Wanted, places: Array, chosen: Array, table: LinkTable) -> Visit:
    instants, snapshot = wanted.instants, wanted.instants.place[1]
    if coordinates := instants.coordinates:
        coordinates.check(table.lacking(chosen))
        seconds, hertz, samples = map(address, coordinates)
        moments = Moments(snapshot, seconds, hertz, samples, given=0)
        return Visit(number, places, chosen, table, moments, coordinates)
    ((user, station), link), traffic = next(iter(table.links.items())), wanted.traffic
    at = np.flatnonzero(traffic.on[:, traffic.slot.users == user].any(1))
    given = np.ascontiguousarray(instants.coefficients(link, user, station, at), np.complex64)
    rows = np.zeros(len(instants), np.int64)
    rows[at] = address(given) + given[0].nbytes * np.arange(len(at))
    return Visit(number, places, chosen, table, Moments(0, 0, 0, 0, address(rows)), (given, rows))
