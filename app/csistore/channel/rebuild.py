"""Channel matrices at the antennas, and their gains."""

import math
from functools import partial

import numpy as np

from csistore.channel.instants import Instants
from csistore.channel.linalg import Array, squared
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
    runner = runner or Runner()
    _, _, rx, tx, paths = network.shape
    result = np.zeros((len(instants), len(users), len(stations), rx, tx), np.complex64)
    step = max(1, runner.block_bytes // (32 * max(rx * tx, paths)))

    def fill(column: int, station: int) -> None:
        for row, user in enumerate(users.tolist()):
            link = network.antenna_link(user, station)
            for number, part in enumerate(instants.split(step)):
                matrices = link.channels(part.coefficients(link, user, station))
                result[number * step : (number + 1) * step, row, column] = matrices

    list(runner.run((partial(fill, *pair) for pair in enumerate(stations.tolist())), len(stations)))
    return result


def gains(
    network: Network,
    users: Array,
    stations: Array,
    instants: Instants,
    runner: Runner | None = None,
) -> Array:
    """The mean of |H|^2 over antenna pairs, as (instant, user, station). The bases cancel in it."""
    runner, (_, _, rx, tx, paths) = runner or Runner(), network.shape
    distinct, rows = np.unique(users, return_inverse=True)

    def column(station: int) -> Array:
        result = np.zeros((len(distinct), len(instants)))
        for found, link in network.column(distinct, station):
            size = np.size(found) * max(math.prod(link.core.shape[1:]), paths)
            step, places = max(1, runner.block_bytes // (64 * size)), distinct.searchsorted(found)
            for number, part in enumerate(instants.split(step)):
                cores = link.core_channels(part.coefficients(link, found, station)).astype(complex)
                result[places, number * step : (number + 1) * step] = squared(cores).sum((-2, -1))
        return result[rows] / (rx * tx)

    tasks = (partial(column, station) for station in stations.tolist())
    return np.stack(list(runner.run(tasks, len(stations)))).T
