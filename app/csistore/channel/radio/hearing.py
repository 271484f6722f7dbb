"""What some receivers get, over the links, of the streams that are meant for others."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.channel.radio.beams import Beams
from csistore.channel.radio.traffic import Traffic

_SOLVED_NUMBERS = 1 << 18  # receptions are solved together, up to this size


class Crossing(NamedTuple):
    """Streams that cross a link. For a stack of links, arrays may have one more leading axis."""

    link: Link
    users: Array
    station: int
    coefficients: Array  # (instant, path)
    numbers: Array  # (instant, stream)
    rows: Array  # (instant,): where in `Hearing.heard` they arrive


class Receptions(NamedTuple):
    """Each is one LMMSE receiver at one instant. Vectors are over the noise amplitude."""

    rows: Array  # (reception,)
    numbers: Array  # (reception, column): its own streams, and then the interfering ones
    own: int  # how many columns are its own
    scales: Array  # (reception, column): the amplitude of each over that of the noise
    vectors: Array  # (reception, column, rank), in complex128


class Hearing(ABC):
    """`heard` is (row, column, rank): a row for each receiver and instant at which it listens.

    Its columns are those of `traffic.interfering`. A last row and column take up padding.
    """

    def __init__(self, network: Network, traffic: Traffic, beams: Beams, receivers: Array) -> None:
        self.traffic, self.beams, slot = traffic, beams, traffic.slot
        self.snapshot = slot.instants.place[1]
        ends = slot.stations if slot.uplink else slot.users
        self._places = np.full(network.shape[slot.uplink], len(receivers))
        self._places[receivers] = np.arange(len(receivers))
        ours = self._places[ends] < len(receivers)
        self._instants, self._connections = np.nonzero(slot.counted.any(2) & ours)
        self._listeners = self._places[ends[self._connections]], self._instants
        listening = np.zeros((len(receivers) + 1, len(slot.instants)), bool)
        listening[self._listeners] = True
        self._listening, count = listening, np.count_nonzero(listening)
        self._rows = np.full(listening.shape, count)  # (receiver, instant)
        self._rows[listening] = np.arange(count)
        self.receivers = receivers[np.nonzero(listening)[0]]  # (row,)
        shape = count + 1, traffic.interfering.shape[1] + 1, beams.signals.shape[1]
        self.heard = np.zeros(shape, np.complex64)

    @staticmethod
    def of(network: Network, traffic: Traffic, beams: Beams, receivers: Array) -> "Hearing":
        return (_Uplink if traffic.slot.uplink else _Downlink)(network, traffic, beams, receivers)

    @abstractmethod
    def exposure(self, station: int) -> tuple[Array, Array]:
        """Ascending users, and as (user, instant) when their link to the station interferes."""

    @abstractmethod
    def _ends(self, users: Array, station: int, at: Array) -> tuple[Array, Array]:
        """The `numbers` and `rows` of a crossing at these instants."""

    def crossing(self, link: Link, users: Array, station: int, exposed: Array) -> Crossing:
        """`exposed` has the rows of `exposure` for the user of a link, or the users of a stack."""
        if exposed.ndim == 1 or (exposed == exposed[0]).all():
            at = np.flatnonzero(exposed.reshape(-1, exposed.shape[-1])[0])
            numbers, rows = self._ends(users, station, at)
        else:
            at = np.argsort(~exposed, kind="stable")[:, : exposed.sum(1).max()]
            numbers, rows = self._ends(users, station, at)
            rows = np.where(np.take_along_axis(exposed, at, 1), rows, len(self.heard) - 1)
        coefficients = self.traffic.slot.instants.coefficients(link, users, station, at)
        return Crossing(link, users, station, coefficients, numbers, rows)

    def add(self, crossing: Crossing) -> None:
        link, _, _, coefficients, numbers, rows = crossing
        found = link.carry(coefficients, self.beams.precoders[numbers], self.traffic.slot.uplink)
        self.heard[rows[..., None], self.traffic.columns[numbers], : found.shape[-1]] = found

    def receptions(self) -> Iterator[Receptions]:
        traffic, (_, columns, rank) = self.traffic, self.heard.shape
        chosen, own = self._own_streams()
        rows, instants = self._rows[self._listeners][chosen], self._instants[chosen]
        noise = traffic.slot.noise[self._connections[chosen]]
        self.heard[rows[:, None], traffic.columns[own]] = 0
        step = max(1, _SOLVED_NUMBERS // ((columns + own.shape[1]) * max(rank, 1)))
        for part in (slice(start, start + step) for start in range(0, len(rows), step)):
            numbers = np.hstack([own[part], traffic.interfering[instants[part]]])
            scales = np.sqrt(traffic.power[numbers] / noise[part, None])
            parts = self.beams.signals[own[part]], self.heard[rows[part], :-1]
            vectors = np.concatenate(parts, 1, dtype=np.complex128)
            vectors *= scales[..., None]
            yield Receptions(rows[part], numbers, own.shape[1], scales, vectors)

    def _own_streams(self) -> tuple[Array | slice, Array]:
        """Which listeners stand for the receptions, and the streams (reception, stream) of each."""
        return slice(None), self.traffic.numbers[self._instants, self._connections]


class _Downlink(Hearing):
    def __init__(self, network: Network, traffic: Traffic, beams: Beams, receivers: Array) -> None:
        super().__init__(network, traffic, beams, receivers)
        self._users, self._sent = receivers, dict[int, Array]()
        self._serving = np.full(self._rows.shape, -1)[:-1]  # (user, instant)
        self._serving[self._listeners] = traffic.slot.stations[self._connections]
        self._audible = (traffic.audible != traffic.none).any(2)

    def exposure(self, station: int) -> tuple[Array, Array]:
        traffic = self.traffic
        cell = traffic.cells.get(station, np.zeros(0, int))
        self._sent[station] = traffic.packed(traffic.audible[:, cell])
        senders = self._audible[:, cell].sum(1)
        in_own_cell = (senders > 1) & (traffic.slot.interference == "all")
        heard = np.where(self._serving == station, in_own_cell, senders > 0)
        return self._users, heard & self._listening[:-1]

    def _ends(self, users: Array, station: int, at: Array) -> tuple[Array, Array]:
        return self._sent[station][at], self._rows[self._places[users][..., None], at]


class _Uplink(Hearing):
    def __init__(self, network: Network, traffic: Traffic, beams: Beams, receivers: Array) -> None:
        super().__init__(network, traffic, beams, receivers)
        self._users, senders = np.unique(traffic.slot.users, return_inverse=True)
        instants, connections = np.nonzero((traffic.audible != traffic.none).any(2))
        shape = len(self._users), len(traffic.on)
        self._sent = np.full((*shape, traffic.slot.power.shape[2]), traffic.none)
        self._sent[senders[connections], instants] = traffic.audible[instants, connections]
        self._serving = np.full(shape, -1)  # (user, instant)
        self._serving[senders[connections], instants] = traffic.slot.stations[connections]

    def exposure(self, station: int) -> tuple[Array, Array]:
        foreign = (self._serving >= 0) & (self._serving != station)
        return self._users, foreign & self._listening[self._places[station]]

    def _ends(self, users: Array, station: int, at: Array) -> tuple[Array, Array]:
        senders = np.searchsorted(self._users, users)[..., None]
        return self._sent[senders, at], self._rows[self._places[station], at]

    def _own_streams(self) -> tuple[Array | slice, Array]:
        """A station that hears its whole cell separates all of its streams in one solve."""
        traffic = self.traffic
        if traffic.slot.interference != "all" or not len(self._instants):
            return super()._own_streams()
        chosen = np.unique(self._rows[self._listeners], return_index=True)[1]
        in_cell = traffic.slot.stations[self._connections[chosen], None] == traffic.slot.stations
        numbers = traffic.numbers[self._instants[chosen]]
        return chosen, traffic.packed(np.where(in_cell[..., None], numbers, traffic.none))


def crossings(network: Network, hearings: Sequence[Hearing]) -> Iterator[tuple[Hearing, Crossing]]:
    """Every link that interferes in any of the hearings is read once."""
    for station in range(network.shape.stations):
        exposures = [hearing.exposure(station) for hearing in hearings]
        wanted = np.concatenate([users[exposed.any(1)] for users, exposed in exposures])
        for found, stored in network.column(np.unique(wanted), station):
            if 0 in stored.core.shape:
                continue
            at = lru_cache(1)(stored.at)  # hearings of one snapshot follow each other
            for hearing, (users, exposed) in zip(hearings, exposures, strict=True):
                places = np.searchsorted(users, found).clip(max=len(users) - 1)
                when = exposed[places] & (users[places] == found)[..., None]
                if when.any() and 0 not in (link := at(hearing.snapshot)).core.shape:
                    yield hearing, hearing.crossing(link, np.asarray(found), station, when)
