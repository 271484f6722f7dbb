"""What some receivers get, over the links, of the streams that are meant for others."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csistore.channel import kernel
from csistore.channel.instants import runs_of
from csistore.channel.linalg import Array
from csistore.channel.network import Network
from csistore.channel.radio.beams import Beams
from csistore.channel.radio.lmmse import lmmse
from csistore.channel.radio.traffic import Traffic
from csistore.channel.radio.visits import Visit, Wanted

_CACHED_BYTES = 4 << 20  # of a span's `heard`, so that it is solved from the processor's cache
_LARGEST_IN_LANES = 256  # a larger solve is LAPACK's
_SOLVED_NUMBERS = 1 << 18  # in NumPy, receptions are taken together up to this size


class Receptions(NamedTuple):
    """Each is one LMMSE receiver at one instant. Vectors are over the noise amplitude."""

    rows: Array  # (reception,)
    numbers: Array  # (reception, column): its own streams, and then the interfering ones
    own: int  # how many columns are its own
    scales: Array  # (reception, column): the amplitude of each over that of the noise
    vectors: Array  # (reception, column, rank), in complex128


class Hearing:
    """There is a *row* for each receiver and instant at which it listens, in that order.

    `heard` is (row, column, rank) for the rows in `span`, with the columns of
    `traffic.interfering`. A receiver's own *group* of streams stays zero there: its own user's, or
    its whole cell's in the uplink and where a cell's users do not hear each other.
    """

    def __init__(self, network: Network, traffic: Traffic, beams: Beams, receivers: Array) -> None:
        self.traffic, self.beams, slot = traffic, beams, traffic.slot
        self._ends, senders = (slot.users, slot.stations)[:: -1 if slot.uplink else 1]
        groups = slot.users if slot.interference == "all" and not slot.uplink else slot.stations
        ours = (receivers[0] <= self._ends) & (self._ends <= receivers[-1])
        listening = (
            (traffic.on & ours) if slot.listeners is None else traffic.on & ours & slot.listeners
        )
        instants, connections = np.nonzero(listening)
        keys = self._ends[connections] * len(listening) + instants
        order = np.argsort(keys, kind="stable")
        self._instants, self._connections, keys = instants[order], connections[order], keys[order]
        first = np.diff(keys, prepend=-1) > 0
        self._rows, self.receivers = first.cumsum() - 1, self._ends[self._connections[first]]
        self.instants, width = self._instants[first], traffic.interfering.shape[1]
        if slot.uplink and slot.interference == "all":  # a station separates its cell in one solve
            self._rows, self._instants, self._connections = (
                x[first] for x in (self._rows, self._instants, self._connections)
            )
            first = np.ones(len(self._rows), bool)
        # `kernel.reception.carry` gives the columns of arrivals, streams and crossings.
        self._arrivals = np.column_stack(
            [self.instants, width * np.arange(len(self.instants)), groups[self._connections[first]]]
        )
        self._streams = np.column_stack([traffic.columns, traffic.of_streams(groups, -1)])
        self._by_sender = np.argsort(senders, kind="stable")
        receiving, sending = self._pairs(network, listening, senders, groups)
        self._crossings = np.column_stack(
            [
                receiving,  # a placeholder: `add` puts the link's place in its table here
                *self.receivers.searchsorted([receiving, receiving + 1]),
                *senders[self._by_sender].searchsorted([sending, sending + 1]),
            ]
        )
        self.wanted = Wanted(
            traffic, slot.instants, *(receiving, sending)[:: -1 if slot.uplink else 1]
        )
        self.span = range(0)
        self.heard = self._room = np.zeros((0, width, beams.signals.shape[1]), np.complex64)

    def _pairs(
        self, network: Network, listening: Array, senders: Array, groups: Array
    ) -> tuple[Array, Array]:
        """The receiver and the sender of each link over which anything is heard, by receiver."""
        audible = np.asarray((self.traffic.audible != self.traffic.none).any(2))
        listeners = np.flatnonzero(listening.any(0))
        count = network.shape[not self.traffic.slot.uplink]
        together = listening[:, listeners].T.astype(np.float32) @ audible.astype(np.float32)
        hearer, heard = np.nonzero((together > 0) & (groups[listeners, None] != groups))
        found = np.zeros(
            (self.receivers[-1] - self.receivers[0] + 1 if len(listeners) else 0, count), bool
        )
        lowest = self.receivers[:1]
        found[self._ends[listeners[hearer]] - lowest, senders[heard]] = True
        receiving, sending = np.nonzero(found)
        return receiving + lowest, sending

    def spans(self) -> list[range]:
        """The rows, in runs of whole receivers that stay in the processor's cache."""
        rows = max(1, _CACHED_BYTES // (8 * max(1, self.heard.shape[1] * self.heard.shape[2])))
        runs = runs_of(self.receivers.searchsorted(self.receivers) // max(rows, kernel.POOLED))
        return [range(run[0], run[-1] + 1) for run in runs if len(run)]

    def start(self, span: range | None = None) -> None:
        """Hear these rows from now on, or all."""
        self.span = range(len(self.receivers)) if span is None else span
        if len(self.span) > len(self._room):  # fresh pages cost more than clearing these
            self._room = np.empty((len(self.span), *self._room.shape[1:]), np.complex64)
        self.heard = self._room[: len(self.span)]
        self.heard.view(np.uint8).fill(0)

    def add(self, visit: Visit) -> None:
        """Take what is sent over the links of a visit, as far as they lead to the span."""
        starts = self._crossings[visit.places, 1]
        part = slice(*starts.searchsorted([self.span.start, self.span.stop]))
        crossings = self._crossings[visit.places[part]]
        crossings[:, 0] = visit.chosen[part]
        if len(crossings) > 1:  # sender by sender, whose precoders then stay in the cache
            crossings = crossings[crossings[:, 3].argsort(kind="stable")]
        kernel.load().carry(
            visit.table.records,
            crossings,
            visit.moments,
            self.traffic.slot.uplink,
            self._arrivals,
            self._by_sender,
            self.traffic.audible,
            self._streams,
            self.beams.precoders,
            self.heard.reshape(len(self.span) * self.heard.shape[1], self.heard.shape[2]),
            self.span.start * self.heard.shape[1],
        )

    def crossing(self, place: int) -> tuple[Array, Array]:
        """For one wanted link: its rows, and the streams (row, seat) that are heard there."""
        _, first, last, start, stop = self._crossings[place].tolist()
        traffic, rows = self.traffic, np.arange(first, last)
        numbers = traffic.audible[self.instants[rows, None], self._by_sender[start:stop]]
        own = self._streams[numbers, 1] == self._arrivals[rows, 2, None, None]
        numbers = traffic.packed(np.where(own, traffic.none, numbers))
        heard = numbers[:, 0] != traffic.none
        return rows[heard], numbers[heard]

    def solve(self, sinr: Array) -> None:
        """Put the SINR of the span's streams into this table."""
        rows, own, instants, noise = self._receivers_of_span()
        if min(self.heard.shape[1:]) + own.shape[1] > _LARGEST_IN_LANES:
            for each in self.receptions():
                sinr[each.numbers[:, : each.own]] = lmmse(each.vectors, each.own)
            return
        traffic, signals = self.traffic, self.beams.signals
        kernel.load().solve(
            self.heard,
            rows,
            own,
            instants,
            traffic.interfering,
            noise,
            signals,
            traffic.power,
            sinr,
        )

    def receptions(self) -> Iterator[Receptions]:
        traffic, (_, columns, rank) = self.traffic, self.heard.shape
        rows, own, instants, noise = self._receivers_of_span()
        step = max(1, _SOLVED_NUMBERS // max((columns + own.shape[1]) * rank, 1))
        for part in (slice(start, start + step) for start in range(0, len(rows), step)):
            numbers = np.hstack([own[part], traffic.interfering[instants[part]]])
            scales = np.sqrt(traffic.power[numbers] / noise[part, None])
            parts = self.beams.signals[own[part]], self.heard[rows[part]]
            vectors = np.concatenate(parts, 1, dtype=np.complex128)
            vectors *= scales[..., None]
            yield Receptions(rows[part], numbers, own.shape[1], scales, vectors)

    def _receivers_of_span(self) -> tuple[Array, Array, Array, Array]:
        """For each solve: its row in `heard`, its own streams, its instant and its noise."""
        part = slice(*self._rows.searchsorted([self.span.start, self.span.stop]))
        traffic, instants, connections = self.traffic, self._instants[part], self._connections[part]
        slot, own = traffic.slot, traffic.numbers[instants, connections]
        if slot.uplink and slot.interference == "all" and len(own):
            in_cell = slot.stations[connections, None] == slot.stations
            own = traffic.packed(
                np.where(in_cell[..., None], traffic.numbers[instants], traffic.none)
            )
        return self._rows[part] - self.span.start, own, instants, slot.noise[connections]
