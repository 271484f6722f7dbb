"""A network: a link from every station to every user, wherever those links are kept."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.averaging import Averaging
from csistore.channel.blocks import LinkBlock, in_blocks
from csistore.channel.linalg import Array, adjoint
from csistore.channel.link import Link
from csistore.channel.samples.sampling import Sampling
from csistore.errors import InvalidInputError
from csistore.wording import counted, in_full


class Shape(NamedTuple):
    """The axes of a network's dense tensors. In a frequency response, `paths` are its samples."""

    users: int
    stations: int
    rx: int
    tx: int
    paths: int

    @property
    def size(self) -> int:
        """How many complex numbers the dense tensors hold."""
        return self.users * self.stations * self.rx * self.tx * self.paths


@dataclass(frozen=True)
class Bases:
    """The bases that links share: `rx` is (user, rx, rank) and `tx` is (station, tx, rank).

    A first axis of length 1 serves every user or station. Unused trailing columns are zero.
    """

    rx: Array
    tx: Array

    def of(self, user: int, station: int) -> tuple[Array, Array]:
        """A (rx, rank) and B (tx, rank) of one link, without their unused columns."""
        return _used(self.rx_of(user)), _used(self.tx_of(station))

    def rx_of(self, users: int | Array) -> Array:
        """A of one user as (rx, rank), or of several as (user, rx, rank), with all columns."""
        return np.asarray(self.rx[users % len(self.rx)])

    def tx_of(self, station: int) -> Array:
        """B of a station as (tx, rank), with all columns."""
        return np.asarray(self.tx[station % len(self.tx)])

    def for_station(self, station: int) -> "Bases":
        """Only what one station's links need, which is less to send to another process."""
        return Bases(self.rx, self.tx_of(station)[None])

    @cached_property
    def as_factors(self) -> tuple[Array, Array]:
        """A as (user, rx, rank) and B^H as (station, rank, tx), both complex64 in C order."""
        rx, tx = (np.ascontiguousarray(x, np.complex64) for x in (self.rx, adjoint(self.tx)))
        return rx, tx


def _used(basis: Array) -> Array:
    return basis[:, : np.count_nonzero(basis.any(axis=0))]


class Network(ABC):
    """Links on demand, so that a network may be far larger than memory."""

    shape: Shape
    serving: Array
    sampling = Sampling()
    averaging = Averaging()  # of the delays and Dopplers that were uploaded
    resident_bytes = 0  # set where links are decoded in memory, ready to be read many times

    @abstractmethod
    def link(self, user: int, station: int) -> Link:
        """The link in the coordinates of `bases`, which cancel in SINR."""

    def segment(self, number: int) -> "Network":
        """The network whose links are those of one segment of a time series."""
        return self

    @property
    def bases(self) -> Bases | None:
        """None where links are given in antenna coordinates."""
        return None

    @property
    def ranks(self) -> tuple[int, int]:
        """The most rows and columns that the channel of any `link` has."""
        if self.bases is None:
            return self.shape.rx, self.shape.tx
        return self.bases.rx.shape[2], self.bases.tx.shape[2]

    def rx_bases(self, users: Array) -> Array:
        """A of these users, as (user, rx, rx rank): the identity where links share no bases."""
        if (bases := self.bases) is None:
            rank = self.ranks[0]
            return np.broadcast_to(np.eye(rank, dtype=np.complex64), (len(users), rank, rank))
        return bases.rx_of(users)[..., : self.ranks[0]]

    def tx_basis(self, station: int) -> Array:
        """The station's B, as (tx, tx rank). It is the identity where links share no bases."""
        if (bases := self.bases) is None:
            return np.eye(self.ranks[1], dtype=np.complex64)
        return bases.tx_of(station)[:, : self.ranks[1]]

    @property
    def energies(self) -> Array:
        """The squared norm of every link's core for one channel, as (user, station)."""
        sums = np.zeros(self.shape[:2])
        for part in map(self.segment, range(self.sampling.segments)):
            for pair in np.ndindex(sums.shape):
                sums[pair] += part.link(*pair).core.energy
        return sums / self.sampling.channels

    def for_station(self, station: int) -> "Network":
        """A network that has at least that station's links, and may be less to send."""
        return self

    def column(self, users: Array, station: int) -> Iterator[tuple[int, Link]]:
        """The links from one station to `users`, each with its user."""
        for user in users.tolist():
            yield user, self.link(user, station)

    def blocks(self, station: int, users: Array | None = None) -> Iterator[LinkBlock]:
        """The station's links that are not silent, in blocks, by ascending user. No block is empty.

        `users` are distinct and ascending; by default all. A network that stores blocks overrides
        this, so that nothing is done link by link.
        """
        chosen = np.arange(self.shape.users) if users is None else users
        return in_blocks(station, self.column(chosen, station))

    def antenna_link(self, user: int, station: int) -> Link:
        """The link in antenna coordinates."""
        link = self.link(user, station)
        if self.bases is None:
            return link if any(link.core.shape) else Link.silent(self.shape.rx, self.shape.tx)
        # Not `Bases.of`: the core of an imported link may reach into zero columns.
        rx_basis, tx_basis = self.rx_bases(np.array([user]))[0], self.tx_basis(station)
        _, rx, tx = link.core.shape
        return replace(link, rx_basis=rx_basis[:, :rx], tx_basis=tx_basis[:, :tx])


