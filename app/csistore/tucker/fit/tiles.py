"""How a pass over a network is cut into tasks, and what each task is sent."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csistore.channel import Bases, Link, Network, Runner
from csistore.channel.linalg import Array
from csistore.tucker.fit.batches import LinkBatch, batches, has_small_links

_TASKS_PER_WORKER = 4  # so that workers finish at about the same time


class Tile(NamedTuple):
    """The links of one task: those from `station` to the ascending `users`, in one `segment`."""

    segment: Network
    users: Array
    station: int

    def links(self) -> Iterator[tuple[int, Link]]:
        """Each user with its link, unless that is silent."""
        links = self.segment.column(self.users, self.station)
        return ((user, link) for user, link in links if 0 not in link.core.shape)

    def batches(self) -> Iterator[LinkBatch]:
        """The links that are not silent, in a network that `has_small_links`."""
        for block in self.segment.blocks(self.station, self.users):
            yield from batches(block)


def tiles_by_column(source: Network, is_chosen: Array, runner: Runner | None) -> list[list[Tile]]:
    """The chosen links (user, station), as tiles for each segment and station in turn.

    With a `runner`, a station's users are split so that every worker has tasks, and so that the
    results of a task are small. Without one, there is a tile for each station that has any link.
    """
    _, stations, rx, tx, paths = source.shape
    segments, tile_users = source.sampling.segments, source.shape.users
    if runner:
        result_bytes = 16 * rx**2 + 8 * (rx * tx * paths if has_small_links(source) else tx)
        tile_users = runner.block_bytes // (runner.workers * result_bytes)
    if runner and runner.workers > 1:
        links = segments * int(np.count_nonzero(is_chosen))
        tile_users = min(tile_users, -(-links // (_TASKS_PER_WORKER * runner.workers)))
    parts = []
    for station in range(stations):
        users = np.flatnonzero(is_chosen[:, station])
        count = -(-len(users) // max(tile_users, 1))
        parts.append(np.array_split(users, count) if count else [])
    columns = []
    for segment in map(source.segment, range(segments)):
        for station in range(stations):
            network = segment.for_station(station)
            columns.append([Tile(network, users, station) for users in parts[station]])
    return columns


def chosen_tiles(source: Network, is_chosen: Array, runner: Runner) -> list[Tile]:
    """The tiles of `tiles_by_column` in one list."""
    return [tile for column in tiles_by_column(source, is_chosen, runner) for tile in column]


def rows_for(table: Array, users: Array) -> Array:
    """The part of a table (user, ...) that the ascending `users` need, to send with their task.

    In the part, as in a whole table and in `Bases`, user u has the row u modulo its length.

    >>> rows_for(np.arange(0, 100, 10), np.array([4, 6])).tolist()
    [60, 40, 50]
    """
    first, count = int(users[0]), int(users[-1] - users[0]) + 1
    if count >= len(table):
        return table
    return np.roll(table[np.arange(first, first + count) % len(table)], first % count, axis=0)


def bases_for(bases: Bases, users: Array, station: int) -> Bases:
    """Only the bases that the links from one station to the ascending `users` need."""
    return Bases(rows_for(bases.rx, users), bases.for_station(station).tx)
