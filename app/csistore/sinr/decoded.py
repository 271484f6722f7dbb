"""A network decoded in memory, so that the kernel goes through all of its links in one call."""

from functools import partial

import numpy as np

from csistore.channel.link import Link
from csistore.channel.network import Bases, Network
from csistore.channel.runner import Runner
from csistore.sinr.link_table import LinkTable, checked

_LINK_BYTES = 2048  # what Python and the table keep about a link


class Decoded(Network):
    """All links of `network`, read once by the runner's threads. Their paths may be reordered.

    Attributes:
        table: The links that are not silent, as the kernel reads them.
        table_rows: (user, station): each link's row in `table`, or -1 if it is silent.
    """

    def __init__(self, network: Network, runner: Runner) -> None:
        self.shape, self.serving, self.sampling = network.shape, network.serving, network.sampling
        self._bases, self._ranks, stations = network.bases, network.ranks, network.shape.stations
        tasks = (partial(_links_of_station, network, station) for station in range(stations))
        self.table = LinkTable.joined(list(runner.run(tasks, stations)))
        self.table_rows = np.full(self.shape[:2], -1)
        for row, pair in enumerate(self.table.links):
            self.table_rows[pair] = row
        links = sum(link.nbytes for link in self.table.links.values())
        self.resident_bytes = self.most_bytes(network, links)

    @staticmethod
    def most_bytes(network: Network, link_bytes: int) -> int:
        """The memory that the network will take when decoded, if its links alone take so much."""
        bases = network.bases.rx.nbytes + network.bases.tx.nbytes if network.bases else 0
        return link_bytes + bases + _LINK_BYTES * network.shape.users * network.shape.stations

    @property
    def bases(self) -> Bases | None:
        return self._bases

    @property
    def ranks(self) -> tuple[int, int]:
        return self._ranks

    def link(self, user: int, station: int) -> Link:
        return self.table.links.get((user, station)) or Link.silent(0, 0)


def _links_of_station(network: Network, station: int) -> LinkTable:
    links = network.column(np.arange(network.shape.users), station)
    return LinkTable({(user, station): checked(link, network) for user, link in links})
