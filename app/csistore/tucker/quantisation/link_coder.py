"""Links at the precision that a target needs."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from csistore.channel import Bases, Link, Runner, Sampling
from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.channel.waves.recovery import all_waves
from csistore.tucker.destination import Encoded, EncodedBlock
from csistore.tucker.fit.bases import alone, hosvd
from csistore.tucker.quantisation.basis_codes import basis_codes
from csistore.tucker.quantisation.integers import basis_from, unscaled
from csistore.tucker.quantisation.projected import Projected
from csistore.tucker.quantisation.secant import coarsest
from csistore.tucker.quantisation.spectra import Profiles, link_spectra


@dataclass(frozen=True)
class LinkCoder:
    """Quantises links so that an error e in a core's entry of weight w has w |e|^2 of about 1/6.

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

    def for_station(self, station: int) -> "LinkCoder":
        """A coder for that station's links alone, which is less to send to another process."""
        bases, directions = (x and x.for_station(station) for x in (self.bases, self.directions))
        weights = self.weights and self.weights.for_station(station)
        return replace(self, bases=bases, basis_codes=None, weights=weights, directions=directions)

    def encode_block(self, block: LinkBlock) -> EncodedBlock:
        """A block of source links, quantised.

        A block does not say which links are plane waves, so they are found again. For large links
        it is faster to `encode` what the source's `column` gives.
        """
        encoded = {user: self.encode(link, user, block.station) for user, link in block}
        links = LinkBlock.of_links(block.station, ((user, x.link) for user, x in encoded.items()))
        return EncodedBlock(links, np.array([x.error for x in encoded.values()]))

    def encode(self, link: Link, user: int, station: int) -> Encoded:
        """One source link, quantised, with its error."""
        pair, sampling = (user, station), self.sampling
        weights = self.weights.of(*pair) if self.weights else None
        if weights and link.time_basis is not None:  # a short segment has fewer channels to serve
            weights = weights[0] * len(link.time_basis) / sampling.segment_length, weights[1]
        waves = None if sampling.is_sampled else all_waves(link.core)
        if self.bases:
            on_bases = Projected.of(link, self.bases.of(*pair), sampling, waves, "projected")
            return self._within_bound(on_bases, weights, pair)
        if self.directions:
            priced = Projected.of(link, self.directions.of(*pair), sampling, waves, "only")
            return self._within_bound(priced, weights, pair)
        if weights:  # profiles along shared bases say nothing about the link's own
            weights = (
                np.full_like(weights[0], weights[0].mean()),
                np.full_like(weights[1], weights[1].mean()),
            )
        codes = self._own_bases(link, weights, self.bounds[pair])
        rx_basis, tx_basis = map(basis_from, codes)
        on_own = Projected.of(link, (rx_basis, tx_basis), sampling, waves, "beside")
        if (encoded := self._within_bound(on_own, weights, pair)).waves:
            return encoded
        _, rx, tx = encoded.link.core.shape
        own = {"rx_basis": unscaled(codes[0][:, :rx]), "tx_basis": unscaled(codes[1][:, :tx])}
        whole = replace(encoded.link, rx_basis=rx_basis[:, :rx], tx_basis=tx_basis[:, :tx])
        return Encoded(whole, encoded.error, codes=encoded.codes and own | encoded.codes)

    def _own_bases(
        self, link: Link, weights: tuple[Array, Array] | None, bound: float
    ) -> tuple[Array, Array]:
        """The codes of A (rx, rank) and B (tx, rank) from the HOSVD of this link alone."""
        network = alone(link)
        sizes = network.shape.rx, network.shape.tx
        complete = hosvd(
            network, np.ones((1, 1)), {"rx": sizes[0], "tx": sizes[1]}, False, Runner()
        )
        profiles = Profiles(*(side[None, None] for side in weights)) if weights else None
        spectra = link_spectra(network, complete, Runner())
        return basis_codes(complete, spectra, profiles, np.array([[bound]])).of(0, 0)

    def _within_bound(
        self, core: Projected, weights: tuple[Array, Array] | None, pair: tuple[int, int]
    ) -> Encoded:
        """The link at its weights, or if that misses its bound, with a floor under them."""
        _, rx, tx = core.unit.shape
        if core.norm == 0 or rx * tx == 0:
            return core.dropped()
        if pair in self.exact:
            return core.unrounded()
        rx_weights, tx_weights = (
            (weights[0][:rx], weights[1][:tx]) if weights else (np.zeros(rx), np.zeros(tx))
        )
        encoded = core.rounded(rx_weights, tx_weights)
        if (bound := float(self.bounds[pair])) == 1 or encoded.error <= bound:
            return encoded

        @cache
        def floored(level: float) -> Encoded:
            return core.rounded(np.ones(rx), np.maximum(rx_weights.max() * tx_weights, 1 / level))

        start = 8 * bound**2 / core.numbers
        level = coarsest(lambda level: floored(level).error, bound, start, trials=6)
        return floored(level) if level else core.unrounded()
