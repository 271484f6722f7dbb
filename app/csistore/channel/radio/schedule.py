"""Who transmits to whom, and against what noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.linalg import Array
from csistore.channel.network import Network, Shape, selection, serving_map
from csistore.errors import InvalidInputError

Interference: TypeAlias = Literal["all", "first_user"]

POWER_RANGE = 1e-100, 1e100  # keeps every square within double precision


@dataclass(frozen=True)
class Conditions:
    """Powers in watts, and the number of streams that each user is sent.

    Interference comes from `all` other scheduled users, or, as in the paper's experiments, only
    from the `first_user` that is scheduled in each other cell.
    """

    noise_power: float
    stream_power: float = 1.0
    streams: int = 1
    interference: Interference = "all"

    def __post_init__(self) -> None:
        low, high = POWER_RANGE
        for name in "noise_power", "stream_power":
            if not low <= (power := getattr(self, name)) <= high:
                raise InvalidInputError(
                    f"{name} must be positive, from {low} to {high} W, but is {power}."
                )
        if self.streams < 1:
            raise InvalidInputError(f"streams must be at least 1, but is {self.streams}.")
        if self.interference not in get_args(Interference):
            raise InvalidInputError("interference must be 'all' or 'first_user'.")

    @property
    def noise(self) -> float:
        """The noise power for streams of unit power."""
        return self.noise_power / self.stream_power

    def check_antennas(self, shape: Shape) -> None:
        self.check_streams(shape.rx, shape.tx, "antennas")

    def check_streams(self, rx: int, tx: int, limit: str) -> None:
        if self.streams > min(rx, tx):
            raise InvalidInputError(
                f"streams is {self.streams}, but the {limit} (rx {rx}, tx {tx}) "
                f"allow at most {min(rx, tx)}."
            )


@dataclass(frozen=True)
class Schedule:
    """The scheduled `users`, in the caller's order, and the serving station of every user."""

    users: Array
    serving: Array
    conditions: Conditions

    @classmethod
    def of(
        cls,
        network: Network,
        conditions: Conditions,
        users: ArrayLike | None = None,
        serving: ArrayLike | None = None,
    ) -> "Schedule":
        """By default every user is scheduled, at the network's own serving station."""
        shape = network.shape
        conditions.check_antennas(shape)
        chosen = selection(users, shape.users, "user")
        if (repeats := np.flatnonzero(np.bincount(chosen) > 1)).size:
            raise InvalidInputError(f"users lists user {repeats[0]} more than once.")
        stations = network.serving if serving is None else serving_map(serving, shape)
        return cls(chosen, stations, conditions)

    @cached_property
    def cells(self) -> dict[int, Array]:
        """The scheduled users of each station that has any."""
        stations = self.serving[self.users]
        return {
            station: self.users[stations == station] for station in np.unique(stations).tolist()
        }

    @cached_property
    def interferers(self) -> dict[int, Array]:
        """The users of each cell whose streams others hear."""
        count = 1 if self.conditions.interference == "first_user" else None
        return {station: users[:count] for station, users in self.cells.items()}

    def exposed(self, users: Array, station: int) -> Array:
        """Those of `users` with whom the station interferes."""
        if len(self.interferers[station]) > 1:
            return users
        return np.asarray(users[self.serving[users] != station])
