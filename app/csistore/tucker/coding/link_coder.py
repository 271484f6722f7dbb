"""Links at the precision that a target needs."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from csistore.channel import Bases, Link, Runner, Sampling
from csistore.channel.forms import Form, normalised, numbers
from csistore.channel.linalg import Array
from csistore.tucker.coding.basis_codes import basis_codes
from csistore.tucker.coding.cheapest_form import Coding, best_coding
from csistore.tucker.coding.integers import (
    LARGEST_CODE,
    Quantised,
    basis_from,
    exponent_of,
    step_of,
    unscaled,
)
from csistore.tucker.coding.sampled import SampledCoding, best_sampled_coding
from csistore.tucker.coding.secant import coarsest
from csistore.tucker.coding.spectra import Profiles, link_spectra
from csistore.tucker.destination import Encoded
from csistore.tucker.fit.bases import alone, hosvd
from csistore.tucker.link_error import link_error

_WEIGHT_RANGE = 1e8  # between the entries of a profile; keeps every step within complex64


@dataclass(frozen=True)
class LinkCoder:
    """Encodes each link so that an error e in an entry of weight w has w e^2 of about 1/6.

    `weights` are for cores of norm 1. A link is also kept within its entry of `bounds`, and is left
    unrounded if it is in `exact`. Without `bases`, every link gets bases of its own.
    """

    bases: Bases | None
    basis_codes: Bases | None
    weights: Profiles | None
    bounds: Array  # (user, station); 1 is no bound
    exact: frozenset[tuple[int, int]]
    sampling: Sampling

    def for_station(self, station: int) -> "LinkCoder":
        bases = self.bases and self.bases.for_station(station)
        weights = self.weights and self.weights.for_station(station)
        return replace(self, bases=bases, basis_codes=None, weights=weights)

    def encode(self, link: Link, user: int, station: int) -> Encoded:
        weights = self.weights.of(user, station) if self.weights else None
        if weights and link.time_basis is not None:  # a short segment has fewer channels to serve
            weights = weights[0] * len(link.time_basis) / self.sampling.segment_length, weights[1]
        if self.bases:
            return self._on_bases(link, *self.bases.of(user, station), weights, (user, station))
        if weights:  # profiles along shared bases say nothing about the link's own
            weights = (
                np.full_like(weights[0], weights[0].mean()),
                np.full_like(weights[1], weights[1].mean()),
            )
        codes = self._own_bases(link, weights, self.bounds[user, station])
        rx_basis, tx_basis = map(basis_from, codes)
        encoded = self._on_bases(link, rx_basis, tx_basis, weights, (user, station))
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

    def _on_bases(
        self,
        link: Link,
        rx_basis: Array,
        tx_basis: Array,
        weights: tuple[Array, Array] | None,
        pair: tuple[int, int],
    ) -> Encoded:
        unit, norm = normalised(link.core)
        core = _Core(
            link, unit.project(rx_basis, tx_basis), norm, rx_basis, tx_basis, self.sampling
        )
        _, rx, tx = core.unit.shape
        if norm == 0 or rx * tx == 0:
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

        start = 8 * bound**2 / numbers(core.unit)
        level = coarsest(lambda level: floored(level).error, bound, start, trials=6)
        return floored(level) if level else core.unrounded()


@dataclass(frozen=True)
class _Core:
    """A source link projected on its bases and brought to norm 1, and the ways to keep it."""

    source: Link
    unit: Form
    norm: float
    rx_basis: Array
    tx_basis: Array
    sampling: Sampling

    def dropped(self) -> Encoded:
        return Encoded(Link.silent(0, 0), float(self.norm > 0))

    def unrounded(self) -> Encoded:
        core = self.unit.dense() if np.prod(self.unit.shape) < numbers(self.unit) else self.unit
        return self._measured(replace(self.source, core=core.scaled(self.norm)), None)

    def rounded(self, rx_weights: Array, tx_weights: Array) -> Encoded:
        heaviest = rx_weights.max() * tx_weights.max()
        if heaviest < 1:
            return self.dropped()
        if heaviest > 1e24:
            return self.unrounded()
        rx_steps, tx_steps = (
            np.maximum(w / w.max(), 1 / _WEIGHT_RANGE) ** -0.5 for w in (rx_weights, tx_weights)
        )
        rx_exponents = exponent_of(rx_steps * self.norm / np.sqrt(heaviest))
        tx_exponents = exponent_of(tx_steps)
        scaled = self.unit.weighted(self.norm / step_of(rx_exponents), step_of(-tx_exponents))
        if self.sampling.is_response or self.sampling.is_series:
            sampled = best_sampled_coding(
                replace(self.source, core=scaled), self.sampling.is_response
            )
            coding: Coding | SampledCoding | None = sampled
            owners = sampled.owners if sampled else None
        else:
            coding, owners = best_coding(scaled), None
        if coding is None:
            return self.dropped()
        codes = coding.tensors(rx_exponents, tx_exponents)
        if max(np.abs(tensor.codes).max() for tensor in codes.values()) > LARGEST_CODE:
            return self.unrounded()
        kept = self.source.with_core(self.unit, coding.kept)
        tensors = {name: tensor.values() for name, tensor in codes.items()}
        link = Link.assemble(tensors, kept.paths, kept.delays, kept.dopplers, owners)
        return self._measured(link, codes)

    def _measured(self, link: Link, codes: dict[str, Quantised] | None) -> Encoded:
        _, rx, tx = link.core.shape
        whole = replace(link, rx_basis=self.rx_basis[:, :rx], tx_basis=self.tx_basis[:, :tx])
        return Encoded(link, link_error(self.source, whole, self.unit.corner(rx, tx)), codes=codes)
