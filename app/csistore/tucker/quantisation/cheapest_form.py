"""The cheapest way to round one core: dense, dense with a path basis C, or as path factors.

The core arrives *scaled*: an error costs the same in every entry, and rounding to whole numbers is
the right precision. Each form is tried, and the one with the highest rate-distortion score wins:

    score = |G|^2 - |G - G~|^2 - BIT_PRICE x bits.

Storing nothing scores 0. Energies and scores are in squared quantisation steps. A *cost* here is a
squared error plus BIT_PRICE x bits, and *mixed* means with a C.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from csistore.channel import Dense, Factored
from csistore.channel.forms import Form, numbers
from csistore.channel.linalg import Array, adjoint, leading_eigenpairs, squared
from csistore.tucker.quantisation.integers import Quantised, exponent_of, rounded, step_of

# Rounding a complex number leaves a squared error of 1/6, and each further bit halves that.
BIT_PRICE = np.log(2) / 6

ZERO_COST = BIT_PRICE * np.log2(1.1)  # what `round_rows` charges for an entry that is zero

PATH_BITS = 32  # a kept path also stores its delay and Doppler

NEGLIGIBLE = 4  # a slice, row or column with less energy rounds to next to nothing

_NEIGHBOURING_SLICES = 9  # over which `round_slices` estimates an entry's variance


@dataclass(frozen=True)
class DenseCoding:
    """A dense core's codes (slice, rx, tx), for the paths at the positions `kept`.

    With a `path_basis` C (kept path, slice), the slices are mixed. Otherwise each is a kept path.
    """

    score: float
    kept: Array
    core: Array
    path_basis: Quantised | None = None

    def tensors(self, rx_exponents: Array, tx_exponents: Array) -> dict[str, Quantised]:
        """What is stored, given the exponents (rx,) and (tx,) that undo the core's scaling."""
        rx, tx = extent(self.core, 1), extent(self.core, 2)
        exponents = np.zeros(len(self.core), np.int16), rx_exponents[:rx], tx_exponents[:tx]
        core = {"core": Quantised(self.core[:, :rx, :tx], exponents)}
        return {"path_basis": self.path_basis, **core} if self.path_basis else core


@dataclass(frozen=True)
class FactoredCoding:
    """Codes `left` (kept path, rank, rx) and `right` (kept path, rank, tx) of path factors.

    `exponents` (kept path, rank) scale the rows of `right`.
    """

    score: float
    kept: Array
    left: Array
    right: Array
    exponents: Array

    def tensors(self, rx_exponents: Array, tx_exponents: Array) -> dict[str, Quantised]:
        """What is stored, given the exponents (rx,) and (tx,) that undo the core's scaling."""
        rows, rx, tx = self.exponents.ravel(), extent(self.left, 2), extent(self.right, 2)
        left, right = self.left[..., :rx].reshape(-1, rx), self.right[..., :tx].reshape(-1, tx)
        return {
            "left": Quantised(left, (np.zeros_like(rows), rx_exponents[:rx])),
            "right": Quantised(right, (rows, tx_exponents[:tx])),
        }


Coding = DenseCoding | FactoredCoding


