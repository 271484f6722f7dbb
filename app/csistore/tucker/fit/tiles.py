"""How a pass over a network is cut into tasks."""

from typing import NamedTuple

import numpy as np

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array

_TASKS_PER_WORKER = 4  # so that workers finish at about the same time


class Tile(NamedTuple):
    """The links of one task: those from `station` to the consecutive `users` in one `segment`."""

    segment: Network
    users: Array
    station: int


def tiles(source: Network, runner: Runner) -> list[Tile]:
    """Every link once, by segment, station and user. The users of few stations are split."""
    users, stations, segments = source.shape.users, source.shape.stations, source.sampling.segments
    wanted = _TASKS_PER_WORKER * runner.workers if runner.workers > 1 else 1
    parts = min(users, -(-wanted // (stations * segments)))
    return [
        Tile(segment, part, station)
        for segment in map(source.segment, range(segments))
        for station in range(stations)
        for part in np.array_split(np.arange(users), parts)
    ]
