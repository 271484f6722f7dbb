"""The paper's form: dense, unquantised cores at fixed ranks."""

from dataclasses import dataclass, replace

import numpy as np

from csistore.channel import Bases, Dense, Link
from csistore.channel.blocks import LinkBlock
from csistore.channel.forms import normalised
from csistore.channel.linalg import Array, adjoint
from csistore.channel.samples import series
from csistore.tucker.destination import Encoded, EncodedBlock
from csistore.tucker.fit.bases import BATCHED_SIZE, batch_path_bases, path_basis, project
from csistore.tucker.fit.batches import (
    LinkBatch,
    batches,
    is_small,
    project_batch,
    projection_errors,
)
from csistore.tucker.fit.individual import fit_link
from csistore.tucker.fit.tiles import bases_for
from csistore.tucker.link_error import link_error
from csistore.tucker.packing.layout import PackedLinks
from csistore.tucker.packing.pack import PaddedTensor, pack_batch, pack_links
from csistore.tucker.request import Ranks


@dataclass(frozen=True)
class FixedRanks:
    """Encodes links on fitted `bases`, or, with None, on bases that it fits to each link."""

    ranks: Ranks
    bases: Bases | None
    max_sweeps: int
    basis_codes: None = None

    def for_station(self, station: int, users: Array | None = None) -> "FixedRanks":
        """An encoder for that station's links alone, and only for the ascending `users`."""
        if self.bases and users is not None:
            return replace(self, bases=bases_for(self.bases, users, station))
        return replace(self, bases=self.bases and self.bases.for_station(station))

    @property
    def has_batches(self) -> bool:
        """Whether `encode_block` is faster on small links than `encode` is."""
        return self.bases is not None

    def encode_block(self, block: LinkBlock) -> EncodedBlock:
        """A block of source links, each as `encode` gives it. Small links are done in batches."""
        sizes, station = block.sizes, block.station
        needs_path_basis = sizes.paths > self.ranks.path
        is_batched = is_small(block) & (sizes.path_rank == 0) & self.has_batches
        is_batched &= ~needs_path_basis | (sizes.paths <= BATCHED_SIZE)
        others = block.take(np.flatnonzero(~is_batched))
        one_by_one = {user: self.encode(link, user, station) for user, link in others}
        errors, parts = np.zeros(len(block)), [pack_links(one_by_one)]
        errors[~is_batched] = [encoded.error for encoded in one_by_one.values()]
        for is_chosen in is_batched & needs_path_basis, is_batched & ~needs_path_basis:
            for batch in batches(block, is_chosen):
                errors[block.users.searchsorted(batch.users)], part = self._batch(batch, station)
                parts.append(part)
        return EncodedBlock.of(block, errors, PackedLinks.joined(parts), self.bases)

    def _batch(self, batch: LinkBatch, station: int) -> tuple[Array, PackedLinks]:
        """The errors (link,) and the stored links. All of them need a C, or none does."""
        assert self.bases is not None
        a, (_, b) = self.bases.rx_of(batch.users), self.bases.of(0, station)
        cores = kept = project_batch(batch.slices, a, b)
        (count, paths, rx, tx), is_slice, tensors = cores.shape, batch.is_listed, []
        if paths > self.ranks.path:
            c = batch_path_bases(cores, batch.is_listed, self.ranks.path)  # (link, path, slice)
            mixed = adjoint(c) @ cores.reshape(count, paths, rx * tx)
            cores, kept = mixed.reshape(count, -1, rx, tx), (c @ mixed).reshape(kept.shape)
            is_slice = np.ones(cores.shape[:2], bool)
            tensors.append(PaddedTensor(c, (batch.is_listed, is_slice)))
        errors = np.sqrt(projection_errors(batch.slices, kept, a, b))
        cores = cores * batch.norms.astype(np.float32)[:, None, None, None]
        is_stored = is_slice, np.ones((count, rx), bool), np.ones((count, tx), bool)
        tensors.append(PaddedTensor(cores, is_stored))
        ranks = {"path_rank": is_slice.sum(1), "rx_rank": rx, "tx_rank": tx}
        return errors, pack_batch(batch, batch.is_listed, tensors, **ranks)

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
