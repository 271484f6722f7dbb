"""Channel matrices at the antennas, and their gains, for any links at any instants."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from csistore.channel.instants import Instants, runs_of
from csistore.channel.linalg import Array
from csistore.channel.network import Bases, Network
from csistore.channel.runner import Runner
from csistore.sinr import kernel
from csistore.sinr.link_batches import LinkBatch, RequiredLinks, link_batches
from csistore.sinr.partition import link_shares

_NO_BASES = np.zeros((0, 0, 0), np.complex64)


def channels(
    network: Network,
    users: Array,
    stations: Array,
    instants: Instants,
    runner: Runner | None = None,
) -> Array:
    """H as complex64 (instant, user, station, rx, tx).

    A `runner` must share this process's memory.
    """
    rx, tx = network.shape.rx, network.shape.tx
    result = np.zeros((len(instants), len(users), len(stations), rx, tx), np.complex64)
    matrices, bases = result.reshape(-1, rx, tx), network.bases

    def fill(batch: LinkBatch, links: Array, instant_targets: Array) -> None:
        user, station = np.divmod(links, len(stations))
        form_channels(
            batch, links, instant_targets, matrices, bases, users[user], stations[station]
        )

    _over_links(fill, network, users, stations, instants, runner or Runner())
    return result


def gains(
    network: Network,
    users: Array,
    stations: Array,
    instants: Instants,
    runner: Runner | None = None,
) -> Array:
    """The mean of |H|^2 over antenna pairs, as float64 (instant, user, station).

    The bases cancel in it, so it takes the cores alone.
    A `runner` must share this process's memory.
    """
    result = np.zeros((len(instants), len(users), len(stations)))

    def fill(batch: LinkBatch, links: Array, instant_targets: Array) -> None:
        kernel.load("channels").channel_energies(
            batch.records.table,
            batch.rows,
            batch.coordinates,
            links,
            instant_targets,
            result.reshape(-1),
        )

    _over_links(fill, network, users, stations, instants, runner or Runner())
    result /= network.shape.rx * network.shape.tx
    return result


def form_channels(
    batch: LinkBatch,
    link_targets: Array,
    instant_targets: Array,
    out: Array,
    bases: Bases | None = None,
    users: Array | None = None,
    stations: Array | None = None,
    instant_counts: Array | None = None,
) -> None:
    """Write the batch's link l at instant i to out[link_targets[l] + instant_targets[i]].

    Args:
        out: complex64 zeros (target, rx, tx). Without `bases`, rx and tx are the network's ranks.
        bases: The network's, to bring the channels to the antennas. They need `users` and
            `stations`, as (link,).
        instant_counts: (link,): form each link at only its first so many instants. Default: all.
    """
    nobody = np.zeros(len(batch.rows), np.int64)
    kernel.load("channels").channel_matrices(
        batch.records.table,
        batch.rows,
        batch.coordinates,
        nobody + len(instant_targets) if instant_counts is None else instant_counts,
        link_targets,
        instant_targets,
        nobody if users is None else users.astype(np.int64, copy=False),
        nobody if stations is None else stations.astype(np.int64, copy=False),
        *((_NO_BASES, _NO_BASES) if bases is None else bases.as_factors),
        out,
    )


def snapshot_runs(network: Network, instants: Instants) -> dict[int, list[Array]]:
    """For each segment that the instants touch, their runs of positions in one snapshot."""
    runs = defaultdict(list)
    for run in runs_of(instants.snapshots) if len(instants) else ():
        runs[int(instants.snapshots[run[0]]) // network.sampling.segment_length].append(run)
    return runs


def _over_links(
    fill: Callable[[LinkBatch, Array, Array], None],
    network: Network,
    users: Array,
    stations: Array,
    instants: Instants,
    runner: Runner,
) -> None:
    """Call `fill` for each batch, with the flat places of its links and instants in the result."""
    instants, count = network.sampling.locate(instants), len(users) * len(stations)
    users, stations = users.astype(np.int64), stations.astype(np.int64)

    def fill_share(segment: Network, runs: list[Array], links: Array) -> None:
        user, station = np.divmod(links, len(stations))
        pairs = users[user], stations[station]
        requests = [RequiredLinks(instants.take(run), *pairs) for run in runs]
        for batch in link_batches(segment, requests):
            fill(batch, links[batch.positions], count * runs[batch.request])

    by_station = np.arange(count).reshape(len(users), len(stations)).T  # as they lie in memory
    for number, runs in snapshot_runs(network, instants).items() if count else ():
        segment = network.segment(number)
        shares = link_shares(segment, by_station, len(instants), runner)
        tasks = (partial(fill_share, segment, runs, links) for links in shares)
        list((runner if len(shares) > 1 else Runner()).run(tasks, len(shares)))
