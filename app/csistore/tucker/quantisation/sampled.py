"""Rounding a frequency response or a time series: its core, its C, and its profiles in time.

A *profile* is a column of the time basis: one slice's factor at each snapshot.
The core arrives scaled as for `cheapest_form`. C and the profiles are found anew on it, so that
they gather the energy that counts. Each column of theirs is as fine as the slices that it carries.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csistore.channel import Dense, Factored, Link
from csistore.channel.linalg import Array, adjoint, leading_eigenpairs, row_gram
from csistore.channel.samples import series
from csistore.tucker.quantisation.cheapest_form import (
    BIT_PRICE,
    NEGLIGIBLE,
    PATH_BITS,
    Coding,
    DenseCoding,
    as_columns,
    extent,
    factored_coding,
    peak_phases,
    round_slices,
    round_unit_rows,
)
from csistore.tucker.quantisation.integers import Quantised


class SampledCoding(NamedTuple):
    """The codes of a sampled link, scored as in `cheapest_form`."""

    score: float
    core: Coding
    factors: dict[str, Quantised]  # C and the profiles, where there are any
    kept: Array  # positions among the link's paths
    owners: Array | None  # (slice,) in a time series, as in `Link`

    def tensors(self, rx_exponents: Array, tx_exponents: Array) -> dict[str, Quantised]:
        """What is stored, given the exponents (rx,) and (tx,) that undo the core's scaling."""
        return self.factors | self.core.tensors(rx_exponents, tx_exponents)


def best_sampled_coding(link: Link, is_response: bool) -> SampledCoding | None:
    """The best of up to four forms: with or without a new C, and new profiles in time.

    The link's core is scaled. None if storing nothing is best.
    """
    _, by_row, by_column = link.core.spectra()
    rx, tx = extent(by_row > NEGLIGIBLE, 0), extent(by_column > NEGLIGIBLE, 0)
    if not (rx and tx):
        return None
    link = replace(link, core=link.core.corner(rx, tx))
    forms = (form for mixed in _over_frequency(link, is_response) for form in _over_time(mixed))
    codings = [_rounded(form, is_response) for form in forms if form.core.shape[0]]
    best = max(codings, key=lambda coding: coding.score, default=None)
    return best if best and best.score > 0 else None


def _over_frequency(link: Link, is_response: bool) -> Iterator[Link]:
    """A response with a new C; and the link as it is, unless that is plainly worse."""
    if not is_response:
        yield link
        return
    grid, samples = series.by_owner(link), len(link.paths)
    mixing = _leading_rows(grid.reshape(len(grid), -1), NEGLIGIBLE + samples / 4)
    if link.path_basis is None and 4 * mixing.shape[1] > samples:
        yield link
    if mixing.shape[1] < samples:
        basis = mixing if link.path_basis is None else link.path_basis @ mixing
        phases = peak_phases(basis).conj()
        slices = series.remixed(grid, adjoint(mixing * phases))
        yield series.snapshot_by_snapshot(link, slices, basis * phases)


def _leading_rows(rows: Array, least: float) -> Array:
    """The left singular vectors that have at least this energy, through the smaller Gram matrix."""
    wide, rows = len(rows) <= rows.shape[1], rows.astype(np.complex128)
    values, vectors = leading_eigenpairs(row_gram(rows if wide else adjoint(rows)), min(rows.shape))
    values, vectors = values[values > least], vectors[:, values > least]
    left = vectors * rows.any(1, keepdims=True) if wide else rows @ vectors / np.sqrt(values)
    return np.asarray(left, np.complex64)


def _over_time(link: Link) -> Iterator[Link]:
    """The link on new profiles; and as it is, unless that is plainly worse."""
    if (
        link.time_basis is None
        or link.owners is None
        or np.bincount(link.owners).max(initial=0) < 2
    ):
        yield link
        return
    grid = series.by_owner(link)
    energies, profiles = series.time_modes(grid)
    counts = np.count_nonzero(energies > NEGLIGIBLE + len(link.time_basis) / 4, axis=1)
    if isinstance(link.core, Factored) or 2 * counts.sum() > link.core.shape[0]:
        yield link
    if counts.any():
        yield series.mode_by_mode(link, grid, profiles, counts)


def _rounded(link: Link, is_response: bool) -> SampledCoding:
    """Round a link in the form that it has, and drop what is not worth its bits.

    A slice pays for its codes and its profile. The slices of one owner, which is a path or a
    column of C, must together pay for that as well.
    """
    core, energies = link.core, link.core.spectra()[0].astype(np.float64)  # (slice,)
    owners = np.arange(len(energies)) if link.owners is None else link.owners
    scores = energies.copy()
    if link.time_basis is not None:
        profiles, profile_exponents, costs = round_unit_rows(link.time_basis.T, energies)
        scores -= costs
    if isinstance(core, Dense):
        codes, costs = round_slices(core.slices.reshape(len(energies), -1))
        scores -= costs
    is_worth = scores > 0

    owner_costs = np.full(link.owner_count, 0 if is_response else BIT_PRICE * PATH_BITS)
    if link.path_basis is not None:
        owned_energy = np.bincount(owners, energies * is_worth, link.owner_count)
        columns, column_exponents, owner_costs = round_unit_rows(link.path_basis.T, owned_energy)
    is_worth &= (np.bincount(owners, scores * is_worth, link.owner_count) > owner_costs)[owners]

    slices = np.flatnonzero(is_worth)
    coding: Coding
    if not len(slices):
        coding, score = DenseCoding(0, slices, np.zeros(0)), 0.0
    elif isinstance(core, Factored):
        # Only now are the costs of the codes known, so a slice may yet be dropped. For that choice
        # it bears a share of its owner's cost, by its energy. The score has that cost once, below.
        owned_energy = np.bincount(owners, energies * is_worth)[owners]
        shares = owner_costs[owners] * energies / np.where(is_worth, owned_energy, np.inf)
        coding = factored_coding(core.take(slices), slices, (energies - scores + shares)[slices])
        score = coding.score + shares[coding.kept].sum()
    else:
        # With neither C nor profiles, nothing but its place says which frequency a slice is.
        listed = slices if link.path_basis is not None or link.owners is not None else owners
        coding = DenseCoding(0, listed, (codes * is_worth[:, None]).reshape(core.shape)[listed])
        score = scores[is_worth].sum()

    used, factors = np.unique(owners[coding.kept]), {}
    kept = np.arange(len(link.paths)) if is_response else used
    if link.path_basis is not None:
        factors["path_basis"] = as_columns(columns[used], column_exponents[used])
    if link.time_basis is not None:
        factors["time_basis"] = as_columns(profiles[coding.kept], profile_exponents[coding.kept])
    numbering = kept if link.path_basis is None else used
    renumbered = None if link.owners is None else numbering.searchsorted(owners[coding.kept])
    return SampledCoding(score - owner_costs[used].sum(), coding, factors, kept, renumbered)
