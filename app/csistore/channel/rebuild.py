"""Channel matrices at the antennas."""

from functools import partial

import numpy as np

from csistore.channel.instants import Instants
from csistore.channel.linalg import Array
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
