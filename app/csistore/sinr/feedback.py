"""CSI reports: the rank, the Type I precoder and the rate that each user would report in NR.

A user whitens its serving channel H against noise and the other stations, which send evenly and
independently on their P ports. With M the port map, p_k the watts of station k, and p those of the
serving one:

    R = noise I + sum over other stations of (p_k / P) H_k M M^H H_k^H,    G = sqrt(p) R^-1/2 H M.

A precoder W has the rate sum over streams of log2(1 + SINR), at the LMMSE receiver for G W. At each
rank, the report takes the wideband i1 whose best i2 on each subband gives the highest mean rate
over all frequencies. Then it takes the best rank. Ties go to the lowest rank and index.

This module makes G, and `pmi_search` finds the precoder.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.instants import Grid, Instants
from csistore.channel.linalg import Array
from csistore.channel.network import Network
from csistore.channel.runner import Runner
from csistore.errors import InvalidInputError
from csistore.sinr import checks, kernel
from csistore.sinr.codebook import Codebook, Panel, checked_port_map
from csistore.sinr.link_batches import RequiredLinks, link_batches
from csistore.sinr.lmmse import with_noise_floor
from csistore.sinr.pmi_search import check_finite, search
from csistore.sinr.reconstruction import form_channels
from csistore.sinr.schedule import scheduled

_MOST_CHANNEL_ENTRIES = 1 << 20  # that are formed at once


@dataclass(frozen=True)
class ReportRequest:
    """Who reports, on what, and against which interference. `of` checks what it is given."""

    grid: Grid
    users: Array  # (user,)
    stations: Array  # (user,): the one that serves it
    panel: Panel
    port_map: Array | None  # complex128 (transmit antenna, port); None for the identity
    subband_size: int  # in frequencies
    station_power: Array  # (station,) in watts, over all streams
    noise: Array  # (user,) in watts
    interference: Literal["all", "none"]
    ranks: Sequence[int]  # ascending

    @classmethod
    def of(
        cls,
        network: Network,
        grid: Grid,
        *,
        panel: ArrayLike,
        noise_power: ArrayLike,
        port_map: ArrayLike | None = None,
        users: ArrayLike | None = None,
        serving: ArrayLike | None = None,
        subband_size: int = 1,
        station_power: ArrayLike = 1.0,
        interference: Literal["all", "none"] = "all",
        ranks: Sequence[int] | None = None,
    ) -> "ReportRequest":
        """From the fields of a CSI query, which docs/nr.md explains."""
        shape, ports = network.shape, Panel.of(panel)
        checks.choice("interference", interference, ("all", "none"))
        chosen, station_of = scheduled(network, users, serving)
        highest = min(ports.highest_rank, shape.rx)
        if ranks is not None and not (len(ranks) and 1 <= min(ranks) <= max(ranks) <= highest):
            raise InvalidInputError(
                f"ranks is {list(ranks)}, but must be among 1 to {highest}: the least of 4, the "
                f"{shape.rx} rx antennas and the {ports.ports} ports."
            )
        if subband_size < 1:
            raise InvalidInputError(f"subband_size must be at least 1, but is {subband_size}.")
        network.sampling.locate(grid)  # which refuses what is not stored
        return cls(
            grid,
            chosen,
            station_of[chosen],
            ports,
            checked_port_map(port_map, ports, shape.tx),
            min(subband_size, len(grid.frequencies)),
            checks.watts_of_each("station_power", station_power, shape.stations, "stations"),
            checks.noise(noise_power, len(chosen), "users"),
            interference,
            sorted(set(range(1, highest + 1) if ranks is None else ranks)),
        )


class Reports(NamedTuple):
    """What the users report. One with no signal gets the lowest rank, PMI 0 and the rate 0."""

    rank: Array  # int64 (time, user)
    pmi: Array  # int64 (time, subband, user, 4): i11, i12, i13, i2
    rate: Array  # float64 (time, subband, user) in bit/s/Hz, as the mean over the subband

    @property
    def effective_sinr(self) -> Array:
        """The SINR at which every stream would give that rate: (time, subband, user)."""
        return np.asarray(np.expm1(np.log(2) * self.rate / self.rank[:, None]))


def csi_reports(network: Network, request: ReportRequest, runner: Runner | None = None) -> Reports:
    """The report of every user at every time. A `runner` must share this process's memory."""
    runner, (times, frequencies) = runner or Runner(), request.grid.shape
    shape = times, -(-frequencies // request.subband_size), len(request.users)
    reports = Reports(
        np.full(shape[::2], request.ranks[0]), np.zeros((*shape, 4), np.int64), np.zeros(shape)
    )
    if not len(request.users) or 0 in network.ranks:
        return reports

    codebooks = [Codebook(request.panel, rank) for rank in request.ranks]
    to_ports = _port_maps(network, request.port_map)

    def report(segment: Network, time: int, instants: Instants, positions: Array) -> None:
        whitened = _whitened_channels(segment, request, instants, positions, to_ports)
        best = search(codebooks, whitened, request.subband_size)
        reports.rank[time, positions] = best.rank
        reports.pmi[time][:, positions] = best.pmi.swapaxes(0, 1)
        reports.rate[time][:, positions] = best.rate.T

    # What a task keeps of each user: its whitened channels, and a rate and a bound for every i1.
    user_bytes = 128 * frequencies * network.ranks[0] * (request.panel.ports + network.ranks[0])
    shares = runner.split(np.arange(len(request.users)), user_bytes + (64 << 10))
    located = network.sampling.locate(request.grid)
    for time, instants in enumerate(located.split(frequencies)):
        task = partial(report, network.segment(instants.place[0]), time, instants)
        list(runner.run((partial(task, share) for share in shares), len(shares)))
    return reports


def _port_maps(network: Network, port_map: Array | None) -> Array:
    """B^H M, which takes a core's channel to the ports: complex64 (station, tx rank, port)."""
    adjoints = np.stack([network.tx_basis(k).conj().T for k in range(network.shape.stations)])
    return np.asarray(adjoints if port_map is None else adjoints @ port_map, np.complex64)


def _whitened_channels(
    network: Network, request: ReportRequest, instants: Instants, positions: Array, to_ports: Array
) -> Array:
    """G of the users at these `positions`, as complex128 (user, frequency, rx rank, port)."""
    (rx, tx), ports, count = network.ranks, request.panel.ports, len(instants)
    users, serving = request.users[positions], request.stations[positions]
    own = np.zeros((len(users), count, rx, ports), np.complex128)
    covariance = np.zeros((len(users), count, rx, rx), np.complex128)

    is_serving = np.arange(network.shape.stations)[:, None] == serving  # (station, user)
    sends = (request.station_power > 0)[:, None]
    link_stations, link_users = np.nonzero(sends & (is_serving | (request.interference == "all")))
    step = max(1, _MOST_CHANNEL_ENTRIES // max(count * rx * tx, 1))
    required = RequiredLinks(instants, users[link_users], link_stations)
    for batch in link_batches(network, [required]):
        stored = np.flatnonzero(batch.rows >= 0)
        for start in range(0, len(stored), step):
            part = stored[start : start + step]
            user, station = link_users[batch.positions[part]], link_stations[batch.positions[part]]
            h = np.zeros((len(part), count * rx, tx), np.complex64)
            targets = count * np.arange(len(part)), np.arange(count)
            form_channels(batch._replace(rows=batch.rows[part]), *targets, h.reshape(-1, rx, tx))

            is_own = is_serving[station, user]
            own[user[is_own]] = (h[is_own] @ to_ports[station[is_own]]).reshape(
                -1, count, rx, ports
            )
            if request.port_map is not None:  # otherwise B cancels in the covariance
                h = h @ to_ports[station]
            kernel.load("feedback").add_covariances(
                h.reshape(len(part) * count, rx, -1),
                np.where(is_own, 0, request.station_power[station] / ports).repeat(count),
                (count * user[:, None] + np.arange(count)).ravel(),
                covariance.reshape(-1, rx, rx).view(np.float64),
            )

    check_finite(own, covariance)
    noise = request.noise[positions][:, None, None, None]
    over_noise = with_noise_floor((covariance / noise).reshape(len(users) * count, rx, rx))
    whitening = np.linalg.inv(np.linalg.cholesky(over_noise)).reshape(covariance.shape)
    amplitude = np.sqrt(request.station_power[serving][:, None, None, None] / noise)
    return np.asarray(amplitude * whitening @ own)
