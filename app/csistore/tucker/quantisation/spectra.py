"""Where each link's energy lies among the columns of the bases, and whether it is plane waves."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from csistore.channel import Bases, Network, Runner
from csistore.channel.forms import normalised
from csistore.channel.linalg import Array, squared
from csistore.channel.waves.recovery import all_waves
from csistore.tucker.fit.batches import batches, has_small_links, project_batch
from csistore.tucker.fit.tiles import Tile, bases_for, chosen_tiles
from csistore.tucker.quantisation.batch_waves import links_of_waves


@dataclass(frozen=True)
class Profiles:
    """A number for each link and each column of its two bases, as (user, station, column).

    Users and stations are indexed modulo the length of their axis, as in `Bases`.
    """

    rx: Array
    tx: Array

    def of(self, users: int | Array, station: int) -> tuple[Array, Array]:
        """The rx and tx profile of one link, each (column,), or of several, (link, column)."""
        rows, columns, _ = self.rx.shape
        link = users % rows, station % columns
        return self.rx[link], self.tx[link]

    def for_station(self, station: int) -> "Profiles":
        """Only what one station's links need."""
        column = station % self.rx.shape[1]
        return Profiles(self.rx[:, column, None], self.tx[:, column, None])


def link_spectra(source: Network, bases: Bases, runner: Runner) -> Profiles:
    """The share of each link's energy in each row and each column of A^H X B, in float32.

    The bases are complete, so that each side of a link sums to 1, or to 0 if it is silent.
    """
    users, stations, rx, tx, _ = source.shape
    spectra = Profiles(*(np.zeros((users, stations, size), np.float32) for size in (rx, tx)))
    energies = source.energies * source.sampling.channels  # over all segments
    work = chosen_tiles(source, energies > 0, runner)
    tasks = (
        partial(
            _tile_spectra, x, bases_for(bases, x.users, x.station), energies[x.users, x.station]
        )
        for x in work
    )
    for tile, (by_row, by_column) in zip(work, runner.run(tasks, len(work)), strict=True):
        spectra.rx[tile.users, tile.station] += by_row
        spectra.tx[tile.users, tile.station] += by_column
    return spectra


def _tile_spectra(tile: Tile, bases: Bases, energies: Array) -> tuple[Array, Array]:
    """(link, rx) and (link, tx): what this segment adds, of links with these whole `energies`."""
    _, _, rx, tx, _ = tile.segment.shape
    by_row, by_column = (np.zeros((len(tile.users), size), np.float32) for size in (rx, tx))
    if has_small_links(tile.segment):
        for batch in tile.batches():
            cores = project_batch(batch.slices, bases.rx_of(batch.users), bases.tx[0])
            power, links = squared(cores).sum(1), tile.users.searchsorted(batch.users)
            by_row[links], by_column[links] = power.sum(2), power.sum(1)
        return by_row, by_column
    for user, link in tile.links():
        (unit, norm), position = normalised(link.core), tile.users.searchsorted(user)
        _, rows, columns = unit.project(*bases.of(user, tile.station)).spectra()
        in_segment = norm**2 / energies[position]
        by_row[position], by_column[position] = in_segment * rows, in_segment * columns
    return by_row, by_column


def only_waves(source: Network, runner: Runner) -> bool:
    """Whether every ray of the network is a plane wave."""
    if source.sampling.is_sampled:
        return False
    work = chosen_tiles(source, source.energies > 0, runner)
    return all(list(runner.run((partial(_only_waves, tile) for tile in work), len(work))))


def _only_waves(tile: Tile) -> bool:
    if not has_small_links(tile.segment):
        return all(all_waves(link.core) for _, link in tile.links())
    return all(
        sum(len(links) for links, _ in links_of_waves(batch, block)) == len(batch.users)
        for block in tile.segment.blocks(tile.station, tile.users)
        for batch in batches(block)
    )