def best_coding(core: Form) -> Coding | None:
    """The best form for a scaled core (path, rx, tx), or None if storing nothing is best."""
    by_path, by_row, by_column = core.spectra()
    rx, tx = extent(by_row > NEGLIGIBLE, 0), extent(by_column > NEGLIGIBLE, 0)
    kept = np.flatnonzero(by_path > NEGLIGIBLE)
    if not (rx and tx and len(kept)):
        return None
    core = core.take(kept).corner(rx, tx)
    codings: list[Coding] = [factored_coding(core, kept)] if isinstance(core, Factored) else []
    # Zeros are nearly free, so a form with up to twice the numbers may still be the cheapest.
    most_numbers = 2 * numbers(core)
    if len(kept) * rx * tx <= most_numbers:
        codings.append(_dense_coding(core.dense(), kept))
    if mixed := _mixed_coding(core, kept, max_rank=most_numbers // (rx * tx + len(kept))):
        codings.append(mixed)
    best = max(codings, key=lambda coding: coding.score)
    return best if best.score > 0 else None


def _dense_coding(core: Dense, kept: Array) -> DenseCoding:
    """Each path's slice rounded, or dropped if it is not worth its bits."""
    codes, costs = round_slices(core.slices.reshape(len(kept), -1))
    scores = squared(core.slices).sum((1, 2), np.float64) - costs - BIT_PRICE * PATH_BITS
    is_worth = scores > 0
    return DenseCoding(scores[is_worth].sum(), kept[is_worth], codes.reshape(core.shape)[is_worth])


def _mixed_coding(core: Form, kept: Array, max_rank: int) -> DenseCoding | None:
    """A dense core with C, unless that needs more than `max_rank` slices or saves none.

    The columns of C are the leading eigenvectors of the Gram matrix of the paths.
    """
    paths, rx, tx = core.shape
    if (max_rank := min(max_rank, paths - 1)) < 1:
        return None
    energies, vectors = leading_eigenpairs(core.path_gram(), max_rank + 1)
    rank = int((energies > NEGLIGIBLE + paths / 4).sum())
    if not 0 < rank <= max_rank:
        return None
    vectors = vectors[:, :rank] * peak_phases(vectors[:, :rank]).conj()
    slices = core.combine(adjoint(vectors)).reshape(rank, rx * tx)
    products = round_products(slices, vectors.T, round_slices)
    is_worth = products.scores > 0  # (slice,)
    columns = products.unit_codes[is_worth]  # (slice, path)
    is_used = columns.any(0)
    if is_worth.sum() >= is_used.sum():
        return None
    return DenseCoding(
        score=products.scores[is_worth].sum() - BIT_PRICE * PATH_BITS * is_used.sum(),
        kept=kept[is_used],
        core=products.codes[is_worth].reshape(-1, rx, tx),
        path_basis=as_columns(columns[:, is_used], products.exponents[is_worth]),
    )


def factored_coding(
    core: Factored, kept: Array, overheads: Array | float = BIT_PRICE * PATH_BITS
) -> FactoredCoding:
    """Each slice as its SVD, without the singular vectors and paths that are not worth their bits.

    Args:
        kept: (slice,), names the slices of `core`.
        overheads: (slice,), the cost of what else a kept slice stores: by default, a path's timing.
    """
    # The SVD, through rank x rank matrices: orthogonal left rows, and orthonormal right ones.
    left, right = (side.astype(np.complex128) for side in core.arrays)
    values, vectors = np.linalg.eigh(right @ adjoint(right))
    norms = np.sqrt(np.maximum(values, 1e-14 * values[:, -1:]))[..., None]
    left = (vectors.mT * norms) @ left
    rotation = np.flip(np.linalg.eigh(left @ adjoint(left)).eigenvectors, -1)  # strongest first
    left, right = adjoint(rotation) @ left, (rotation.mT @ (adjoint(vectors) / norms)) @ right

    products = round_products(left, right, round_rows)
    is_worth = products.scores > 0  # (path, rank)
    by_path = (products.scores * is_worth).sum(1) - overheads
    is_used = by_path > 0
    rank = extent(is_worth[is_used], 1)
    return FactoredCoding(
        score=by_path[is_used].sum(),
        kept=kept[is_used],
        left=(products.codes * is_worth[..., None])[is_used, :rank],
        right=(products.unit_codes * is_worth[..., None])[is_used, :rank],
        exponents=(products.exponents * is_worth)[is_used, :rank],
    )


class RoundedProducts(NamedTuple):
    """A sum of outer products of two rows each, rounded."""

    codes: Array  # (..., product, m), of the rows that carry the energy
    unit_codes: Array  # (..., product, n), of the rows of norm 1
    exponents: Array  # int16 (..., product), which scale `unit_codes` back to norm 1
    scores: Array  # (..., product)


def round_products(
    rows: Array, unit_rows: Array, rounding: Callable[[Array], tuple[Array, Array]]
) -> RoundedProducts:
    """Round orthogonal outer products of `rows` (..., product, m) and `unit_rows` of norm 1.

    `rounding` is for `rows`: `round_slices` if they are the slices of a core, or `round_rows`.
    """
    energies = squared(rows).sum(-1, np.float64)
    codes, costs = rounding(rows)
    unit_codes, exponents, unit_costs = round_unit_rows(unit_rows, energies)
    return RoundedProducts(codes, unit_codes, exponents, energies - costs - unit_costs)


def round_unit_rows(rows: Array, energies: Array) -> tuple[Array, Array, Array]:
    """Round rows (..., n) of norm 1 that multiply tensors of these `energies` (...).

    A row is first scaled up to that tensor's norm, so that errors in both cost the same.

    Returns:
        The codes (..., n), the exponents (...) that undo the scaling, and the costs (...).
    """
    exponents = exponent_of(np.maximum(energies, 1) ** -0.5)
    codes, costs = round_rows(rows * step_of(-exponents)[..., None].astype(np.float32))
    return codes, exponents, costs


def round_rows(rows: Array) -> tuple[Array, Array]:
    """The codes of rows (..., n), and each row's cost (...): squared error + BIT_PRICE x bits."""
    rows = rows.astype(np.complex64, copy=False)
    return (codes := rounded(rows)), _costs(rows, codes)


def round_slices(slices: Array) -> tuple[Array, Array]:
    """`round_rows` for a core (..., slice, entry), by rate-distortion optimised quantisation.

    An entry is stored next to the same entry of the neighbouring slices, and a code that stands
    out from those takes many bits. If the entry has the variance v there, a Gaussian code q takes
    |q|^2 / (v ln 2) bits. The least |x - q|^2 + BIT_PRICE x bits is then at the whole number
    nearest to x v / (v + 1/6). That is plain rounding, except among entries of about one step.

    Slices that are all zero are a batch's padding, and are nobody's neighbours.
    """
    slices = slices.astype(np.complex64, copy=False)
    energies = squared(slices)
    is_slice = np.asarray(energies.any(-1, keepdims=True))
    order = np.argsort(~is_slice[..., 0], kind="stable")  # the padding last
    in_order = (*np.indices(order.shape, sparse=True)[:-1], order)
    sums, counts = (
        uniform_filter1d(x[in_order], _NEIGHBOURING_SLICES, axis=-2, mode="constant")
        for x in (energies, is_slice.astype(np.float32))
    )
    variances = np.empty_like(energies)
    variances[in_order] = sums.clip(0) / counts.clip(1 / _NEIGHBOURING_SLICES)
    codes = rounded(slices * (variances / (variances + 1 / 6)))
    return codes, _costs(slices, codes)


def _costs(rows: Array, codes: Array) -> Array:
    bits = np.log2(1.1 + 15 * squared(codes))  # near the entropy of rounded Gaussian values
    errors = squared(rows - codes).sum(-1, np.float64)
    return np.asarray(errors + BIT_PRICE * bits.sum(-1, np.float64))


def peak_phases(vectors: Array) -> Array:
    """The phase factor of the largest entry in each column of (..., n, vector): (..., 1, vector).

    An eigenvector's phase is arbitrary. Divided by this, it is the same from any solver.
    """
    peaks = np.take_along_axis(vectors, squared(vectors).argmax(-2, keepdims=True), -2)
    return np.asarray(np.sign(peaks))


def as_columns(rows: Array, exponents: Array) -> Quantised:
    """The matrix (n, column) whose columns are the codes (column, n) of `round_unit_rows`."""
    return Quantised(rows.T, (np.zeros(rows.shape[1], np.int16), exponents))


def extent(values: Array, axis: int) -> int:
    """One past the last index along `axis` at which anything is not zero."""
    others = tuple(other for other in range(values.ndim) if other != axis)
    return int(np.flatnonzero(values.any(others)).max(initial=-1)) + 1
