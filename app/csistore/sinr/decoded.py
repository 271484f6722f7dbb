"""A network decoded in memory, so that the kernel goes through all of its links in one call.

This is what the service's cache holds.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Bases, Network
from csistore.channel.runner import Runner
from csistore.sinr.link_table import LinkTable, Records

_LINK_BYTES = 560  # the sizes, offsets and records of a link that is not silent
_STATION_BYTES = 8192  # what Python keeps about a block


class Decoded(Network):
    """All links of `network`, read once by the runner's threads. Their paths may be reordered.

    Attributes:
        tables: For each station, its blocks of links.
        records: The links of all those blocks, as the kernel reads them.
        record_rows: (user, station): each link's row in `records`, or -1 if it is silent.
    """

    def __init__(self, network: Network, runner: Runner) -> None:
        self.shape, self.serving, self.sampling = network.shape, network.serving, network.sampling
        self._bases, self._ranks, stations = network.bases, network.ranks, network.shape.stations
        tasks = (partial(_tables_of_station, network, station) for station in range(stations))
        self.tables = list(runner.run(tasks, stations))
        self.records = Records([table for tables in self.tables for table in tables])
        self.record_rows = np.full(self.shape[:2], -1)
        for table, first in zip(self.records.tables, self.records.first_rows, strict=False):
            block = table.block
            self.record_rows[block.users, block.station] = first + np.arange(len(block))
        blocks = [table.block for table in self.records.tables]
        link_bytes = sum(flat.nbytes for block in blocks for flat in block.arrays.values())
        self.resident_bytes = self.most_bytes(network, link_bytes, len(self.records.table))

    @staticmethod
    def most_bytes(network: Network, link_bytes: int, links: int | None = None) -> int:
        """The memory that the network will take when decoded.

        Its links' own arrays take `link_bytes`. By default it is taken that all `links` are there,
        and none is silent.
        """
        users, stations = network.shape[:2]
        links = users * stations if links is None else links
        bases = network.bases.rx.nbytes + network.bases.tx.nbytes if network.bases else 0
        indexes = _LINK_BYTES * links + (8 * users + _STATION_BYTES) * stations
        return link_bytes + bases + indexes

    @property
    def bases(self) -> Bases | None:
        return self._bases

    @property
    def ranks(self) -> tuple[int, int]:
        return self._ranks

    def link(self, user: int, station: int) -> Link:
        row = int(self.record_rows[user, station])
        return Link.silent(0, 0) if row < 0 else self.records.link(row)

    def blocks(self, station: int, users: Array | None = None) -> Iterator[LinkBlock]:
        for table in self.tables[station]:
            if len(block := table.block if users is None else table.block.of_users(users)):
                yield block


def _tables_of_station(network: Network, station: int) -> list[LinkTable]:
    return [LinkTable(block, network) for block in network.blocks(station)]
