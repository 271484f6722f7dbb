"""The paper's form: dense, unquantised cores at fixed ranks."""

from dataclasses import dataclass, replace

from csistore.channel import Bases, Dense, Link
from csistore.channel.forms import normalised
from csistore.channel.linalg import adjoint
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
        if self.bases:
            rx_basis, tx_basis = self.bases.of(user, station)
            projected, objective = project(unit, rx_basis, tx_basis), list[float]()
            mixing = path_basis(projected, self.ranks.path)
        else:
            rx_basis, tx_basis, mixing, projected, objective = fit_link(
                unit, self.ranks, self.max_sweeps
            )
        core = projected.dense() if mixing is None else Dense(projected.combine(adjoint(mixing)))
        bare = link.with_core(core.scaled(norm), path_basis=mixing)
        whole = replace(bare, rx_basis=rx_basis, tx_basis=tx_basis)
        return Encoded(bare if self.bases else whole, link_error(link, whole), objective)
