"""Links at the precision that a target needs, one by one or a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csistore.channel import Bases, Link, Sampling
from csistore.channel.blocks import LinkBlock
from csistore.channel.forms import normalised
from csistore.channel.linalg import Array, leading_eigenpairs
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.channel.waves.recovery import all_waves
from csistore.tucker.destination import Encoded, EncodedBlock
from csistore.tucker.fit.batches import LinkBatch, batches, is_small
from csistore.tucker.fit.tiles import bases_for, rows_for
from csistore.tucker.packing.layout import PackedLinks
from csistore.tucker.packing.pack import pack_links
from csistore.tucker.quantisation.basis_codes import basis_codes
from csistore.tucker.quantisation.batch_waves import links_of_waves
from csistore.tucker.quantisation.bounds import batch_within_bounds, link_within_bound
from csistore.tucker.quantisation.integers import basis_from, unscaled
from csistore.tucker.quantisation.projected import Projected
from csistore.tucker.quantisation.projected_batch import ProjectedBatch
from csistore.tucker.quantisation.spectra import Profiles


@dataclass(frozen=True)
class LinkCoder:
    """Quantises links so that an error e in a core's entry of weight w has w |e|^2 of about 1/6.

    Tables are indexed modulo their length, so that a task needs only its part of them.

    Attributes:
        bases: The A and B that links are stored on. With None, each link gets its own.
        basis_codes: The codes that `bases` are decoded from.
        weights: Entry (i, j) of a core of norm 1 has the weight rx[i] tx[j].
        bounds: (user, station), the relative error that each link stays within. 1 is no bound.
        exact: The links (user, station) that are left unrounded.
        directions: Given if all links are plane waves, which are stored without bases. These are
            the complete bases along which `weights` are meant.
    """

    bases: Bases | None
    basis_codes: Bases | None
    weights: Profiles | None
    bounds: Array
    exact: frozenset[tuple[int, int]]
    sampling: Sampling
    directions: Bases | None = None

    def for_station(self, station: int, users: Array | None = None) -> "LinkCoder":
        """A coder for the links from that station alone, which is less to send to another process.

        With ascending `users`, it is only for the links to those.
        """
        exact, bounds = self._exact_users(station), self.bounds[:, station % self.bounds.shape[1]]
        bases, directions = (x and x.for_station(station) for x in (self.bases, self.directions))
        weights = self.weights and self.weights.for_station(station)
        if users is not None:
            exact, bounds = np.intersect1d(exact, users), rows_for(bounds, users)
            bases, directions = (x and bases_for(x, users, station) for x in (bases, directions))
            weights = weights and Profiles(rows_for(weights.rx, users), rows_for(weights.tx, users))
        pairs = frozenset((user, station) for user in exact.tolist())
        return LinkCoder(bases, None, weights, bounds[:, None], pairs, self.sampling, directions)

    def _bounds_of(self, users: int | Array, station: int) -> Array:
        rows, columns = self.bounds.shape
        return np.asarray(self.bounds[users % rows, station % columns])

    def _exact_users(self, station: int) -> Array:
        users, stations = self._exact_pairs.T
        return np.asarray(users[stations == station])

    @cached_property
    def _exact_pairs(self) -> Array:
        return np.array(list(self.exact), np.int64).reshape(-1, 2)

    def encode(self, link: Link, user: int, station: int) -> Encoded:
        """One source link, quantised, with its error."""
        pair, sampling = (user, station), self.sampling
        waves = None if sampling.is_sampled else all_waves(link.core)
        weights = self.weights.of(user, station) if self.weights else None
        if weights and link.time_basis is not None:  # a short segment has fewer channels to serve
            weights = weights[0] * len(link.time_basis) / sampling.segment_length, weights[1]
        bound, is_exact = float(self._bounds_of(user, station)), pair in self.exact
        if self.bases:
            on_bases = Projected.of(link, self.bases.of(*pair), sampling, waves, "projected")
            return link_within_bound(on_bases, weights, bound, is_exact)
        if self.directions and waves:
            priced = Projected.of(link, self.directions.of(*pair), sampling, waves, "only")
            return link_within_bound(priced, weights, bound, is_exact)
        if weights:  # profiles along shared bases say nothing about the link's own
            rx_weights, tx_weights = (np.full_like(side, side.mean()) for side in weights)
            weights = rx_weights, tx_weights
        rx_codes, tx_codes = _own_basis_codes(link, weights, bound)
        rx_basis, tx_basis = basis_from(rx_codes), basis_from(tx_codes)
        on_own = Projected.of(link, (rx_basis, tx_basis), sampling, waves, "beside")
        if (encoded := link_within_bound(on_own, weights, bound, is_exact)).waves:
            return encoded
        _, rx, tx = encoded.link.core.shape
        own = {"rx_basis": unscaled(rx_codes[:, :rx]), "tx_basis": unscaled(tx_codes[:, :tx])}
        whole = replace(encoded.link, rx_basis=rx_basis[:, :rx], tx_basis=tx_basis[:, :tx])
        return Encoded(whole, encoded.error, codes=encoded.codes and own | encoded.codes)

    @property
    def has_batches(self) -> bool:
        """Whether `encode_block` is faster on small links than `encode` is."""
        return bool(self.bases or self.directions)

    def encode_block(self, block: LinkBlock) -> EncodedBlock:
        """A block of source links, each quantised as by `encode`, but small ones in batches."""
        station, sizes = block.station, block.sizes
        errors, parts = np.zeros(len(block)), list[PackedLinks]()
        is_done = np.zeros(len(block), bool)
        for batch in self._projected_batches(block):
            users = batch.source.users
            weights = self.weights.of(users, station) if self.weights else None
            is_exact = np.isin(users, self._exact_users(station))
            rounded = batch_within_bounds(batch, weights, self._bounds_of(users, station), is_exact)
            positions = block.users.searchsorted(users)
            errors[positions], is_done[positions] = rounded.errors, ~rounded.is_unrounded
            parts += rounded.parts
            # An unrounded link keeps the C of its source, which a batch has multiplied out.
            unrounded = np.flatnonzero(rounded.is_unrounded & (sizes.path_rank[positions] == 0))
            if len(unrounded):
                errors[positions[unrounded]], part = batch.take(unrounded).unrounded()
                is_done[positions[unrounded]] = True
                parts.append(part)
        others = block.take(np.flatnonzero(~is_done))
        one_by_one = {user: self.encode(link, user, station) for user, link in others}
        errors[~is_done] = [encoded.error for encoded in one_by_one.values()]
        packed = PackedLinks.joined([pack_links(one_by_one), *parts])
        return EncodedBlock.of(block, errors, packed, self.bases)

    def _projected_batches(self, block: LinkBlock) -> Iterator[ProjectedBatch]:
        """The links that batches can round. Those in one are all plane waves, or none is."""
        if not (bases := self.bases or self.directions):
            return
        only_waves, is_response = self.bases is None, self.sampling.is_response
        # A core of path factors may stay so, which is a form that batches do not try.
        for batch in batches(block, is_small(block) & (only_waves | (block.sizes.rank == 0))):
            groups: list[tuple[LinkBatch, PlaneWaves | None]] = []
            is_core = np.ones(len(batch.users), bool)
            for links, waves in () if self.sampling.is_sampled else links_of_waves(batch, block):
                is_core[links] = False
                groups.append((batch.take(links), waves))
            if is_core.any() and not only_waves:
                groups.append((batch.take(np.flatnonzero(is_core)), None))
            for group, rays in groups:
                yield ProjectedBatch.of(group, bases, block.station, rays, only_waves, is_response)


def _own_basis_codes(
    link: Link, weights: tuple[Array, Array] | None, bound: float
) -> tuple[Array, Array]:
    """The codes of A (rx, rank) and B (tx, rank) from the HOSVD of this link alone."""
    unit, _ = normalised(link.core)
    grams = (unit.gram(side).astype(np.complex128) for side in ("rx", "tx"))
    a, b = (leading_eigenpairs(gram, len(gram))[1].astype(np.complex64) for gram in grams)
    _, by_row, by_column = unit.project(a, b).spectra()
    spectra = Profiles(by_row[None, None], by_column[None, None])
    profiles = Profiles(*(side[None, None] for side in weights)) if weights else None
    return basis_codes(Bases(a[None], b[None]), spectra, profiles, np.array([[bound]])).of(0, 0)
