"""Compressed links on their way out, and the places they can go."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from csistore.channel import Bases, Link, MemoryNetwork, Network, Runner
from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.tucker.quantisation.integers import Quantised

Receipt = TypeVar("Receipt")
Result = TypeVar("Result", bound=Network)


@dataclass(frozen=True)
class Encoded:
    """A compressed link and its relative error.

    `objective` is that of a fit of its own, and `codes` are its tensors if they are quantised.
    If it has `waves`, those are what is stored, and `link` is what they are loaded as.
    """

    link: Link
    error: float
    objective: Sequence[float] = ()
    codes: dict[str, Quantised] | None = None
    waves: PlaneWaves | None = None


@dataclass(frozen=True)
class EncodedBlock:
    """Compressed links of one station.

    Attributes:
        block: The links as a reader decodes them. Those that were dropped are left out.
        errors: (link,), the relative error of each link that was given.
    """

    block: LinkBlock
    errors: Array


class Encoder(Protocol):
    @property
    def bases(self) -> Bases | None: ...

    @property
    def basis_codes(self) -> Bases | None:
        """What to store in place of `bases`, if they are quantised."""

    def for_station(self, station: int) -> "Encoder":
        """An encoder for that station's links alone, which is less to send to another process."""

    def encode(self, link: Link, user: int, station: int) -> Encoded: ...


class Destination(ABC, Generic[Receipt, Result]):
    """Takes a compression one *column* at a time, possibly in several processes.

    A column is a station's links in one segment. Columns run through the stations, then segments.
    """

    @abstractmethod
    def clear(self) -> None:
        """Forget whatever was written before."""

    @abstractmethod
    def write_column(self, column: int, links: Iterable[Encoded]) -> Receipt:
        """Take the column's links in the order of their users."""

    @abstractmethod
    def finish(
        self, source: Network, encoder: Encoder, columns: Sequence[Receipt], runner: Runner
    ) -> Result:
        """The compression as a later reader will find it."""


class InMemory(Destination[list[Link], Network]):
    def clear(self) -> None:
        """Nothing is kept here: the links travel back as receipts."""

    def write_column(self, column: int, links: Iterable[Encoded]) -> list[Link]:
        return [encoded.link for encoded in links]

    def finish(
        self, source: Network, encoder: Encoder, columns: Sequence[list[Link]], runner: Runner
    ) -> Network:
        stations = source.shape.stations
        first, *later = (
            {
                (user, station): link
                for station, column in enumerate(columns[start : start + stations])
                for user, link in enumerate(column)
            }
            for start in range(0, len(columns), stations)
        )
        bases, sampling = encoder.bases, source.sampling
        return MemoryNetwork(source.shape, first, source.serving, bases, sampling, later)
