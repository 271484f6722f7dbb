"""Finding path factors. A single ray's slice has rank at most 2, one for each polarisation."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from csistore.channel.blocks import LinkBlock
from csistore.channel.forms import Factored, Form
from csistore.channel.linalg import Array, adjoint

# Every slice must equal its factors to within this share of its norm: complex64 rounding.
TOLERANCE = 1e-6
WORTH = 0.75  # factors are used if they leave at most this share of the numbers

_MAX_RANK = 8
_OVERSAMPLING = 4
_BLOCK_NUMBERS = 1 << 17  # slices are factored and checked while they are in the cache


def smallest_form(form: Form) -> Form:
    """The same tensor as path factors if they are exact and worth having, or else dense."""
    count, rx, tx = form.shape
    if isinstance(form, Factored) and count and form.rank <= _largest_rank(rx, tx):
        return form
    dense = form.dense()
    return next((factors for _, factors in _path_factors(dense.slices, np.array([count]))), dense)


def in_smallest_forms(block: LinkBlock, form: Form) -> LinkBlock:
    """`smallest_form` for many links at once.

    Args:
        block: The links, whose cores are replaced.
        form: Their slices (slice, rx, tx), one link after another, as `block.sizes` counts them.
    """
    if isinstance(form, Factored) and form.rank <= _largest_rank(*form.shape[1:]):
        return with_cores(block, form)
    dense = form.dense()
    block, parts, is_dense = with_cores(block, dense), [], np.ones(len(block), bool)
    for links, factors in _path_factors(dense.slices, block.sizes.slices):
        parts.append(with_cores(block.take(links), factors))
        is_dense[links] = False
    if not parts:
        return block
    if is_dense.any():
        parts.append(block.take(np.flatnonzero(is_dense)))
    return LinkBlock.joined(parts)


def with_cores(block: LinkBlock, form: Form) -> LinkBlock:
    """The block with `form` as its links' slices, one link after another."""
    core, right = form.arrays if isinstance(form, Factored) else (form.slices, form.slices[:0])
    rank = np.full(len(block), form.rank if isinstance(form, Factored) else 0)
    arrays = {**block.arrays, "core": core.reshape(-1), "right": right.reshape(-1)}
    return replace(block, sizes=block.sizes._replace(rank=rank), arrays=arrays)


def balanced(left: Array, right: Array) -> Factored:
    """Factors in complex64, with the gain moved to `left` by powers of two, which is exact.

    `left` is (slice, rank, rx), and `right` is (slice, rank, tx).
    """
    peaks = np.abs(right).max(-1, keepdims=True).astype(np.float64)
    inverses = np.ldexp(1.0, -np.frexp(peaks)[1].clip(-1000, 1000))
    sides = left * ((peaks > 0) / inverses), right * inverses
    return Factored(*(np.ascontiguousarray(side, np.complex64) for side in sides))


def least_ranks(matrices: Array, negligible: Array, enough: int) -> Array:
    """Lower bounds on the ranks of matrices, at a small part of the cost of their SVDs.

    A submatrix with the Gram matrix G, whose eigenvalues are l, has the effective rank
    sum l / (l + d) = size - trace((G / d + I)^-1). No eigenvalue adds more than 1 to that. With d
    at 100 times the energy that may be dropped, all that are dropped add at most 0.01.

    Args:
        matrices: (matrix, row, column)
        negligible: (matrix,): the energy that an approximation of lower rank may lose.
        enough: A bound is of no more use once it reaches this.

    Returns:
        int64 (matrix,)
    """
    wide = matrices if matrices.shape[1] <= matrices.shape[2] else matrices.mT
    _, rows, columns = wide.shape
    size, width = min(rows, enough + 1), min(columns, 2 * enough + 2)
    spread = np.arange(size)[:, None] * rows // size, np.arange(width) * columns // width
    some = np.ascontiguousarray(wide[:, *spread], np.complex128)
    grams = some @ adjoint(some)
    # The second term keeps the rounding of the Gram matrix far below d.
    floor = 100 * np.maximum(negligible, 1e-12 * np.einsum("nii->n", grams).real)
    grams *= 1 / np.where(floor > 0, floor, 1)[:, None, None]
    effective = size - np.einsum("nii->n", np.linalg.inv(grams + np.eye(size))).real
    return np.asarray(np.ceil(effective - 0.05), np.int64)


