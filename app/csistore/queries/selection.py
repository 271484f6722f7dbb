"""The links that a query asks for."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from csistore.channel import Shape
from csistore.channel.linalg import Array
from csistore.channel.network import selection


class Selection(NamedTuple):
    """The links from each of `stations` to each of `users`. Either may repeat, or be empty."""

    users: Array
    stations: Array

    @classmethod
    def of(cls, shape: Shape, users: ArrayLike | None, stations: ArrayLike | None) -> "Selection":
        """From a query's fields, which are checked against the network. The default is all."""
        return cls(
            selection(users, shape.users, "user"), selection(stations, shape.stations, "station")
        )

    @property
    def counts(self) -> tuple[int, int]:
        """How many users and stations to weigh. None counts as one, since other axes take room."""
        return max(len(self.users), 1), max(len(self.stations), 1)

    @property
    def links(self) -> int:
        """How many links to weigh."""
        users, stations = self.counts
        return users * stations
