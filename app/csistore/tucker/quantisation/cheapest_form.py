"""The cheapest way to round one core.

The core arrives scaled so that an error costs the same in every entry, and so that rounding to
whole numbers is the right precision. Each form is tried, and scored by the squared error that it
saves, against storing nothing, less the price of its bits.
"""

from dataclasses import dataclass

import numpy as np

from csistore.channel import Dense, Factored
from csistore.channel.forms import Form, numbers
from csistore.channel.linalg import Array, adjoint, leading_eigenpairs, squared
from csistore.tucker.quantisation.integers import Quantised, exponent_of, rounded, step_of

# Rounding a complex number leaves a squared error of 1/6, and each further bit halves that.
BIT_PRICE = np.log(2) / 6

PATH_BITS = 32  # a kept path also stores its delay and Doppler

NEGLIGIBLE = 4  # a slice, row or column with less energy rounds to next to nothing


@dataclass(frozen=True)
class Coding:
    """Codes over the `kept` paths, in one of three forms.

    Dense: `first` is (path, rx, tx). Mixed: `first` is (rank, rx, tx) and `second` is C
    transposed. Factored: they are (path, rank, rx) and (path, rank, tx). `exponents` scale the
    rows of `second`.
    """

    score: float
    kept: Array
    first: Array
    second: Array | None = None
    exponents: Array | None = None

    def tensors(self, rx_exponents: Array, tx_exponents: Array) -> dict[str, Quantised]:
        """The tensors with the core's scaling undone, and without trailing zero rows or columns."""
        first, second = self.first, self.second
        if second is not None and self.exponents is not None and second.ndim == 3:
            rows, rx, tx = self.exponents.ravel(), extent(first, 2), extent(second, 2)
            left, right = first[..., :rx].reshape(-1, rx), second[..., :tx].reshape(-1, tx)
            return {
                "left": Quantised(left, (0 * rows, rx_exponents[:rx])),
                "right": Quantised(right, (rows, tx_exponents[:tx])),
            }
        rx, tx = extent(first, 1), extent(first, 2)
        exponents = np.zeros(len(first), np.int16), rx_exponents[:rx], tx_exponents[:tx]
        core = {"core": Quantised(first[:, :rx, :tx], exponents)}
        if second is None or self.exponents is None:
            return core
        paths = np.zeros(len(self.kept), np.int16)
        return {"path_basis": Quantised(second.T, (paths, self.exponents)), **core}


def best_coding(core: Form) -> Coding | None:
    """None if storing nothing is best."""
    by_path, by_row, by_column = core.spectra()
    rx, tx = (extent(energies > NEGLIGIBLE, 0) for energies in (by_row, by_column))
    kept = np.flatnonzero(by_path > NEGLIGIBLE)
    if not (rx and tx and len(kept)):
        return None
    core = core.take(kept).corner(rx, tx)
    # Zeros are nearly free, so a form with up to twice the numbers may still be the cheapest.
    codings = [factored_coding(core, kept)] if isinstance(core, Factored) else []
    if len(kept) * rx * tx <= 2 * numbers(core):
        codings.append(_dense(core.dense(), kept))
    if mixed := _mixed(core, kept, max_rank=2 * numbers(core) // (rx * tx + len(kept))):
        codings.append(mixed)
    best = max(codings, key=lambda coding: coding.score)
    return best if best.score > 0 else None


def _dense(core: Dense, kept: Array) -> Coding:
    codes, costs = round_rows(core.slices.reshape(len(kept), -1))
    scores = squared(core.slices).sum((1, 2), np.float64) - costs - BIT_PRICE * PATH_BITS
    worth = scores > 0
    return Coding(scores[worth].sum(), kept[worth], codes.reshape(core.shape)[worth])


def _mixed(core: Form, kept: Array, max_rank: int) -> Coding | None:
    """A dense core with C, unless that needs more than `max_rank` slices or saves none."""
    count, rx, tx = core.shape
    if (max_rank := min(max_rank, count - 1)) < 1:
        return None
    values, vectors = leading_eigenpairs(core.path_gram(), max_rank + 1)
    rank = int((values > NEGLIGIBLE + count / 4).sum())
    if not 0 < rank <= max_rank:
        return None
    slices = core.combine(adjoint(vectors[:, :rank])).reshape(rank, rx * tx)
    first, second, exponents, scores = _round_products(slices, vectors[:, :rank].T)
    worth = scores > 0
    used = second[worth].any(0)
    if worth.sum() >= used.sum():
        return None
    score = scores[worth].sum() - BIT_PRICE * PATH_BITS * used.sum()
    first, second = first[worth].reshape(-1, rx, tx), second[worth][:, used]
    return Coding(score, kept[used], first, second, exponents[worth])


def factored_coding(core: Factored, kept: Array) -> Coding:
    first, second, exponents, scores = _round_products(*_singular_factors(core))
    worth = scores > 0  # (path, rank)
    by_path = (scores * worth).sum(1) - BIT_PRICE * PATH_BITS
    used = by_path > 0
    rank = extent(worth[used], 1)
    first, second = ((codes * worth[..., None])[used, :rank] for codes in (first, second))
    return Coding(by_path[used].sum(), kept[used], first, second, (exponents * worth)[used, :rank])


def _singular_factors(core: Factored) -> tuple[Array, Array]:
    """Each slice's SVD, through rank x rank matrices: orthogonal left rows, orthonormal right."""
    left, right = (side.astype(np.complex128) for side in core.arrays)
    values, vectors = np.linalg.eigh(right @ adjoint(right))
    norms = np.sqrt(np.maximum(values, 1e-14 * values[:, -1:]))[..., None]
    left = (vectors.mT * norms) @ left
    turn = np.linalg.eigh(left @ adjoint(left))[1][..., ::-1]
    return adjoint(turn) @ left, (turn.mT @ (adjoint(vectors) / norms)) @ right


def _round_products(first: Array, second: Array) -> tuple[Array, Array, Array, Array]:
    """Round a sum of orthogonal outer products of rows, in which those of `second` have norm 1.

    A row of `second` is scaled up to its partner's norm, so that errors in both cost the same.
    Returns both codes, the exponents that undo that scaling, and each product's score.
    """
    energies = squared(first).sum(-1, np.float64)
    first, first_costs = round_rows(first)
    second, exponents, second_costs = round_partners(second, energies)
    return first, second, exponents, energies - first_costs - second_costs


def round_partners(rows: Array, energies: Array) -> tuple[Array, Array, Array]:
    """Rows of norm 1, scaled up to these energies: codes, exponents to undo that, and costs."""
    exponents = exponent_of(np.maximum(energies, 1) ** -0.5)
    codes, costs = round_rows(rows * step_of(-exponents)[..., None].astype(np.float32))
    return codes, exponents, costs


def round_rows(rows: Array) -> tuple[Array, Array]:
    """The codes, and for each row its squared error plus the price of its bits."""
    rows = rows.astype(np.complex64, copy=False)
    codes = rounded(rows)
    bits = np.log2(1.1 + 15 * squared(codes))  # near the entropy of rounded Gaussian values
    return codes, squared(rows - codes).sum(-1, np.float64) + BIT_PRICE * bits.sum(-1, np.float64)


def extent(values: Array, axis: int) -> int:
    """One past the last index along `axis` at which anything is not zero."""
    others = tuple(other for other in range(values.ndim) if other != axis)
    return int(np.flatnonzero(values.any(others)).max(initial=-1)) + 1
