"""Links at the precision that a target needs."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from csistore.channel import Bases, Link, Runner, Sampling
from csistore.channel.linalg import Array
from csistore.channel.waves.recovery import all_waves
from csistore.tucker.destination import Encoded
from csistore.tucker.fit.bases import alone, hosvd
from csistore.tucker.quantisation.basis_codes import basis_codes
from csistore.tucker.quantisation.integers import basis_from, unscaled
from csistore.tucker.quantisation.projected import Projected
from csistore.tucker.quantisation.secant import coarsest
from csistore.tucker.quantisation.spectra import Profiles, link_spectra


@dataclass(frozen=True)
class LinkCoder:
    """Encodes each link so that an error e in an entry of weight w has w e^2 of about 1/6.

    `weights` are for cores of norm 1. A link is also kept within its entry of `bounds`, and is left
    unrounded if it is in `exact`. Without `bases`, every link gets bases of its own. If all links
    are plane waves, none are needed: `directions` are then the complete bases of the weights.
    """

    bases: Bases | None
    basis_codes: Bases | None
    weights: Profiles | None
    bounds: Array  # (user, station); 1 is no bound
    exact: frozenset[tuple[int, int]]
    sampling: Sampling
    directions: Bases | None = None

    def for_station(self, station: int) -> "LinkCoder":
        bases, directions = (x and x.for_station(station) for x in (self.bases, self.directions))
        weights = self.weights and self.weights.for_station(station)
        return replace(self, bases=bases, basis_codes=None, weights=weights, directions=directions)

    def encode(self, link: Link, user: int, station: int) -> Encoded:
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
