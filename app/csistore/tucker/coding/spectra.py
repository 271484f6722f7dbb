"""Where each link's energy lies among the columns of the bases."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from csistore.channel import Bases, Network, Runner
from csistore.channel.forms import normalised
from csistore.channel.linalg import Array
from csistore.tucker.fit.bases import tiles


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
    work = list(tiles(source, runner))
    tasks = (partial(_tile, source, bases.for_station(k), part, k) for part, k in work)
    for (part, station), found in zip(work, runner.run(tasks, len(work)), strict=True):
        spectra.rx[part, station], spectra.tx[part, station] = zip(*found, strict=True)
    return spectra


def _tile(source: Network, bases: Bases, users: Array, station: int) -> list[tuple[Array, Array]]:
    return [
        normalised(link.core)[0].project(*bases.of(int(user), station)).spectra()[1:]
        for user, link in source.column(users, station)
    ]
