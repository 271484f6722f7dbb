"""Where each link's energy lies among the columns of the bases."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from csistore.channel import Bases, Network, Runner
from csistore.channel.linalg import Array
from csistore.channel.waves.recovery import all_waves
from csistore.tucker.fit.bases import unit_core
from csistore.tucker.fit.tiles import tiles


@dataclass(frozen=True)
class Profiles:
    """A number for each link and each column of its two bases, as (user, station, column)."""

    rx: Array
    tx: Array

    def of(self, user: int, station: int) -> tuple[Array, Array]:
        column = station % self.rx.shape[1]
        return self.rx[user, column], self.tx[user, column]

    def for_station(self, station: int) -> "Profiles":
        return Profiles(self.rx[:, station, None], self.tx[:, station, None])


def link_spectra(source: Network, bases: Bases, runner: Runner) -> Profiles:
    """The share of each link's energy in each column of complete bases."""
    users, stations, rx, tx, _ = source.shape
    spectra = Profiles(*(np.zeros((users, stations, size), np.float32) for size in (rx, tx)))
    work = tiles(source, runner)
    tasks = (partial(_tile, segment, bases.for_station(k), part, k) for segment, part, k in work)
    for (_, part, station), found in zip(work, runner.run(tasks, len(work)), strict=True):
        for side, shares in zip((spectra.rx, spectra.tx), zip(*found, strict=True), strict=True):
            side[part, station] += shares
    return spectra


def _tile(source: Network, bases: Bases, users: Array, station: int) -> list[tuple[Array, Array]]:
    found = []
    for user in users.tolist():
        core, share = unit_core(source, source.link(user, station), user, station)
        _, rx, tx = core.project(*bases.of(user, station)).spectra()
        found.append((share * rx, share * tx))
    return found


def only_waves(source: Network, runner: Runner) -> bool:
    """Whether every ray of the network is a plane wave."""
    if source.sampling.is_sampled:
        return False
    work = tiles(source, runner)
    return all(list(runner.run((partial(_only_waves, *tile) for tile in work), len(work))))


def _only_waves(source: Network, users: Array, station: int) -> bool:
    cores = (source.link(user, station).core for user in users.tolist())
    return all(core.shape[0] == 0 or all_waves(core) for core in cores)
