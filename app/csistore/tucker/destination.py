"""Compressed links on their way out, and the places they can go."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Protocol, TypeVar, runtime_checkable

import numpy as np

from csistore.channel import Bases, Link, Network, Runner
from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.tucker.packing.layout import Antennas, PackedLinks
from csistore.tucker.packing.unpack import unpack
from csistore.tucker.quantisation.integers import Quantised

Receipt = TypeVar("Receipt")
Result = TypeVar("Result", bound=Network)


@dataclass(frozen=True)
class Encoded:
    """One compressed link.

    Attributes:
        link: The link as a reader decodes it.
        error: |X - X~| / |X|.
        objective: At each sweep, if the link had a fit of its own.
        codes: Its tensors by name in stored order, if they are quantised.
        waves: The plane waves that are stored in place of a core.
    """

    link: Link
    error: float
    objective: Sequence[float] = ()
    codes: dict[str, Quantised] | None = None
    waves: PlaneWaves | None = None


@dataclass(frozen=True, eq=False)
class EncodedBlock:
    """Compressed links of one station.

    Attributes:
        users: (link,), ascending: those of all the source links, also of any that were dropped.
        errors: (link,), their relative errors.
        packed: The links that were kept, as they are stored.
        bases: Those that the links share, if any.
    """

    station: int
    users: Array
    errors: Array
    packed: PackedLinks
    antennas: Antennas
    bases: Bases | None

    @classmethod
    def of(
        cls, source: LinkBlock, errors: Array, packed: PackedLinks, bases: Bases | None
    ) -> "EncodedBlock":
        """What a block of source links was compressed to."""
        antennas = Antennas(*(int(x.max(initial=0)) for x in (source.sizes.rx, source.sizes.tx)))
        return cls(source.station, source.users, errors, packed, antennas, bases)

    @cached_property
    def block(self) -> LinkBlock:
        """The links that were kept, exactly as a reader decodes them."""
        return unpack(self.station, self.packed, self.antennas, self.bases)


class Encoder(Protocol):
    """Compresses source links, one at a time."""

    @property
    def bases(self) -> Bases | None:
        """Those that all links are stored on."""

    @property
    def basis_codes(self) -> Bases | None:
        """What to store in place of `bases`, if they are quantised."""

    def for_station(self, station: int) -> "Encoder":
        """An encoder for that station's links alone, which is less to send to another process."""

    def encode(self, link: Link, user: int, station: int) -> Encoded:
        """One source link, compressed."""


@runtime_checkable
class BlockEncoder(Encoder, Protocol):
    """An encoder that also takes many links at once."""

    @property
    def has_batches(self) -> bool:
        """Whether `encode_block` is faster on small links than `encode` is."""

    def for_station(self, station: int, users: Array | None = None) -> "BlockEncoder":
        """With ascending `users`, the encoder is only for the station's links to those."""

    def encode_block(self, block: LinkBlock) -> EncodedBlock:
        """A block of source links, compressed."""


class Destination(ABC, Generic[Receipt, Result]):
    """Takes a compression one *column* at a time, possibly in several processes.

    A column is a station's links in one segment. Columns run through the stations, then segments.
    """

    @abstractmethod
    def clear(self) -> None:
        """Forget whatever was written before."""

    @abstractmethod
    def write_column(self, column: int, blocks: Iterable[EncodedBlock]) -> Receipt:
        """Take the column's links in the order of their users. Those not given are silent."""

    @abstractmethod
    def finish(
        self, source: Network, encoder: Encoder, columns: Sequence[Receipt], runner: Runner
    ) -> Result:
        """The compression as a later reader will find it, given every column's receipt."""


class InMemory(Destination[list[LinkBlock], Network]):
    """Keeps the compression decoded, in the caller's memory."""

    def clear(self) -> None:
        """Nothing is kept here: the links travel back as receipts."""

    def write_column(self, column: int, blocks: Iterable[EncodedBlock]) -> list[LinkBlock]:
        return [encoded.block for encoded in blocks if len(encoded.packed.users)]

    def finish(
        self, source: Network, encoder: Encoder, columns: Sequence[list[LinkBlock]], runner: Runner
    ) -> Network:
        return _Columns(source, encoder.bases, columns)


class _Columns(Network):
    """A compression of `source` in memory, as the blocks of each column."""

    def __init__(
        self, source: Network, bases: Bases | None, columns: Sequence[list[LinkBlock]]
    ) -> None:
        self.shape, self.serving, self.sampling = source.shape, source.serving, source.sampling
        self._bases, self._columns, self._first_column = bases, columns, 0
        self._last_users = [np.array([x.users[-1] for x in column]) for column in columns]

    @property
    def bases(self) -> Bases | None:
        return self._bases

    def segment(self, number: int) -> Network:
        part = copy.copy(self)
        part._first_column = number * self.shape.stations
        return part

    def link(self, user: int, station: int) -> Link:
        column = self._first_column + station
        blocks, position = self._columns[column], self._last_users[column].searchsorted(user)
        link = blocks[position].link_of(user) if position < len(blocks) else None
        return link or Link.silent(0, 0)

    def blocks(self, station: int, users: Array | None = None) -> Iterator[LinkBlock]:
        blocks = self._columns[self._first_column + station]
        return filter(len, (x if users is None else x.of_users(users) for x in blocks))
