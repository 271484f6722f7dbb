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
        """An encoder for that station's links alone."""
        return replace(self, bases=self.bases and self.bases.for_station(station))

    def encode(self, link: Link, user: int, station: int) -> Encoded:
        """The core G[q] = sum over p of conj(C[p, q]) A^H X[p] B, with the link's best C."""
        unit, norm = normalised(link.core)
        is_series = link.time_basis is not None
        if self.bases:
            rx_basis, tx_basis = self.bases.of(user, station)
            projected, objective = project(unit, rx_basis, tx_basis), list[float]()
            mixing = None if is_series else path_basis(projected, self.ranks.path)
        else:
            snapshots = 1 if link.time_basis is None else len(link.time_basis)
            ranks = self.ranks._replace(path=self.ranks.path * snapshots)
            fit = fit_link(unit, ranks, self.max_sweeps)
            rx_basis, tx_basis, mixing, projected, objective = fit
        if is_series:
            in_core = self._series(replace(link, core=projected))
        elif mixing is None:
            in_core = replace(link, core=projected.dense())
        else:
            core = Dense(projected.combine(adjoint(mixing)))
            in_core = replace(link, core=core, path_basis=_composed(link.path_basis, mixing))
        in_core = replace(in_core, core=in_core.core.scaled(norm))
        with_bases = replace(in_core, rx_basis=rx_basis, tx_basis=tx_basis)
        stored = in_core if self.bases else with_bases
        return Encoded(stored, link_error(link, with_bases), objective)

    def _series(self, link: Link) -> Link:
        """One C serves all snapshots of the segment, and each has a dense core."""
        grid = series.by_owner(link)
        owners, snapshots, rx, tx = grid.shape
        mixing = path_basis(Dense(grid.reshape(owners, snapshots * rx, tx)), self.ranks.path)
        grid = grid if mixing is None else series.remixed(grid, adjoint(mixing))
        return series.snapshot_by_snapshot(link, grid, _composed(link.path_basis, mixing))


def _composed(first: Array | None, second: Array | None) -> Array | None:
    """The product of two path bases, where None is the identity."""
    if first is None or second is None:
        return second if first is None else first
    return np.asarray(first @ second)
