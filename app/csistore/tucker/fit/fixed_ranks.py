"""The paper's form: dense, unquantised cores at fixed ranks."""

from dataclasses import dataclass, replace

import numpy as np

from csistore.channel import Bases, Dense, Link
from csistore.channel.forms import normalised
from csistore.channel.linalg import Array, adjoint
from csistore.channel.samples import series
from csistore.tucker.destination import Encoded
from csistore.tucker.fit.bases import path_basis, project
from csistore.tucker.fit.individual import fit_link
from csistore.tucker.link_error import link_error
from csistore.tucker.request import Ranks


@dataclass(frozen=True)
class FixedRanks:
    """Encodes links on fitted `bases`, or, with None, on bases that it fits to each link."""

    ranks: Ranks
    bases: Bases | None
    max_sweeps: int
    basis_codes: None = None

    def for_station(self, station: int) -> "FixedRanks":
        return replace(self, bases=self.bases and self.bases.for_station(station))

    def encode(self, link: Link, user: int, station: int) -> Encoded:
        unit, norm = normalised(link.core)
        snapshots = 1 if link.time_basis is None else len(link.time_basis)
        if self.bases:
            rx_basis, tx_basis = self.bases.of(user, station)
            projected, objective = project(unit, rx_basis, tx_basis), list[float]()
            mixing = path_basis(projected, self.ranks.path) if link.time_basis is None else None
        else:
            ranks = self.ranks._replace(path=self.ranks.path * snapshots)
            rx_basis, tx_basis, mixing, projected, objective = fit_link(
                unit, ranks, self.max_sweeps
            )
        if link.time_basis is None:
            core = (
                projected.dense() if mixing is None else Dense(projected.combine(adjoint(mixing)))
            )
            bare = replace(link, core=core, path_basis=_composed(link.path_basis, mixing))
        else:
            bare = self._series(replace(link, core=projected))
        bare = replace(bare, core=bare.core.scaled(norm))
        whole = replace(bare, rx_basis=rx_basis, tx_basis=tx_basis)
        return Encoded(bare if self.bases else whole, link_error(link, whole), objective)

    def _series(self, link: Link) -> Link:
        """One C serves all snapshots of the segment, and each has a dense core."""
        grid = series.by_owner(link)
        owners, snapshots, rx, tx = grid.shape
        mixing = path_basis(Dense(grid.reshape(owners, snapshots * rx, tx)), self.ranks.path)
        grid = grid if mixing is None else series.remixed(grid, adjoint(mixing))
        return series.snapshot_by_snapshot(link, grid, _composed(link.path_basis, mixing))


def _composed(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return np.asarray(first @ second)