class MemoryNetwork(Network):
    """A network held in memory. Without `serving`, the strongest station serves.

    In a time series, `links` are the first segment, and `later` the others.
    """

    def __init__(
        self,
        shape: Shape,
        links: Mapping[tuple[int, int], Link],
        serving: ArrayLike | None = None,
        bases: Bases | None = None,
        sampling: Sampling | None = None,
        later: Sequence[Mapping[tuple[int, int], Link]] = (),
    ) -> None:
        self.shape, self._links, self._bases = shape, links, bases
        self.sampling, self._segments = sampling or Sampling(), [links, *later]
        self.serving = self.energies.argmax(1) if serving is None else serving_map(serving, shape)

    def link(self, user: int, station: int) -> Link:
        return self._links[user, station]

    def segment(self, number: int) -> Network:
        if len(self._segments) == 1:
            return self
        part = copy.copy(self)
        part._links = self._segments[number]
        return part

    @property
    def bases(self) -> Bases | None:
        return self._bases

    @cached_property
    def energies(self) -> Array:
        return super().energies


class CachedLinks(Network):
    """Some links of a network, read once and kept in memory, if they take at most `room` bytes.

    The links are given by their `users` and `stations`, each (link,). No others may be asked for.
    """

    def __init__(self, network: Network, users: Array, stations: Array, room: int) -> None:
        self.shape, self.serving, self.sampling = network.shape, network.serving, network.sampling
        self._network, self._users, self._stations, self._room = network, users, stations, room
        self._kept = dict[int, list[LinkBlock] | None]()  # by station; None if they do not fit

    def link(self, user: int, station: int) -> Link:
        if (blocks := self._blocks_of(station)) is None:
            return self._network.link(user, station)
        links = (block.link_of(user) for block in blocks)
        return next(filter(None, links), None) or Link.silent(0, 0)

    def blocks(self, station: int, users: Array | None = None) -> Iterator[LinkBlock]:
        if (blocks := self._blocks_of(station)) is None:
            return self._network.blocks(station, users)
        return filter(len, (x if users is None else x.of_users(users) for x in blocks))

    def _blocks_of(self, station: int) -> list[LinkBlock] | None:
        if station not in self._kept:
            blocks, room = list[LinkBlock](), self._room
            users = np.unique(self._users[self._stations == station])
            self._kept[station] = None
            for block in self._network.blocks(station, users):
                # If the first block is a guide, the others will not fit: do not read them twice.
                if (room := room - block.nbytes) < 0 or (
                    block.nbytes * len(users) > self._room * (users <= block.users[-1]).sum()
                ):
                    return None
                blocks.append(block)
            self._kept[station], self._room = blocks, room
        return self._kept[station]

    @property
    def bases(self) -> Bases | None:
        return self._network.bases

    @property
    def ranks(self) -> tuple[int, int]:
        return self._network.ranks


def indices(values: ArrayLike, count: int, name: str, noun: str) -> Array:
    """`values` as a vector of indices below `count`. `name` and `noun` word the error."""
    array = np.atleast_1d(np.asarray(values))
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise InvalidInputError(f"{name} must be a list of {noun} indices.")
    wrong = (array != np.round(array)) | (array < 0) | (array >= count)
    if wrong.any():
        raise InvalidInputError(
            f"{name} holds {in_full(array[wrong][0])[0]}, which is out of range: "
            f"the {noun}s are numbered 0 to {count - 1}."
        )
    return array.astype(np.int64)


def selection(values: ArrayLike | None, count: int, noun: str) -> Array:
    """The chosen users or stations, which may be none. The default is all."""
    return np.arange(count) if values is None else indices(values, count, f"{noun}s", noun)


def serving_map(values: ArrayLike, shape: Shape) -> Array:
    """`values` checked as one serving station for each user."""
    serving = indices(values, shape.stations, "serving", "station")
    if len(serving) != shape.users:
        users = "the only user" if shape.users == 1 else f"each of the {shape.users} users"
        raise InvalidInputError(
            f"serving has {counted(len(serving), 'entry', 'entries')}, but needs one for {users}."
        )
    return serving
