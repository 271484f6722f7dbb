"""What trials must know of a network: how its paths turn, and which users stand close together."""

from functools import partial
from typing import NamedTuple

import numpy as np

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array, squared
from csistore.tucker.fit.bases import tiles

# Two users are close if the cosine between their covariances at the station is at least this.
_CLOSE = 0.5
_DIRECTIONS = 2  # of each covariance that are compared: one for each polarisation
_COMPARED_AT_ONCE = 1 << 20  # pairs of directions


class Geometry(NamedTuple):
    """Whether some link has delays, or Dopplers, that are not all 0, and who is close to whom."""

    has_delays: bool
    has_dopplers: bool
    closest: Array  # (user,): the most alike in its cell, or itself if nobody is close

    @classmethod
    def of(cls, source: Network, runner: Runner) -> "Geometry":
        """In one pass. A time series is judged by its first segment."""
        first = source.segment(0)
        work = tiles(source, runner)
        work = work[: len(work) // source.sampling.segments]
        tasks = (partial(_inspect, first, users, station) for _, users, station in work)
        has_delays, has_dopplers, directions = False, False, dict[int, Array]()
        for delays, dopplers, served in runner.run(tasks, len(work)):
            has_delays, has_dopplers = has_delays or delays, has_dopplers or dopplers
            directions |= served
        closest = np.arange(source.shape.users)
        heard = np.array(sorted(directions), np.int64)
        for station in np.unique(source.serving[heard]):
            cell = heard[source.serving[heard] == station]
            closest[cell] = cell[_most_alike(np.stack([directions[x] for x in cell.tolist()]))]
        return cls(has_delays or source.sampling.has_delays, has_dopplers, closest)


def _inspect(source: Network, users: Array, station: int) -> tuple[bool, bool, dict[int, Array]]:
    """Whether these links have delays and Dopplers, and the directions of those that serve.

    A user's directions are the leading rows of S V^H, as (direction, tx), where U S V^H is its
    channel in the default query. They are scaled so that their covariance has norm 1.
    """
    has_delays, has_dopplers, directions = False, False, {}
    for user in users.tolist():
        link = source.antenna_link(user, station)
        has_delays |= link.delays is not None and bool(link.delays.any())
        has_dopplers |= link.dopplers is not None and bool(link.dopplers.any())
        if source.serving[user] != station or 0 in (link := link.at(0)).core.shape:
            continue
        coefficients = np.ones((1, len(link.paths)), np.complex64)
        if source.sampling.is_response:
            coefficients[:, 1:] = 0
        channel = link.channels(coefficients)[0].astype(complex)
        _, values, rows = np.linalg.svd(channel, full_matrices=False)
        if values[0] > 0:
            sizes = values[:_DIRECTIONS] / values[0]
            sizes /= (sizes**4).sum() ** 0.25
            directions[user] = (sizes[:, None] * rows[:_DIRECTIONS]).astype(np.complex64)
    return has_delays, has_dopplers, directions


def _most_alike(directions: Array) -> Array:
    """For (user, direction, tx): the position of each user's closest, or its own if none is."""
    users, count, tx = directions.shape
    everyones, closest = directions.reshape(-1, tx).conj().T, np.arange(users)
    step = max(1, _COMPARED_AT_ONCE // (users * count**2))
    for block in np.split(np.arange(users), range(step, users, step)):
        overlaps = squared(directions[block].reshape(-1, tx) @ everyones)
        cosines = overlaps.reshape(len(block), count, users, count).sum((1, 3))
        cosines[np.arange(len(block)), block] = 0
        closest[block] = np.where(cosines.max(1) >= _CLOSE, cosines.argmax(1), block)
    return closest
