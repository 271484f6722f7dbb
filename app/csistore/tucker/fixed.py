"""The paper's form: dense, unquantised cores at fixed ranks."""

from dataclasses import dataclass, replace

import numpy as np

from csistore.channel import Bases, Dense, Link, MemoryNetwork, Runner, Shape
from csistore.channel.forms import normalised
from csistore.channel.linalg import adjoint
from csistore.tucker.encoded import Encoded
from csistore.tucker.fit import fit_bases, path_basis, project
from csistore.tucker.measure import link_error
from csistore.tucker.request import Ranks


@dataclass(frozen=True)
class FixedRanks:
    """Encodes links on fitted `bases`, or, with None, on bases that it fits to each link."""

    ranks: Ranks
    bases: Bases | None
    max_sweeps: int

    def for_station(self, station: int) -> "FixedRanks":
        return replace(self, bases=self.bases and self.bases.for_station(station))

    def encode(self, link: Link, user: int, station: int) -> Encoded:
        bases, objective = (self.bases, []) if self.bases else self._own_bases(link)
        rx_basis, tx_basis = bases.of(user, station)
        unit, norm = normalised(link.core)
        projected = project(unit, rx_basis, tx_basis)
        mixing = path_basis(projected, self.ranks.path)
        core = projected.dense() if mixing is None else Dense(projected.combine(adjoint(mixing)))
        bare = link.with_core(core.scaled(norm), path_basis=mixing)
        whole = replace(bare, rx_basis=rx_basis, tx_basis=tx_basis)
        error = link_error(link, whole, projected)
        return Encoded(bare if self.bases else whole, error, objective)

    def _own_bases(self, link: Link) -> tuple[Bases, list[float]]:
        """The individual model is the groupwise model of a network of one link."""
        paths, rx, tx = link.core.shape
        alone = MemoryNetwork(Shape(1, 1, rx, tx, paths), {(0, 0): link}, serving=[0])
        return fit_bases(alone, np.ones((1, 1)), self.ranks, False, self.max_sweeps, Runner())
