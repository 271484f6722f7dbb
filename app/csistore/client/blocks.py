"""Rectangles of links, each of which goes to the service in one request."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csistore.client.keywords import Array

BLOCK_BYTES = 4 << 20  # as the service stores them: `channel.blocks`, which the client cannot load


class Block(NamedTuple):
    """The links between consecutive users and consecutive stations, numbered as the data set's.

    `snapshots` counts along the caller's arrays, and is range(1) outside a time series.
    """

    users: range
    stations: range
    snapshots: range

    @property
    def links(self) -> int:
        """How many it holds."""
        return len(self.users) * len(self.stations)

    def split(self, most_links: int) -> list["Block"]:
        """Blocks of at most so many links: whole stations, or else users of one station."""
        most_stations = max(1, most_links // len(self.users))
        return [
            Block(users, stations, self.snapshots)
            for stations in _even_parts(self.stations, most_stations)
            for users in _even_parts(self.users, most_links)
        ]


def rectangles(wanted: Array) -> Iterator[tuple[range, range]]:
    """Users and stations whose links are all `wanted` (user, station), and cover those once.

    >>> list(rectangles(np.array([[1, 1, 0], [1, 1, 1]], bool)))
    [(range(0, 2), range(0, 2)), (range(1, 2), range(2, 3))]
    """
    changes = np.flatnonzero((wanted[:, 1:] != wanted[:, :-1]).any(axis=0)) + 1
    for first, stop in itertools.pairwise([0, *changes.tolist(), wanted.shape[1]]):
        edges = np.flatnonzero(np.diff(wanted[:, first], prepend=False, append=False))
        for first_user, stop_user in edges.reshape(-1, 2).tolist():
            yield range(first_user, stop_user), range(first, stop)


def _even_parts(whole: range, longest: int) -> list[range]:
    count = math.ceil(len(whole) / longest)
    edges = (len(whole) * part // count for part in range(count + 1))
    return [whole[start:stop] for start, stop in itertools.pairwise(edges)]
