"""SINR for SVD precoding and an LMMSE receiver, computed on cores alone.

    sinr(network, Schedule.of(network, Conditions(noise_power=2.5e-14)), Grid.of(frequencies=f))

With S a user's precoded channel and R the covariance of interference plus noise, stream r has

    SINR = 1 / [(I + S^H R^-1 S)^-1]_rr - 1.

Orthonormal bases that a user's or a station's links share cancel in this, so they never appear.
"""

from functools import partial

import numpy as np

from csistore.channel.instants import Instants
from csistore.channel.linalg import Array, adjoint
from csistore.channel.network import Network
from csistore.channel.radio.beams import Beams, form_beams
from csistore.channel.radio.schedule import Schedule
from csistore.channel.runner import Runner

# Noise is kept above this share of the interference, so that covariances stay invertible.
NOISE_FLOOR = 1e-15

# On decoded links, a small query is fastest in one thread, and a long one split by instants.
_WORTH_THREADS = 64 << 20  # bytes of links, times instants
_LONG_RUN = 16  # instants


def sinr(
    network: Network,
    schedule: Schedule,
    instants: Instants,
    runner: Runner | None = None,
    listeners: Array | None = None,
) -> Array:
    """Linear SINR as (instant, user, stream), of the scheduled users or of some `listeners`."""
    runner = runner or Runner()
    users = schedule.users if listeners is None else listeners
    if network.resident_bytes and runner.executor:
        inline = Runner(block_bytes=runner.block_bytes)
        if network.resident_bytes * len(instants) < _WORTH_THREADS:
            return sinr(network, schedule, instants, inline, users)
        if len(instants) >= _LONG_RUN * runner.workers:
            runs = runner.split(np.arange(len(instants)), runner.block_bytes // (2 * _LONG_RUN))
            whole = (
                partial(sinr, network, schedule, instants.take(run), inline, users) for run in runs
            )
            return np.concatenate(list(runner.run(whole, len(runs))))
    answers = []
    for part in split_instants(network, schedule, instants, runner):
        beams = form_beams(network, schedule, part, runner)
        blocks = split_users(network, users, beams, part, runner)
        tasks = (
            partial(_block_sinr, network, schedule, part, beams.for_users(b), b) for b in blocks
        )
        answers.append(np.concatenate(list(runner.run(tasks, len(blocks)))).swapaxes(0, 1))
    return np.concatenate(answers)


def decibels(ratios: Array) -> Array:
    """10 log10, which is minus infinity at 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(ratios))


def split_instants(
    network: Network, schedule: Schedule, instants: Instants, runner: Runner
) -> list[Instants]:
    """Runs of instants that are short enough for their precoders and channels to fit a block."""
    rx, tx = network.ranks
    streams = len(schedule.users) * schedule.conditions.streams
    numbers = max(streams * max(rx, tx), 3 * rx * tx, 4 * network.shape.paths)
    return list(instants.split(max(1, runner.block_bytes // (8 * numbers))))


def split_users(
    network: Network, users: Array, beams: Beams, instants: Instants, runner: Runner
) -> list[Array]:
    """Blocks of users that are small enough for what they receive to fit a block."""
    rx = max(network.ranks[0], 1)
    streams = sum(precoders.shape[2] for precoders in beams.interfering.values())
    numbers = 4 * rx * (streams + rx)
    if network.resident_bytes:  # a stack's channels are formed together
        numbers += rx * network.ranks[1] + 8 * network.shape.paths
    return runner.split(users, item_bytes=8 * len(instants) * numbers)


def receive(
    network: Network, schedule: Schedule, instants: Instants, beams: Beams, users: Array
) -> tuple[Array, Array]:
    """The users' own and interfering streams over the noise amplitude.

    Both are complex128, as (user, instant, rx, stream). Interfering streams are in the order of
    `beams.interfering`, and zero where a user does not count them as interference.
    """
    streams = schedule.conditions.streams
    rows = np.zeros(network.shape.users, np.int64)
    rows[users] = np.arange(len(users))
    total = sum(precoders.shape[2] for precoders in beams.interfering.values())
    heard = np.zeros((len(users), len(instants), network.ranks[0], total), np.complex128)
    start = 0
    for station, precoders in beams.interfering.items():
        cell = heard[..., start : (start := start + precoders.shape[2])]
        for user, link in network.column(schedule.exposed(users, station), station):
            if 0 not in link.core.shape:
                received = link.apply(instants.coefficients(link, user, station), precoders)
                cell[rows[user], :, : received.shape[-2]] = received
        for position, user in enumerate(schedule.interferers[station].tolist()):
            if users[rows[user]] == user:
                cell[rows[user], ..., position * streams : (position + 1) * streams] = 0
    scale = schedule.conditions.noise**-0.5
    heard *= scale
    own = np.stack([beams.signals[user] for user in users.tolist()], dtype=np.complex128)
    return own * scale, heard


def lmmse(own: Array, interfering: Array) -> tuple[Array, Array]:
    """SINR (user, ..., stream) and receive filters (user, ..., rx, stream), for noise of power 1.

    With F = S^H R^-1 S and E = (I + F)^-1, SINR is [F E]_rr / E_rr. That equals 1 / E_rr - 1, but
    does not cancel when SINR is small.
    """
    covariance = np.stack([x @ adjoint(x) for x in interfering])  # no conjugate of the whole
    diagonal = np.einsum("...ii->...i", covariance)
    diagonal += np.maximum(1, NOISE_FLOOR * diagonal.real.sum(-1, keepdims=True))
    whitened = np.linalg.solve(covariance, own)
    gain = adjoint(own) @ whitened
    error = np.linalg.inv(gain + np.eye(own.shape[-1]))
    wanted = np.einsum("...ij,...ji->...i", gain, error).real
    return (wanted / np.einsum("...ii->...i", error).real).clip(0), whitened @ error


def _block_sinr(
    network: Network, schedule: Schedule, instants: Instants, beams: Beams, users: Array
) -> Array:
    return lmmse(*receive(network, schedule, instants, beams, users))[0]
