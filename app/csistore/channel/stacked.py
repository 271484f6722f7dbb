"""A network decoded for speed: a station's similar links are padded into one stack.

A query then costs a few NumPy calls for each stack, not for each link.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Bases, Network
from csistore.channel.runner import Runner

# A link may add this many numbers of padding, and this share of its own. That costs about what
# handling it alone would.
_PADDING, _PADDING_SHARE = 4096, 1 / 16

_STACK_NUMBERS = 1 << 25


@dataclass(frozen=True)
class _Stack:
    users: Array  # ascending
    links: Link  # every array has a leading axis over `users`

    def take(self, rows: int | slice | list[int]) -> Link:
        return _rebuilt(self.links, [None if x is None else x[rows] for x in _arrays(self.links)])

    def parts(self, rows: list[int]) -> Sequence[slice | list[int]]:
        """How to take these rows: as views of neighbours, unless that is dearer than one copy."""
        starts = [row for row in rows if row - 1 not in rows]
        if len(starts) > 1 and self.links.nbytes < 16 * _PADDING * len(self.users):
            return [rows]
        stops = [row + 1 for row in rows if row + 1 not in rows]
        return list(map(slice, starts, stops))


class StackedNetwork(Network):
    """For SINR and gains only: its links may list padding paths."""

    def __init__(self, network: Network, runner: Runner) -> None:
        self.shape, self.serving, self._ranks = network.shape, network.serving, network.ranks
        self.sampling = network.sampling
        self._bases, stations = network.bases, range(self.shape.stations)
        tasks = (partial(_stack_column, network, station) for station in stations)
        self._columns = list(runner.run(tasks, len(stations)))
        self._places = {
            (user, station): (stack, row)
            for station, column in enumerate(self._columns)
            for stack in column
            for row, user in enumerate(stack.users.tolist())
        }
        self.resident_bytes = sum(x.links.nbytes for column in self._columns for x in column)
        self.resident_bytes += _basis_bytes(network)

    @staticmethod
    def most_bytes(network: Network, unpadded_bytes: int) -> int:
        """An upper bound on `resident_bytes`."""
        links = network.shape.users * network.shape.stations
        return (
            int(unpadded_bytes * (1 + _PADDING_SHARE))
            + 8 * _PADDING * links
            + _basis_bytes(network)
        )

    @property
    def bases(self) -> Bases | None:
        return self._bases

    @property
    def ranks(self) -> tuple[int, int]:
        return self._ranks

    def link(self, user: int, station: int) -> Link:
        if (user, station) not in self._places:
            return Link.silent(0, 0)
        stack, row = self._places[user, station]
        return stack.take(row)

    def column(self, users: Array, station: int) -> Iterator[tuple[Array, Link]]:
        wanted = set(users.tolist())
        for stack in self._columns[station]:
            rows = [row for row, user in enumerate(stack.users.tolist()) if user in wanted]
            if len(rows) == len(stack.users):
                yield stack.users, stack.links
            elif rows:
                yield from ((stack.users[part], stack.take(part)) for part in stack.parts(rows))


def _basis_bytes(network: Network) -> int:
    return network.bases.rx.nbytes + network.bases.tx.nbytes if network.bases else 0


def _stack_column(network: Network, station: int) -> list[_Stack]:
    column = network.column(np.arange(network.shape.users), station)
    links = {int(user): link for user, link in column if 0 not in link.core.shape}
    own = {user: links.pop(user) for user in list(links) if network.serving[user] == station}
    return _stacks(own) + _stacks(links)  # apart, since a query may need only the others


def _stacks(links: dict[int, Link]) -> list[_Stack]:
    groups: list[list[int]] = []
    for user in sorted(links, key=lambda user: _likeness(links[user])):
        if not (groups and _fit_together([links[member] for member in (*groups[-1], user)])):
            groups.append([])
        groups[-1].append(user)
    return [_stack({user: links.pop(user) for user in sorted(group)}) for group in groups]


def _fit_together(links: Sequence[Link]) -> bool:
    if _kind(links[0]) != _kind(links[-1]):
        return False
    padded = len(links) * sum(math.prod(shape) for shape in _shapes(links) if shape)
    actual = sum(x.size for link in links for x in _arrays(link) if x is not None)
    allowed = actual * (1 + _PADDING_SHARE) + _PADDING * len(links)
    return padded <= min(_STACK_NUMBERS, allowed) and len(links) <= 64


def _stack(links: dict[int, Link]) -> _Stack:
    members = list(links.values())
    stacked: list[Array | None] = []
    for shape, arrays in zip(
        _shapes(members), zip(*map(_arrays, members), strict=True), strict=True
    ):
        stacked.append(whole := np.zeros((len(arrays), *shape), arrays[0].dtype) if shape else None)
        if whole is not None:
            for row, array in enumerate(arrays):
                whole[row][tuple(map(slice, array.shape))] = array
    return _Stack(np.array(list(links)), _rebuilt(members[0], stacked).by_columns())


def _shapes(links: Sequence[Link]) -> list[tuple[int, ...]]:
    """The shape that each array is padded to; empty for one that the links lack."""
    return [
        () if arrays[0] is None else tuple(map(max, zip(*(x.shape for x in arrays), strict=True)))
        for arrays in zip(*map(_arrays, links), strict=True)
    ]


_AFTER_CORE = [field.name for field in fields(Link)[1:]]


def _arrays(link: Link) -> list[Array | None]:
    return [*link.core.arrays, *(getattr(link, name) for name in _AFTER_CORE)]


def _rebuilt(like: Link, arrays: list[Any]) -> Link:
    count = len(like.core.arrays)
    return Link(type(like.core)(*arrays[:count]), *arrays[count:])


def _kind(link: Link) -> list[bool]:
    """Which arrays it lacks, and which of its delays and Dopplers change over time."""
    changing = [x is not None and x.ndim > 1 and len(x) > 1 for x in (link.delays, link.dopplers)]
    return [array is None for array in _arrays(link)] + changing


def _likeness(link: Link) -> tuple[Any, ...]:
    """A sort key that brings links of like shapes together: slices to a fifth, then columns."""
    slices, rx, tx = link.core.shape
    return _kind(link), round(math.log(slices, 1.2)), tx, rx, slices, len(link.paths)
