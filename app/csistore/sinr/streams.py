"""The streams that a slot sends, numbered, so that the work follows what is sent.

A slot's powers are an array (instant, connection, stream) that is mostly zeros: a scheduler serves
a few users on each resource block. Everything after this module has a row for each sent stream.
"""

from functools import cached_property

import numpy as np

from csistore.channel.linalg import Array
from csistore.sinr.slot import Slot

# Covariances pay from so many streams at an instant, and so many for each cell and column of B.
_MANY_STREAMS, _STREAMS_PER_DIMENSION = 256, 4


class StreamIndex:
    """Numbers the sent streams from 0, in the order of (instant, connection, stream).

    A *stream table* is an array with a row for each sent stream, and one last row of zeros. The
    number of that row, `padding`, stands wherever nothing is sent. So ragged sets of streams can
    be padded to a rectangle, and still be looked up in a table.

    Attributes:
        count: How many streams are sent.
        positions: The instant, the connection and the stream of each, as three (count,).
        numbers: int64 (instant, connection, stream): each one's row in a stream table.
        power: A stream table of watts.
        on: bool (instant, connection): whether any stream is sent.
    """

    def __init__(self, slot: Slot) -> None:
        self.slot, self.on = slot, slot.on
        flat = np.flatnonzero(slot.sent)
        self.count = self.padding = len(flat)
        self.positions = np.unravel_index(flat, slot.sent.shape) if len(flat) else (flat,) * 3
        self.numbers = np.full(slot.sent.shape, self.padding)
        self.numbers.reshape(-1)[flat] = np.arange(self.count)
        self.power = np.append(slot.power[self.positions], 0.0)

    def zero_table(self, width: int) -> Array:
        """A stream table of complex64 vectors with `width` entries, all zero."""
        return np.zeros((self.count + 1, width), np.complex64)

    def empty_table(self, width: int) -> Array:
        """Like `zero_table`, for a caller who will write the row of every stream."""
        table = np.empty((self.count + 1, width), np.complex64)
        table[self.padding] = 0
        return table

    def table_of(self, by_connection: Array, padding_value: float) -> Array:
        """A stream table that gives each stream its connection's value in `by_connection`."""
        return np.append(by_connection[self.positions[1]], padding_value)

    def numbers_of(self, connections: Array) -> Array:
        """The numbers here of the streams that `slot.only(connections)` numbers 0, 1, 2, ..."""
        numbers = self.numbers[:, connections]
        return np.asarray(numbers[numbers != self.padding])

    def as_layers(self, numbers: Array) -> Array:
        """Stream numbers (row, ...) as (row, layer), with each row's sent streams first.

        A *layer* is a position in such a row, which may hold the streams of several users. There
        are as many as the fullest row needs, and the spare ones hold `padding`.
        """
        rows = numbers.reshape(len(numbers), -1)
        layers = (rows != self.padding).sum(1).max(initial=0)
        return np.ascontiguousarray(np.sort(rows)[:, :layers])

    def connections_received_by(self, receivers: Array) -> Array:
        """The connections whose SINR is wanted, of some consecutive, ascending receivers."""
        slot = self.slot
        wanted = (receivers[0] <= slot.receivers) & (slot.receivers <= receivers[-1])
        return np.flatnonzero(wanted if slot.listeners is None else wanted & slot.listeners)

    def instants_of_users(self, users: Array) -> Array:
        """When each of these users of the slot is on, over any connection: bool (user, instant)."""
        return np.asarray(self._on_by_user[users])

    def has_many_streams(self, tx_rank: int) -> bool:
        """Whether this is a downlink whose interference is cheaper by transmit covariances."""
        if self.slot.uplink or self.slot.interference != "all" or self.count < _MANY_STREAMS:
            return False
        dimensions = len(self.cells) * tx_rank
        fullest_instant = self.slot.sent.sum((1, 2)).max()
        return bool(fullest_instant >= max(_MANY_STREAMS, _STREAMS_PER_DIMENSION * dimensions))

    @cached_property
    def users(self) -> Array:
        """A stream table of each stream's user, and -1 for the padding."""
        return self.table_of(self.slot.users, -1)

    @cached_property
    def stations(self) -> Array:
        """A stream table of each stream's station, and -1 for the padding."""
        return self.table_of(self.slot.stations, -1)

    @cached_property
    def active_connections(self) -> Array:
        """The connections that are on at any instant."""
        return np.flatnonzero(self.on.any(0))

    @cached_property
    def cells(self) -> dict[int, Array]:
        """The active connections of each station that has any."""
        active = self.active_connections
        stations = self.slot.stations[active]
        return {station: active[stations == station] for station in np.unique(stations).tolist()}

    @property
    def is_multi_user(self) -> bool:
        """Whether a station ever precodes for several users together."""
        return self.slot.interference != "none" and any(
            self.on[:, cell].sum(1).max() > 1 for cell in self.cells.values()
        )

    @cached_property
    def interfering(self) -> Array:
        """`numbers`, with `padding` for the streams that `slot.interference` does not count."""
        if self.slot.interference == "all":
            return self.numbers
        counted = np.zeros_like(self.on)  # (instant, connection)
        if self.slot.interference == "first_user":
            for cell in self.cells.values():
                first_on = cell[self.on[:, cell].argmax(1)]  # (instant,)
                counted[np.arange(len(counted)), first_on] = True
        return np.where(counted[..., None], self.numbers, self.padding)

    @cached_property
    def interfering_columns(self) -> Array:
        """The numbers of each instant's interfering streams, side by side: (instant, column)."""
        return self.as_layers(self.interfering)

    @cached_property
    def column_of(self) -> Array:
        """A stream table of each one's column in `interfering_columns`, or one past the last."""
        width = self.interfering_columns.shape[1]
        columns = np.full(self.count + 1, width)
        columns[self.interfering_columns] = np.arange(width)
        columns[self.padding] = width
        return columns

    @cached_property
    def _on_by_user(self) -> Array:
        on = np.zeros((self.slot.users.max(initial=0) + 1, len(self.on)), bool)
        instants, connections = np.nonzero(self.on)
        on[self.slot.users[connections], instants] = True
        return on