def row_energies(values: Array) -> Array:
    """The sum of |entry|^2 over the last axis of a complex64 array, in double precision."""
    parts = np.ascontiguousarray(values).view(np.float32)
    return np.asarray(np.einsum("...i,...i->...", parts, parts, dtype=np.float64))


def selected(values: Array, is_wanted: Array) -> Array:
    """`values[is_wanted]` for a mask of the first axis, with no copy if all are wanted."""
    return values if is_wanted.all() else np.asarray(values[is_wanted])


def _largest_rank(rx: int, tx: int) -> int:
    return int(WORTH * rx * tx / (rx + tx))


def _path_factors(slices: Array, counts: Array) -> Iterator[tuple[Array, Factored]]:
    """A randomised range finder over all slices at once, with every residual checked.

    `slices` is (slice, rx, tx), of links that have `counts` (link,) each. For each rank that links
    turn out to have, this yields their positions and their factors.
    """
    _, rx, tx = slices.shape
    limit = min(_largest_rank(rx, tx), _MAX_RANK)
    if not (limit and len(slices)):
        return
    link_of_slice, starts = np.arange(len(counts)).repeat(counts), counts.cumsum() - counts

    # Clusters and noise are turned away by a link's first, middle and last slice.
    is_candidate = np.ones(len(counts), bool)
    for place in 0, 1, 2:
        tried = np.flatnonzero(is_candidate & (counts > place))
        some = slices[starts[tried] + (counts[tried] - 1) * place // 2]
        negligible = TOLERANCE**2 * row_energies(some.reshape(-1, rx * tx))
        is_candidate[tried] = least_ranks(some, negligible, limit + 1) <= limit
        if not is_candidate.any():
            return
    slices, link_of_slice = (
        selected(x, is_candidate[link_of_slice]) for x in (slices, link_of_slice)
    )

    sketches = (slices @ _probes(tx, limit + _OVERSAMPLING)).astype(np.complex128)
    vectors, values, _ = np.linalg.svd(sketches, full_matrices=False)
    ranks = np.zeros(len(counts), np.int64)  # a link's is that of its slice of highest rank
    np.maximum.at(ranks, link_of_slice, (values > TOLERANCE / 2 * values[:, :1]).sum(1))
    for rank in np.unique(ranks[(ranks > 0) & (ranks <= limit)]).tolist():
        has_rank = ranks[link_of_slice] == rank
        ranges = vectors[has_rank, :, :rank].astype(np.complex64)  # (slice, rx, rank)
        right, is_exact = _projected(selected(slices, has_rank), ranges)
        is_factored = ranks == rank
        is_factored[link_of_slice[has_rank][~is_exact]] = False
        if is_factored.any():
            kept = is_factored[link_of_slice[has_rank]]
            factors = balanced(selected(ranges, kept).mT, selected(right, kept))
            yield np.flatnonzero(is_factored), factors


@lru_cache(maxsize=16)
def _probes(tx: int, count: int) -> Array:
    """Fixed random orthonormal columns: (tx, at most `count`)."""
    parts = np.random.default_rng(0).normal(size=(tx, count, 2))
    return np.linalg.qr(parts.view(complex)[..., 0])[0].astype(np.complex64)


def _projected(slices: Array, ranges: Array) -> tuple[Array, Array]:
    """Q^H X as (slice, rank, tx), and whether Q Q^H X is X to within rounding, as (slice,).

    X is `slices` (slice, rx, tx), and Q is `ranges` (slice, rx, rank).
    """
    count, rx, tx = slices.shape
    right, is_exact = np.empty((count, ranges.shape[2], tx), np.complex64), np.empty(count, bool)
    step = max(1, _BLOCK_NUMBERS // (rx * tx))
    for start in range(0, count, step):
        span = slice(start, start + step)
        rows = np.matmul(adjoint(ranges[span]), slices[span], out=right[span])
        residual = ranges[span] @ rows
        residual -= slices[span]
        lost, kept = (row_energies(x.reshape(len(x), -1)) for x in (residual, rows))
        is_exact[span] = lost <= TOLERANCE**2 * kept
    return right, is_exact
