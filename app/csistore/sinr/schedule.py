"""Who transmits to whom, and against what noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.linalg import Array
from csistore.channel.network import Network, Shape, selection, serving_map
from csistore.errors import InvalidInputError

Interference: TypeAlias = Literal["all", "first_user", "none"]

POWER_RANGE = 1e-100, 1e100  # keeps every square within double precision


@dataclass(frozen=True)
class Conditions:
    """Powers in watts, and the number of streams that each user is sent.

    Interference comes from `all` other scheduled users, or, as in the paper's experiments, only
    from the `first_user` that is scheduled in each other cell, or from `none`.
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
                    + f" For a level in dBm, use {name}_dbm." * (power < 0)
                )
        check_streams(self.streams, self.streams, self.streams, "conditions")
        if self.interference not in get_args(Interference):
            raise InvalidInputError("interference must be 'all', 'first_user' or 'none'.")

    @property
    def noise(self) -> float:
        """The noise power for streams of unit power."""
        return self.noise_power / self.stream_power

    def check_antennas(self, shape: Shape) -> None:
        """Refuse more streams than a network of this shape has antennas."""
        self.check_streams(shape.rx, shape.tx, "antennas")

    def check_streams(self, rx: int, tx: int, limit: str) -> None:
        """Refuse more streams than `rx` or `tx`, which the message calls `limit`."""
        check_streams(self.streams, rx, tx, limit)


def check_streams(streams: int, rx: int, tx: int, limit: str) -> None:
    """Refuse fewer than 1 stream, or more than `rx` or `tx`, which the message calls `limit`."""
    if streams < 1:
        raise InvalidInputError(f"streams must be at least 1, but is {streams}.")
    if streams > min(rx, tx):
        raise InvalidInputError(
            f"streams is {streams}, but the {limit} (rx {rx}, tx {tx}) allow at most {min(rx, tx)}."
        )


def scheduled(
    network: Network, users: ArrayLike | None, serving: ArrayLike | None
) -> tuple[Array, Array]:
    """The checked users, and every user's station. By default all, at the network's own."""
    chosen = selection(users, network.shape.users, "user")
    if (repeats := np.flatnonzero(np.bincount(chosen) > 1)).size:
        raise InvalidInputError(f"users lists user {repeats[0]} more than once.")
    return chosen, network.serving if serving is None else serving_map(serving, network.shape)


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
        conditions.check_antennas(network.shape)
        return cls(*scheduled(network, users, serving), conditions)

    @cached_property
    def cells(self) -> dict[int, Array]:
        """The scheduled users of each station that has any."""
        stations = self.serving[self.users]
        return {
            station: self.users[stations == station] for station in np.unique(stations).tolist()
        }

    @cached_property
    def interferers(self) -> dict[int, Array]:
        """The users of each cell whose streams interfere with others."""
        count = {"all": None, "first_user": 1, "none": 0}[self.conditions.interference]
        return {station: users[:count] for station, users in self.cells.items()}

    def exposed(self, users: Array, station: int) -> Array:
        """Those of `users` with whom the station interferes."""
        if len(self.interferers[station]) > 1:
            return users
        return np.asarray(users[self.serving[users] != station])
