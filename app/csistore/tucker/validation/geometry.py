"""What trials must know of a network: how its paths turn, and which users stand close together.

No positions are needed. A user's covariance at its station is R = H^H H, for the channel of the
default query. Two users of a cell are *close* if tr(R1 R2) / (|R1| |R2|) is at least a half.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array, squared
from csistore.sinr import channels
from csistore.sinr.precoder_formulas import singular_vectors

_CLOSE = 0.5
_DIRECTIONS = 2  # the rank that each covariance is cut to: one for each polarisation
_COMPARED_USERS = 512  # the most that are compared each with each
_MOST_CHANNEL_ENTRIES = 1 << 20  # that are formed at once


class Geometry(NamedTuple):
    """Whether some link has delays, or Dopplers, that are not all 0, and who is close to whom."""

    has_delays: bool
    has_dopplers: bool
    closest: Array  # (user,): the most alike in its cell, or itself if nobody is close

    @classmethod
    def of(cls, source: Network, runner: Runner) -> "Geometry":
        """In one pass. A time series is judged by its first segment."""
        first, (users, stations) = source.segment(0), source.shape[:2]
        cells = [np.flatnonzero(source.serving == station) for station in range(stations)]
        tasks = (partial(_of_station, first.for_station(k), k, x) for k, x in enumerate(cells))
        has_delays, has_dopplers, closest = source.sampling.has_delays, False, np.arange(users)
        for cell, found in zip(cells, runner.run(tasks, stations), strict=True):
            has_delays |= found.has_delays
            has_dopplers |= found.has_dopplers
            closest[cell] = found.closest
        return cls(has_delays, has_dopplers, closest)


def _of_station(source: Network, station: int, cell: Array) -> Geometry:
    """The geometry of one station's links. `closest` is of the users in its `cell` alone."""
    has_delays = has_dopplers = False
    for block in source.blocks(station):
        has_delays |= bool(block.arrays["delays"].any())
        has_dopplers |= bool(block.arrays["dopplers"].any())
        if has_delays and has_dopplers:
            break
    closest = cell.copy()
    if len(cell) > 1:
        directions = _directions(source, station, cell)
        rng = np.random.default_rng(station)
        for group in _alike_groups(directions, np.flatnonzero(directions.any((1, 2))), rng):
            closest[group] = cell[group[_most_alike(directions[group])]]
    return Geometry(has_delays, has_dopplers, closest)


def _directions(source: Network, station: int, cell: Array) -> Array:
    """Each user's leading sigma v, scaled so that their covariance has norm 1 unless it is 0.

    Returns:
        complex64 (user, direction, tx).
    """
    _, _, rx, tx, _ = source.shape
    step, found = max(1, _MOST_CHANNEL_ENTRIES // (rx * tx)), []
    for users in np.split(cell, range(step, len(cell), step)):
        h = channels(source, users, np.array([station]), source.sampling.grid())[0, :, 0]
        _, directions = singular_vectors(h.astype(np.complex128), min(_DIRECTIONS, rx))
        norms = (squared(directions).sum(2) ** 2).sum(1) ** 0.25  # the root of |R|
        found.append(directions / np.where(norms > 0, norms, 1)[:, None, None])
        found[-1] = found[-1].astype(np.complex64)
    return np.concatenate(found)


def _alike_groups(directions: Array, users: Array, rng: np.random.Generator) -> Iterator[Array]:
    """`users` in groups that are small enough to compare each with each: a random projection tree.

    A group is halved by its users' gains g^H R g on a random beam g. Users who are very close have
    nearly the same gain on any beam, and so are seldom parted.
    """
    if len(users) <= _COMPARED_USERS:
        if len(users):
            yield users
        return
    beam = rng.standard_normal(2 * directions.shape[2], np.float32).view(np.complex64)
    gains = squared(directions[users].reshape(-1, len(beam)) @ beam).reshape(len(users), -1).sum(1)
    for half in np.array_split(users[np.argsort(gains)], 2):
        yield from _alike_groups(directions, half, rng)


def _most_alike(directions: Array) -> Array:
    """For (user, direction, tx): the position of each user's closest, or its own if none is."""
    users, count, tx = directions.shape
    rows = directions.reshape(-1, tx)
    cosines = squared(rows @ rows.conj().T).reshape(users, count, users, count).sum((1, 3))
    np.fill_diagonal(cosines, 0)
    return np.where(cosines.max(1) >= _CLOSE, cosines.argmax(1), np.arange(users))
