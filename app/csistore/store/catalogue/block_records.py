"""The catalogue's rows for the blocks of a source, and what they sum up to for each link."""

import builtins
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from csistore.channel.linalg import Array
from csistore.store.catalogue.records import LINK_MAXIMA, Dataset

MOST_USERS = 1 << 15  # in a block, which bounds its row and so the cost of replacing a link


class BlockRow(NamedTuple):
    """The links from one station to consecutive users, as an upload or a merge wrote them.

    A file never changes. So a link that is uploaded again is only marked as `replaced` here, and
    the flags and the `LINK_MAXIMA` are those of the other links. A merged block marks in the same
    way the users between its own.
    """

    station: int
    user: int  # the first
    users: int  # how many
    first: int  # the number of the first snapshot
    snapshots: int  # from `first` on; 0 unless the data set is a time series
    upload: str
    file: str | None = None  # below the data set's folder; silent links need none
    bytes: int = 0
    crc: int = 0
    decoded_bytes: int = 0  # of all links in the file
    largest_link: int = 0  # in bytes, when decoded
    has_delays: bool = True  # silent links need none, and so count as having them
    has_dopplers: bool = True
    max_doppler: float = 0.0  # in hertz, of either sign; 0 if none is known
    delay_deviation: float = 0.0  # this and the next are the worst `Averaging`
    doppler_deviation: float = 0.0
    energy: float = 0.0  # of all links in the file
    replaced: builtins.bytes | None = None  # a bit for each user; None for all 0
    silent: builtins.bytes | None = None  # likewise
    norms: builtins.bytes | None = None  # float32 for each link in the file, if there are several

    @property
    def span(self) -> range:
        """The snapshots. Outside a time series there is one."""
        return range(self.first, self.first + max(self.snapshots, 1))

    @property
    def user_slice(self) -> slice:
        """Where the block lies along an axis of all users."""
        return slice(self.user, self.user + self.users)

    @property
    def is_current(self) -> Array:
        """(user of the block,): whether no later upload has replaced the link."""
        return ~_unpacked(self.replaced, self.users)

    @property
    def is_in_file(self) -> Array:
        """(user of the block,): whether the link was not silent when it was uploaded."""
        return ~_unpacked(self.silent, self.users) & (self.energy > 0)

    @property
    def stored_users(self) -> Array:
        """The users whose links are to be read from the file, ascending."""
        return self.user + np.flatnonzero(self.is_current & self.is_in_file)

    def stores(self, user: int) -> bool:
        """Whether this user is among `stored_users`."""
        byte, bit = divmod(user - self.user, 8)
        return (
            self.user <= user < self.user + self.users
            and self.energy > 0
            and not any(bits and bits[byte] >> bit & 1 for bits in (self.replaced, self.silent))
        )


def packed(flags: Array) -> bytes | None:
    """A flag for each user of a block, as a row holds them."""
    return np.packbits(flags, bitorder="little").tobytes() if flags.any() else None


def _unpacked(bits: bytes | None, count: int) -> Array:
    if bits is None:
        return np.zeros(count, bool)
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=count, bitorder="little").view(bool)


class LinkTotals:
    """What the blocks of a data set add up to, link by link."""

    def __init__(self, dataset: Dataset, blocks: Sequence[BlockRow]) -> None:
        self.dataset, self.blocks = dataset, blocks
        self.bytes = sum(block.bytes for block in blocks)
        self.has_delays = all(block.has_delays for block in blocks)
        self.has_dopplers = all(block.has_dopplers for block in blocks)

    @cached_property
    def is_missing(self) -> Array:
        """(user, station): whether the link was never uploaded, or not for every snapshot."""
        held = np.zeros(self.dataset.shape[1::-1], np.int32)  # (station, user)
        for alike in self._alike:
            block, snapshots = alike[0], sum(max(each.snapshots, 1) for each in alike)
            held[block.station, block.user_slice] += snapshots * block.is_current
        return (held < self.dataset.snapshots).T

    @cached_property
    def energies(self) -> Array:
        """The squared norm of every link over all its samples, as float64 (user, station)."""
        energies = np.zeros(self.dataset.shape[:2])
        for alike in self._alike:
            block, is_in_file = alike[0], alike[0].is_in_file
            own = np.zeros(block.users)
            if block.norms is None:
                own[is_in_file] = sum(each.energy for each in alike)
            else:
                norms = np.frombuffer(b"".join(each.norms or b"" for each in alike), "<f4")
                own[is_in_file] = np.square(norms.reshape(len(alike), -1), dtype=float).sum(0)
            energies[block.user_slice, block.station] += own * block.is_current
        return energies

    @property
    def serving(self) -> list[int]:
        """The serving map as given, or else each user's strongest station."""
        return self.dataset.serving or list(self.energies.argmax(1).tolist())

    @cached_property
    def _alike(self) -> list[list[BlockRow]]:
        """Blocks that differ only in their snapshots, of which a long series has thousands."""
        groups: dict[tuple[Any, ...], list[BlockRow]] = {}
        for x in self.blocks:
            key = x.station, x.user, x.users, x.replaced, x.silent, x.energy > 0
            groups.setdefault(key, []).append(x)
        return list(groups.values())


def maxima_of(records: Sequence[Dataset | BlockRow]) -> dict[str, Any]:
    """The largest of each of the `LINK_MAXIMA` among these records, by name."""
    return {name: max((getattr(x, name) for x in records), default=0.0) for name in LINK_MAXIMA}
