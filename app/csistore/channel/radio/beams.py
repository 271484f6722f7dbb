"""What the stations send.

A user's precoder V is the leading right singular vectors of its serving channel H, and S = H V.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from csistore.channel.instants import Instants
from csistore.channel.linalg import Array, adjoint, batched_eigenpairs, padded
from csistore.channel.network import Network
from csistore.channel.radio.schedule import Schedule
from csistore.channel.runner import Runner

# A singular value below this share of the first is complex64 rounding: its stream sends nothing.
SILENT_STREAM = 1e-5

_BATCH_NUMBERS = 1 << 15  # small channels are decomposed together, up to this size


@dataclass(frozen=True)
class Beams:
    """Precoders and signals over some instants.

    `interfering` holds each station's precoders as (tx, instant, stream), for the streams that
    others hear. `signals` is every scheduled user's S, as (user, instant, rx, stream).
    """

    interfering: dict[int, Array]
    signals: dict[int, Array]

    def for_users(self, users: Array) -> "Beams":
        """Only what these users receive, which is less to send to another process."""
        return Beams(self.interfering, {user: self.signals[user] for user in users.tolist()})


def form_beams(network: Network, schedule: Schedule, instants: Instants, runner: Runner) -> Beams:
    (rx, tx), streams = network.ranks, schedule.conditions.streams
    signals = np.zeros((len(schedule.users), len(instants), rx, streams), np.complex64)
    beams = Beams({}, dict(zip(schedule.users.tolist(), signals, strict=True)))
    slots: dict[int, Array] = {}
    for station, users in schedule.interferers.items():
        cell = np.zeros((tx, len(instants), len(users), streams), np.complex64)
        beams.interfering[station] = cell.reshape(tx, len(instants), len(users) * streams)
        slots.update(zip(users.tolist(), cell.transpose(2, 1, 0, 3), strict=True))

    if network.resident_bytes:  # even shares keep every thread busy
        groups = [(network, users) for users in runner.split(schedule.users)]
    else:
        groups = [(network.for_station(k), users) for k, users in schedule.cells.items()]
    tasks = (partial(_serve, part, schedule, instants, users) for part, users in groups)
    for served in runner.run(tasks, len(groups)):
        for user, signal, precoder in served:
            beams.signals[user][:, : signal.shape[1], : signal.shape[2]] = signal
            if user in slots:
                slots[user][:, : precoder.shape[1], : precoder.shape[2]] = precoder
    return beams


def _serve(
    network: Network, schedule: Schedule, instants: Instants, users: Array
) -> list[tuple[int, Array, Array]]:
    """Each user whose link is not silent, with S and V as (instant, rx or tx, stream).

    Rows and streams that are left out at the end are zero.
    """
    size = max(1, _BATCH_NUMBERS // max(1, len(instants) * math.prod(network.ranks)))
    batches = (users[start : start + size] for start in range(0, len(users), size))
    return [x for batch in batches for x in _serve_batch(network, schedule, instants, batch)]


def _serve_batch(
    network: Network, schedule: Schedule, instants: Instants, users: Array
) -> Iterator[tuple[int, Array, Array]]:
    channels, bases = [], {}
    for user, station in zip(users.tolist(), schedule.serving[users].tolist(), strict=True):
        link = network.link(user, station)
        if 0 not in link.core.shape:
            channels.append(link.core_channels(instants.coefficients(link, user, station)))
            bases[user] = link.rx_basis, link.tx_basis
    if not channels:
        return
    shape = tuple(map(max, zip(*(h.shape for h in channels), strict=True)))
    together = np.stack([padded(h, shape) for h in channels], dtype=np.complex128)
    signals, precoders = _svd_precoders(together, schedule.conditions.streams)
    for (user, (a, b)), s, v in zip(bases.items(), signals, precoders, strict=True):
        if a is None or b is None:
            yield user, s, v
        else:
            yield user, a @ s[:, : a.shape[1]], b @ v[:, : b.shape[1]]


def _svd_precoders(channels: Array, streams: int) -> tuple[Array, Array]:
    """S and V for complex128 channels (..., rx, tx), from the small Gram matrix H H^H."""
    transposed = adjoint(channels)
    values, vectors = batched_eigenpairs(channels @ transposed, streams)
    gains = np.sqrt(values.clip(0))[..., None, :]  # (..., 1, stream)
    vectors = vectors * (live := gains > SILENT_STREAM * gains[..., :1])
    precoders = transposed @ (vectors / np.where(live, gains, 1))
    return (vectors * gains).astype(np.complex64), precoders.astype(np.complex64)
