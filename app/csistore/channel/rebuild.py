"""Channel matrices at the antennas, and their gains."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from csistore.channel.instants import Instants, runs_of
from csistore.channel.linalg import Array, squared
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.channel.runner import Runner


def channels(
    network: Network,
    users: Array,
    stations: Array,
    instants: Instants,
    runner: Runner | None = None,
) -> Array:
    """H as (instant, user, station, rx, tx). A `runner` must share this process's memory."""
    runner, (_, _, rx, tx, paths) = runner or Runner(), network.shape
    result = np.zeros((len(instants), len(users), len(stations), rx, tx), np.complex64)
    step = max(1, runner.block_bytes // (32 * max(rx * tx, paths)))

    def fill(segment: Network, run: Array, part: Instants, column: int, station: int) -> None:
        for row, user in enumerate(users.tolist()):
            for at, link, piece in _pieces(segment.antenna_link(user, station), part, step):
                result[run[at], row, column] = link.channels(
                    piece.coefficients(link, user, station)
                )

    _by_segment_and_station(network, stations, instants, runner, fill)
    return result


def gains(
    network: Network,
    users: Array,
    stations: Array,
    instants: Instants,
    runner: Runner | None = None,
) -> Array:
    """The mean of |H|^2 over antenna pairs, as (instant, user, station). The bases cancel in it.

    A `runner` must share this process's memory.
    """
    runner, (_, _, rx, tx, paths) = runner or Runner(), network.shape
    distinct, rows = np.unique(users, return_inverse=True)
    result = np.zeros((len(stations), len(distinct), len(instants)))

    def fill(segment: Network, run: Array, part: Instants, column: int, station: int) -> None:
        for user, stored in segment.column(distinct, station):
            size, row = max(math.prod(stored.core.shape[1:]), paths), distinct.searchsorted(user)
            for at, link, piece in _pieces(stored, part, max(1, runner.block_bytes // (64 * size))):
                cores = link.core_channels(piece.coefficients(link, user, station)).astype(complex)
                result[column, row, run[at]] = squared(cores).sum((1, 2)) / (rx * tx)

    _by_segment_and_station(network, stations, instants, runner, fill)
    return result[:, rows].T


def _by_segment_and_station(
    network: Network,
    stations: Array,
    instants: Instants,
    runner: Runner,
    fill: Callable[[Network, Array, Instants, int, int], None],
) -> None:
    instants = network.sampling.locate(instants)
    for run in runs_of(instants.snapshots // network.sampling.segment_length):
        part = instants.take(run)
        task = partial(fill, network.segment(part.place[0]), run, part)
        list(runner.run((partial(task, *x) for x in enumerate(stations.tolist())), len(stations)))


def _pieces(link: Link, instants: Instants, step: int) -> Iterator[tuple[Array, Link, Instants]]:
    """At most `step` positions of one snapshot, with the link and the instants there."""
    for at in runs_of(instants.snapshots, np.arange(len(instants)) // step):
        piece = instants.take(at)
        yield at, link.at(piece.place[1]), piece
