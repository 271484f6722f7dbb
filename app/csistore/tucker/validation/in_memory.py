"""Trials on a network that is small enough for each worker to hold.

A large network is streamed: its links are shared out among the workers, and read again in each
pass. For a small one it is much cheaper to share out the cases. Each worker then reads the links
once, and runs its cases on them from memory.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from csistore.channel import Bases, Link, Network, Runner
from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.sinr import Slot
from csistore.sinr.decoded import Decoded

T = TypeVar("T")

NETWORK_BLOCKS = 2  # a network in memory may take this many times `runner.block_bytes`

_WORKING_BYTES = 32 << 20  # the largest block of work on a network in memory
_PATH_BYTES = 24  # its number, its delay and its Doppler


def decoded_bytes(source: Network, links: Array | None = None) -> int:
    """About the most memory that one segment of the source, or of a compression of it, takes.

    Args:
        links: bool (user, station): those that are meant, if not all.
    """
    _, _, rx, tx, paths = source.shape
    has_energy = source.energies > 0
    count = int(np.count_nonzero(has_energy if links is None else has_energy & links))
    dense = (8 * rx * tx + _PATH_BYTES) * paths * len(source.sampling.span(0))
    return Decoded.most_bytes(source, count * dense, count)


def fits_in_memory(source: Network, runner: Runner, links: Array | None = None) -> bool:
    """Whether a worker has room for the source, or for some `links` of it, all at once."""
    room = NETWORK_BLOCKS * runner.block_bytes
    return source.sampling.segments == 1 and decoded_bytes(source, links) <= room


def even_shares(slots_of_items: Sequence[Sequence[Slot]], runner: Runner) -> list[list[int]]:
    """The numbers of some items, each a few slots, in a share of about equal work for each worker.

    A slot's work is taken to be a unit for each stream that is sent, and as many for each stream
    that is received as there are cells.
    """

    def work(slot: Slot) -> int:
        return int(slot.sent.sum() + slot.counted.sum() * len(np.unique(slot.stations)))

    amounts = np.array([sum(map(work, slots)) for slots in slots_of_items])
    shares, totals = [list[int]() for _ in range(runner.workers)], np.zeros(runner.workers)
    for number in np.argsort(-amounts, kind="stable").tolist():
        shares[totals.argmin()].append(number)
        totals[totals.argmin()] += amounts[number]
    return [sorted(share) for share in shares if share]


def run_in_memory(
    network: Network, tasks: Sequence[Callable[[Network, Runner], T]], runner: Runner
) -> Iterator[T]:
    """The result of each task, which is given the decoded network and a runner of one thread."""
    block_bytes = min(runner.block_bytes // 2, _WORKING_BYTES)
    return runner.run((partial(_on_decoded, x, network, block_bytes) for x in tasks), len(tasks))


def _on_decoded(task: Callable[[Network, Runner], T], network: Network, block_bytes: int) -> T:
    runner = Runner(block_bytes=block_bytes)
    return task(Decoded(network.segment(0), runner), runner)


class GatheredLinks(Network):
    """Links that are dear to get, got once by the runner's workers, to be sent along with tasks.

    Args:
        network: Of one segment.
        links: bool (user, station): those to get. The others are silent here.
    """

    def __init__(self, network: Network, links: Array, runner: Runner) -> None:
        self.shape, self.serving, self.sampling = network.shape, network.serving, network.sampling
        self._bases, self._ranks = network.bases, network.ranks
        parts = -(-2 * runner.workers // self.shape.stations)  # of each station's links
        work = [
            (station, users)
            for station, column in enumerate(links.T)
            for users in np.array_split(np.flatnonzero(column), parts)
            if len(users)
        ]
        tasks = (partial(_read, network.segment(0).for_station(k), k, users) for k, users in work)
        self._blocks = [list[LinkBlock]() for _ in range(self.shape.stations)]
        for (station, _), blocks in zip(work, runner.run(tasks, len(work)), strict=True):
            self._blocks[station] += blocks

    @property
    def bases(self) -> Bases | None:
        return self._bases

    @property
    def ranks(self) -> tuple[int, int]:
        return self._ranks

    def link(self, user: int, station: int) -> Link:
        links = (block.link_of(user) for block in self._blocks[station])
        return next(filter(None, links), None) or Link.silent(*self._ranks)

    def blocks(self, station: int, users: Array | None = None) -> Iterator[LinkBlock]:
        blocks = self._blocks[station]
        return filter(len, (block if users is None else block.of_users(users) for block in blocks))


def _read(network: Network, station: int, users: Array) -> list[LinkBlock]:
    return list(network.blocks(station, users))
