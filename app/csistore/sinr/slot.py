"""A slot: who is sent what, through which precoder, in which direction and against what noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Literal, NamedTuple, TypeAlias, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.instants import Grid, Instants
from csistore.channel.linalg import Array
from csistore.channel.network import Network
from csistore.sinr import checks
from csistore.sinr.schedule import Interference, Schedule, scheduled

Precoder: TypeAlias = Literal["svd", "rzf", "rzf_antennas", "conjugate", "codebook"]
Direction: TypeAlias = Literal["downlink", "uplink"]

T = TypeVar("T")


class Ends(NamedTuple, Generic[T]):
    """Anything that the two ends of a link each have, such as a rank or a basis."""

    transmitter: T
    receiver: T


def any_stream(flags: Array) -> Array:
    """`flags.any(2)` for bool (instant, connection, stream). NumPy's is slow on a short axis."""
    if (streams := flags.shape[2]) in (1, 2, 4, 8):  # read each row of flags as one integer
        return np.asarray(np.ascontiguousarray(flags).view(f"u{streams}")[:, :, 0] != 0)
    found = np.zeros(flags.shape[:2], bool)
    for stream in range(streams):
        found |= flags[:, :, stream]
    return found


@dataclass(frozen=True)
class Slot:
    """What is sent over some *connections*, each a user and the station that serves it.

    An *instant* is one time at one frequency, such as a resource block of an NR slot.

    A query has one connection for each of its users. A user may have several, as long as no two
    are on at one instant. `Slot.of` checks what it is given; the constructor does not.
    """

    instants: Instants
    users: Array  # (connection,)
    stations: Array  # (connection,)
    power: Array  # (instant, connection, stream) in watts; 0 is not sent
    noise: Array  # (connection,) in watts, at its receiver
    precoder: Precoder = "svd"
    regularization: float | None = None  # the alpha of RZF, if not the default
    codebook: Array | None = None  # complex64 (entry, transmit antenna, stream)
    codebook_index: Array | None = None  # (instant, connection)
    csi: Instants | None = None  # where each instant's precoders were measured, if elsewhere
    direction: Direction = "downlink"
    interference: Interference = "all"
    listeners: Array | None = None  # (connection,): whose SINR is wanted, if not everyone's

    @classmethod
    def of(
        cls,
        network: Network,
        grid: Grid,
        *,
        noise_power: ArrayLike,
        stream_power: ArrayLike = 1.0,
        streams: int | None = None,
        users: ArrayLike | None = None,
        serving: ArrayLike | None = None,
        precoder: Precoder = "svd",
        regularization: float | None = None,
        codebook: ArrayLike | None = None,
        codebook_index: ArrayLike | None = None,
        csi_times: ArrayLike | None = None,
        csi_frequencies: ArrayLike | None = None,
        direction: Direction = "downlink",
        interference: Interference = "all",
    ) -> "Slot":
        """From the fields of an SINR query.

        `stream_power` is a number or (time, frequency, user, stream), and `codebook_index` is
        (time, frequency, user); an axis of length 1 is repeated. `noise_power` is a number or one
        for each receiver: `users`, or in the uplink all stations. `codebook` is (entry, transmit
        antenna, stream).
        """
        shape, uplink = network.shape, direction == "uplink"
        checks.choice("precoder", precoder, get_args(Precoder))
        checks.choice("direction", direction, get_args(Direction))
        checks.choice("interference", interference, get_args(Interference))
        checks.precoding(precoder, uplink, regularization, codebook, codebook_index)
        chosen, station_of = scheduled(network, users, serving)
        stations, axes = station_of[chosen], (*grid.shape, len(chosen))
        streams = checks.stream_count(shape, streams, stream_power, codebook)
        book = index = None
        if codebook is not None:
            book = checks.codebook(codebook, shape.rx if uplink else shape.tx, streams)
            index = checks.codebook_index(codebook_index, axes, len(book))
        if uplink:
            noise = checks.noise(noise_power, shape.stations, "stations")[stations]
        else:
            noise = checks.noise(noise_power, len(chosen), "users")
        csi = checks.csi(grid, csi_times, csi_frequencies)
        return cls(
            instants=network.sampling.locate(grid),
            users=chosen,
            stations=stations,
            power=checks.power(stream_power, (*axes, streams)),
            noise=noise,
            precoder=precoder,
            regularization=regularization,
            codebook=book,
            codebook_index=index,
            csi=csi and network.sampling.locate(csi, "csi_"),
            direction=direction,
            interference=interference,
        )

    @classmethod
    def steady(cls, schedule: Schedule, instants: Instants) -> "Slot":
        """Every scheduled user is sent the same at every instant."""
        users, conditions = schedule.users, schedule.conditions
        shape = len(instants), len(users), conditions.streams
        return cls(
            instants,
            users,
            schedule.serving[users],
            power=np.broadcast_to(float(conditions.stream_power), shape),
            noise=np.full(len(users), float(conditions.noise_power)),
            interference=conditions.interference,
        )

    @property
    def uplink(self) -> bool:
        """Whether the users transmit, and the stations receive."""
        return self.direction == "uplink"

    def ends(self, user: T, station: T) -> Ends[T]:
        """Something of the users and its like of the stations, by who transmits in this slot."""
        return Ends(user, station) if self.uplink else Ends(station, user)

    def users_and_stations(self, transmitter: T, receiver: T) -> tuple[T, T]:
        """The reverse of `ends`."""
        return (transmitter, receiver) if self.uplink else (receiver, transmitter)

    @property
    def transmitters(self) -> Array:
        """(connection,): its station, or in the uplink its user."""
        return self.ends(self.users, self.stations).transmitter

    @property
    def receivers(self) -> Array:
        """(connection,): its user, or in the uplink its station."""
        return self.ends(self.users, self.stations).receiver

    @property
    def decodes_cells_jointly(self) -> bool:
        """Whether one equaliser at each station separates all the streams of its cell."""
        return self.uplink and self.interference == "all"

    @cached_property
    def sent(self) -> Array:
        """Whether each stream has any power: (instant, connection, stream)."""
        return np.asarray(self.power > 0)

    @cached_property
    def on(self) -> Array:
        """Whether any stream is sent: (instant, connection)."""
        return any_stream(self.sent)

    @property
    def counted(self) -> Array:
        """The sent streams whose SINR is wanted, as (instant, connection, stream)."""
        return self.sent if self.listeners is None else self.sent & self.listeners[:, None]

    @property
    def measured(self) -> Instants:
        """The instants of the CSI: those whose channels the precoders are made from."""
        return self.csi or self.instants

    def during(self, run: Array) -> "Slot":
        """The slot at some consecutive instants, whose positions are `run`."""
        span, index = slice(run[0], run[-1] + 1), self.codebook_index
        return replace(
            self,
            instants=self.instants.take(run),
            power=self.power[span],
            codebook_index=None if index is None else index[span],
            csi=self.csi and self.csi.take(run),
        )

    def only(self, connections: Array) -> "Slot":
        """The slot with only these connections, in this order."""
        index, listeners = self.codebook_index, self.listeners
        return replace(
            self,
            users=self.users[connections],
            stations=self.stations[connections],
            power=self.power[:, connections],
            noise=self.noise[connections],
            codebook_index=None if index is None else index[:, connections],
            listeners=None if listeners is None else listeners[connections],
        )
