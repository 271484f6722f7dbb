"""Who receives when, and over which links they are interfered with. No channel is read here.

A *receiver row* is one receiver at one instant: a user in the downlink, a station in the uplink.

A receiver's own *group* of streams is no interference to it. In the downlink that is its user's
streams. It is the whole cell's in the uplink, where the station separates its users itself, and
wherever `slot.interference` says that the users of a cell do not disturb each other.
"""

from typing import NamedTuple

import numpy as np

from csistore.channel.linalg import Array
from csistore.sinr.kernel.records import ActiveLink
from csistore.sinr.slot import any_stream
from csistore.sinr.streams import StreamIndex


class Equalisers(NamedTuple):
    """The LMMSE problems, in the order of their rows. Each field is (equaliser,).

    A row has one, except that in the uplink a station may decode each of its users alone.
    """

    rows: Array
    instants: Array
    connections: Array  # the one that it decodes, or the first of the cell that it decodes jointly


class ReceiverRows:
    """The rows of some consecutive receivers, ordered by receiver and then by instant.

    A receiver has a row at each instant at which its SINR is wanted.

    Attributes:
        receivers, instants, groups: (row,): the receiver, the instant, and its own group.
        equalisers: What is to be solved in these rows.
        group_of_connection: (connection,): the group that its streams belong to.
        by_transmitter: The connections that ever interfere, ordered by their transmitter.
    """

    def __init__(self, streams: StreamIndex, receivers: Array) -> None:
        self.streams, slot = streams, streams.slot
        by_user = slot.interference == "all" and not slot.uplink
        self.group_of_connection = slot.users if by_user else slot.stations
        self._interfering = any_stream(streams.interfering != streams.padding)
        senders = np.flatnonzero(self._interfering.any(0))
        self.by_transmitter = senders[np.argsort(slot.transmitters[senders], kind="stable")]

        self._wanted = streams.connections_received_by(receivers)
        instants, positions = np.nonzero(streams.on[:, self._wanted])
        connections = self._wanted[positions]
        keys = slot.receivers[connections] * len(slot.instants) + instants
        order = np.argsort(keys, kind="stable")
        instants, connections = instants[order], connections[order]
        starts_row = np.diff(keys[order], prepend=-1) > 0

        self.receivers = slot.receivers[connections[starts_row]]
        self.instants = instants[starts_row]
        self.groups = self.group_of_connection[connections[starts_row]]
        self.equalisers = Equalisers(starts_row.cumsum() - 1, instants, connections)
        if slot.decodes_cells_jointly:
            self.equalisers = Equalisers(*(field[starts_row] for field in self.equalisers))

    def __len__(self) -> int:
        return len(self.receivers)

    def interfering_links(self) -> tuple[Array, Array]:
        """The receiver and the transmitter of each link that carries any interference.

        Both are (link,), ordered by receiver and then by transmitter.
        """
        streams, slot, wanted = self.streams, self.streams.slot, self._wanted
        receiving = streams.on[:, wanted].astype(np.float32)  # (instant, wanted connection)
        interfering = self._interfering.astype(np.float32)
        stations, cell_of = np.unique(slot.stations, return_inverse=True)
        in_cell = (cell_of[:, None] == np.arange(len(stations))).astype(np.float32)
        if slot.uplink:  # a station is disturbed by other cells' users who send while it receives
            at_once = (receiving @ in_cell[wanted]).T @ interfering  # (cell, connection)
            cells, connections = np.nonzero(at_once * (1 - in_cell.T))
            receivers, transmitters = stations[cells], slot.users[connections]
        else:  # a user by the stations that send meanwhile; by its own only if that serves others
            served = interfering @ in_cell  # (instant, cell): how many connections
            at_once = receiving.T @ served  # (wanted connection, cell)
            own_cell = np.arange(len(wanted)), cell_of[wanted]
            at_once[own_cell] = 0
            if slot.interference == "all":
                at_once[own_cell] = (receiving * (served[:, cell_of[wanted]] > 1)).any(0)
            positions, cells = np.nonzero(at_once)
            receivers, transmitters = slot.users[wanted[positions]], stations[cells]
        # A user may have several connections, and so may name a link twice.
        base = transmitters.max(initial=0) + 1
        return np.divmod(np.unique(receivers * base + transmitters), base)

    def active_links(self, receivers: Array, transmitters: Array) -> ActiveLink[Array]:
        """The rows and the sending connections of these links (link,), numbered from 0."""
        sorted_transmitters = self.streams.slot.transmitters[self.by_transmitter]
        return ActiveLink(
            link=np.arange(len(receivers)),
            first_row=self.receivers.searchsorted(receivers),
            stop_row=self.receivers.searchsorted(receivers, side="right"),
            first_connection=sorted_transmitters.searchsorted(transmitters),
            stop_connection=sorted_transmitters.searchsorted(transmitters, side="right"),
        )
