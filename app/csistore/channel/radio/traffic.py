"""The streams that a slot sends, numbered, so that work follows what is sent."""

from functools import cached_property

import numpy as np

from csistore.channel.linalg import Array
from csistore.channel.radio.slot import Slot


class Traffic:
    """Sent streams are numbered in the order of (instant, connection, stream).

    A *table* has a row for each, and a last row of zeros. Its number, `none`, stands wherever
    nothing is sent, so that ragged sets of streams can be padded and still be looked up.
    """

    def __init__(self, slot: Slot) -> None:
        self.slot, sent = slot, slot.sent
        self.none = int(np.count_nonzero(sent))
        self.numbers = np.full(sent.shape, self.none)  # (instant, connection, stream)
        self.numbers[sent] = np.arange(self.none)
        self.power = np.append(slot.power[sent], 0.0)
        self.on = slot.on  # (instant, connection)

    def table(self, width: int) -> Array:
        return np.zeros((self.none + 1, width), np.complex64)

    def blank_table(self, width: int) -> Array:
        """For whoever will write the row of every stream."""
        table = np.empty((self.none + 1, width), np.complex64)
        table[self.none] = 0
        return table

    def sent_over(self, connections: Array) -> Array:
        """The numbers of the streams that `slot.only(connections)` numbers 0, 1, 2 and so on."""
        numbers = self.numbers[:, connections]
        return np.asarray(numbers[numbers != self.none])

    def packed(self, numbers: Array) -> Array:
        """(instant, ...) -> (instant, seat): an instant's sent streams fill its first *seats*.

        There are as many seats as the fullest instant needs, and the empty ones hold `none`.
        """
        rows = numbers.reshape(len(numbers), -1)
        return np.ascontiguousarray(np.sort(rows)[:, : (rows != self.none).sum(1).max(initial=0)])

    def of_streams(self, by_connection: Array, nothing: float) -> Array:
        """A value of each connection as a table."""
        return np.append(by_connection[np.nonzero(self.numbers != self.none)[1]], nothing)

    @cached_property
    def users(self) -> Array:
        return self.of_streams(self.slot.users, -1)

    @cached_property
    def stations(self) -> Array:
        return self.of_streams(self.slot.stations, -1)

    @cached_property
    def cells(self) -> dict[int, Array]:
        """The connections of each station that are ever on."""
        used = np.flatnonzero(self.on.any(0))
        stations = self.slot.stations[used]
        return {station: used[stations == station] for station in np.unique(stations).tolist()}

    @property
    def shares_cells(self) -> bool:
        """Whether a station ever precodes for several users together."""
        return self.slot.interference != "none" and any(
            self.on[:, cell].sum(1).max() > 1 for cell in self.cells.values()
        )

    @cached_property
    def audible(self) -> Array:
        """`numbers`, without the streams that do not count as interference."""
        if self.slot.interference == "all":
            return self.numbers
        heard = np.zeros_like(self.on)
        if self.slot.interference == "first_user":
            for cell in self.cells.values():
                heard[np.arange(len(heard)), cell[self.on[:, cell].argmax(1)]] = True
        return np.where(heard[..., None], self.numbers, self.none)

    @cached_property
    def interfering(self) -> Array:
        """Each instant's audible streams, as (instant, column)."""
        return self.packed(self.audible)

    @cached_property
    def columns(self) -> Array:
        """Each stream's column in `interfering`; one past the last for those that have none."""
        width = self.interfering.shape[1]
        columns = np.full(self.none + 1, width)
        columns[self.interfering] = np.arange(width)
        columns[self.none] = width
        return columns
