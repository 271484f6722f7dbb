"""A network's paths at chosen times, in the layout of Sionna's channel impulse responses."""

from functools import partial

import numpy as np

from csistore.channel.instants import Grid, runs_of
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.channel.runner import Runner
from csistore.channel.samples.sampling import Sampling
from csistore.errors import InvalidInputError
from csistore.wording import in_full

# What NumPy's overhead costs, in multiply-adds: for reading a link, and for a snapshot of it.
READING_WORK, _SNAPSHOT_WORK = 10**7, 10**6


def impulse_responses(
    network: Network, users: Array, stations: Array, grid: Grid, runner: Runner | None = None
) -> tuple[Array, Array]:
    """`a` (1, user, rx, station, tx, path, time) and `tau` (1, user, station, path) in seconds.

    The channel at the offset f is the sum over paths of a exp(-2 pi j f tau). A path that is empty
    at all of these times has the delay 0. `grid` holds the times, at the frequency 0 alone.
    A `runner` must share this process's memory.
    """
    check_paths(network.sampling)
    runner, (_, _, rx, tx, paths) = runner or Runner(), network.shape
    instants = network.sampling.locate(grid)
    a = np.zeros((len(users), rx, len(stations), tx, paths, len(grid)), np.complex64)
    tau = np.full((len(users), len(stations), paths), np.nan)
    step = max(1, runner.block_bytes // (32 * rx * tx * paths))

    def fill(segment: Network, snapshots: dict[int, Array], column: int, station: int) -> None:
        for row, user in enumerate(users.tolist()):
            stored = segment.antenna_link(user, station)
            for snapshot, positions in snapshots.items():
                link = stored.at(snapshot)
                tensor = link.tensor(paths)
                name = f"link from station {station} to user {user}"
                _note_delays(tau[row, column], link, tensor, name)
                for at in np.split(positions, range(step, len(positions), step)):
                    turning = np.zeros((paths, len(at)), np.complex64)
                    turning[link.paths] = instants.coefficients(link, user, station, at).T
                    a[row, :, column][..., at] = tensor[..., None] * turning

    for number, snapshots in _segments(instants.snapshots, network.sampling.segment_length).items():
        task = partial(fill, network.segment(number), snapshots)
        list(runner.run((partial(task, *x) for x in enumerate(stations.tolist())), len(stations)))
    return a[None], np.nan_to_num(tau)[None]


def work_of(network: Network, grid: Grid) -> int:
    """About how many multiply-adds `impulse_responses` takes for each link."""
    _, _, rx, tx, paths = network.shape
    snapshots = np.unique(network.sampling.locate(grid).snapshots)
    segments = np.unique(snapshots // network.sampling.segment_length)
    expanding = 0 if network.bases is None else sum(network.ranks)
    arithmetic = rx * tx * paths * (len(grid) + len(snapshots) * expanding)
    return arithmetic + len(snapshots) * _SNAPSHOT_WORK + len(segments) * READING_WORK


def check_paths(sampling: Sampling) -> None:
    if sampling.is_response:
        raise InvalidInputError(
            f"This is {sampling.kind}, which has no paths. Ask for channels instead."
        )


def _segments(snapshots: Array, length: int) -> dict[int, dict[int, Array]]:
    """Each segment that is asked for, once, with the positions of each of its snapshots."""
    order = np.argsort(snapshots, kind="stable")
    found: dict[int, dict[int, Array]] = {}
    for run in runs_of(snapshots[order]):
        segment, snapshot = divmod(int(snapshots[order[run[0]]]), length)
        found.setdefault(segment, {})[snapshot] = order[run]
    return found


def _note_delays(tau: Array, link: Link, tensor: Array, name: str) -> None:
    """Enter the delays of the paths that are not empty in `tau`, where NaN is not yet known."""
    if not (listed := np.asarray(tensor.any((0, 1)))[link.paths]).any():
        return
    if link.delays is None:
        raise InvalidInputError(
            f"tau needs delays, and the {name} has none. Upload the data set with its delays."
        )
    paths, delays = link.paths[listed], link.delays[listed]
    if (moved := np.abs(tau[paths] - delays) > 0).any():
        path = paths[moved][0]
        earlier, later = in_full(tau[path], delays[moved][0])
        raise InvalidInputError(
            f"The delays differ between these times, and tau has no time axis: path {path} of the "
            f"{name} has {earlier} s and {later} s. Ask for one snapshot at a time, or for "
            "channels."
        )
    tau[paths] = delays
