"""A time series as a network for each of its segments."""

from collections.abc import Callable, Iterator

from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Bases, Network


class Segmented(Network):
    """Like `whole`, but with the segments that `parts` gives by number."""

    def __init__(self, whole: Network, parts: Callable[[int], Network]) -> None:
        self.shape, self.serving, self.sampling = whole.shape, whole.serving, whole.sampling
        self._whole, self._parts = whole, parts

    def segment(self, number: int) -> Network:
        return self._parts(number)

    def link(self, user: int, station: int) -> Link:
        return self.segment(0).link(user, station)

    def blocks(self, station: int, users: Array | None = None) -> Iterator[LinkBlock]:
        return self.segment(0).blocks(station, users)

    @property
    def bases(self) -> Bases | None:
        return self._whole.bases

    @property
    def ranks(self) -> tuple[int, int]:
        return self._whole.ranks

    @property
    def energies(self) -> Array:
        return self._whole.energies
