"""The forms of `cheapest_form`, `sampled` and `waves`, for a batch of small links at once.

The rules and the scores are those of one link. Where that drops a path, a row or a column, a batch
sets it to zero and marks it as not stored.
"""

from typing import NamedTuple

import numpy as np

from csistore.channel.linalg import Array, adjoint, squared
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.tucker.packing.pack import PaddedTensor
from csistore.tucker.quantisation.cheapest_form import (
    BIT_PRICE,
    NEGLIGIBLE,
    PATH_BITS,
    ZERO_COST,
    peak_phases,
    round_products,
    round_slices,
)
from csistore.tucker.quantisation.waves import round_rays


class BatchCoding(NamedTuple):
    """One form, for those links of a batch that can take it.

    Attributes:
        links: (link,), their positions in the batch.
        scores: (link,), in squared steps. Storing nothing scores 0.
        is_kept: (link, path), the paths that are stored.
        tensors: By name in stored order. Codes that are not stored are 0.
    """

    links: Array
    scores: Array
    is_kept: Array
    tensors: dict[str, PaddedTensor]


class _Trimmed(NamedTuple):
    """Scaled cores without their negligible paths, and trailing rows and columns."""

    links: Array  # (link,): positions in the batch
    cores: Array  # (link, path, rx, tx)
    is_kept: Array  # (link, path)
    entries: Array  # (link,): how many entries of a slice are left
    rx_exponents: Array  # (link, rx)
    tx_exponents: Array  # (link, tx)


def core_codings(
    cores: Array, is_listed: Array, rx_exponents: Array, tx_exponents: Array, is_response: bool
) -> list[BatchCoding]:
    """Dense cores, and dense cores with a path basis C.

    Args:
        cores: complex64 (link, path, rx, tx), scaled so that the step is 1 in every entry.
        is_listed: (link, path), False for padding.
        rx_exponents, tx_exponents: (link, rx) and (link, tx), which undo the scaling.
        is_response: Whether paths are frequencies. These are all stored, and take no delay.
    """
    power = squared(cores)
    by_entry = power.sum(1)  # (link, rx, tx)
    has_row = up_to_last(by_entry.sum(2) > NEGLIGIBLE)
    has_column = up_to_last(by_entry.sum(1) > NEGLIGIBLE)
    is_kept = is_listed if is_response else np.einsum("lprt->lp", power) > NEGLIGIBLE
    links = np.flatnonzero(has_row[:, 0] & has_column[:, 0] & is_kept.any(1))
    if not len(links):
        return []
    rx, tx = int(has_row[links].sum(1).max()), int(has_column[links].sum(1).max())
    is_entry = has_row[links, :rx, None] & has_column[links, None, :tx]
    cores, is_kept = cores[links, :, :rx, :tx], is_kept[links]
    cores *= is_entry[:, None] & is_kept[:, :, None, None]
    trimmed = _Trimmed(
        links,
        cores,
        is_kept,
        is_entry.sum((1, 2)),
        rx_exponents[links, :rx],
        tx_exponents[links, :tx],
    )

    paths = is_kept.sum(1)
    rows = cores.reshape(*is_kept.shape, rx * tx)
    ranks, vectors = _path_bases(rows, NEGLIGIBLE + paths / 4)
    max_ranks = paths - 1
    if not is_response:  # C and its core have at most twice the numbers of the dense core
        max_ranks = np.minimum(max_ranks, 2 * paths * trimmed.entries // (trimmed.entries + paths))
    dense = _dense_coding(trimmed, is_response)
    if is_response:
        dense.scores[4 * ranks <= paths] = 0  # C is plainly better
    mixed = np.flatnonzero((ranks > 0) & (ranks <= max_ranks))
    if not len(mixed):
        return [dense]
    trimmed, vectors = (
        _Trimmed(*(x[mixed] for x in trimmed)),
        vectors[mixed, :, : ranks[mixed].max()],
    )
    return [dense, _mixed_coding(trimmed, vectors, is_response)]


def _path_bases(rows: Array, least: Array) -> tuple[Array, Array]:
    """The left singular vectors of each matrix (link, path, n) with more energy than `least`.

    Returns:
        How many there are (link,), and the vectors (link, path, vector), strongest first and
        followed by zeros.
    """
    rows = rows.astype(np.complex128)
    is_wide = rows.shape[1] <= rows.shape[2]  # the smaller Gram matrix is decomposed
    values, vectors = np.linalg.eigh(rows @ adjoint(rows) if is_wide else adjoint(rows) @ rows)
    values, vectors = np.flip(values, -1), np.flip(vectors, -1)
    is_strong = values > least[:, None]
    if not is_wide:
        vectors = rows @ vectors / np.sqrt(np.where(is_strong, values, 1))[:, None]
    vectors = vectors * (is_strong[:, None] * peak_phases(vectors).conj())
    return is_strong.sum(1), vectors.astype(np.complex64)


def _dense_coding(trimmed: _Trimmed, is_response: bool) -> BatchCoding:
    """Each path's slice rounded, or dropped if it is not worth its bits."""
    rows = trimmed.cores.reshape(*trimmed.is_kept.shape, -1)  # (link, path, entry)
    codes, costs = round_slices(rows)
    costs -= ZERO_COST * (rows.shape[2] - trimmed.entries[:, None])  # padding is not stored
    scores = squared(rows).sum(2, np.float64) - costs - BIT_PRICE * PATH_BITS * (not is_response)
    is_worth = trimmed.is_kept & (scores > 0)
    is_kept = trimmed.is_kept if is_response else is_worth
    codes[~is_worth] = 0
    tensors = {"core": _core(trimmed, codes, is_kept)}
    return BatchCoding(trimmed.links, (scores * is_worth).sum(1), is_kept, tensors)


def _mixed_coding(trimmed: _Trimmed, vectors: Array, is_response: bool) -> BatchCoding:
    """A core of the slices along `vectors` (link, path, slice), with those as its C."""
    rows = trimmed.cores.reshape(*trimmed.is_kept.shape, -1)  # (link, path, entry)
    products = round_products(adjoint(vectors) @ rows, vectors.mT, round_slices)
    padding = rows.shape[2] - trimmed.entries + (~trimmed.is_kept).sum(1)
    by_slice = products.scores + ZERO_COST * padding[:, None]
    is_worth = by_slice > 0  # (link, slice)
    products.codes[~is_worth] = products.unit_codes[~is_worth] = 0
    scores, is_kept = (by_slice * is_worth).sum(1), trimmed.is_kept
    if not is_response:
        is_kept = np.asarray(products.unit_codes.any(1))
        scores -= BIT_PRICE * PATH_BITS * is_kept.sum(1)
        scores[is_worth.sum(1) >= is_kept.sum(1)] = 0  # C would save no slice
    exponents = np.zeros(is_kept.shape, np.int16), products.exponents
    tensors = {
        "path_basis": PaddedTensor(products.unit_codes.mT, (is_kept, is_worth), exponents),
        "core": _core(trimmed, products.codes, is_worth),
    }
    return BatchCoding(trimmed.links, scores, is_kept, tensors)


def _core(trimmed: _Trimmed, codes: Array, is_stored: Array) -> PaddedTensor:
    """Codes (link, slice, entry) as cores, without trailing rows and columns of zeros."""
    codes = codes.reshape(*is_stored.shape, *trimmed.cores.shape[2:])
    is_used = (codes != 0).any(1)  # (link, rx, tx)
    return PaddedTensor(
        codes,
        (is_stored, up_to_last(is_used.any(2)), up_to_last(is_used.any(1))),
        (np.zeros(is_stored.shape, np.int16), trimmed.rx_exponents, trimmed.tx_exponents),
    )


def waves_coding(
    waves: PlaneWaves, is_listed: Array, energies: Array, even_weights: Array
) -> BatchCoding:
    """Plane waves, each ray at a precision of its own.

    Args:
        waves: The rays of all links, one link after another.
        is_listed: (link, path), which paths those rays are.
        energies, even_weights: (link, path) and (link,), as `round_rays` takes them.
    """
    count = len(is_listed)
    by_ray, codes = round_rays(waves, energies[is_listed], even_weights.repeat(is_listed.sum(1)))
    scores = by_link(by_ray.clip(0), is_listed)
    is_kept, tensors = scores > 0, {}
    for name, tensor in codes.items():
        ray_exponents, column_exponents = tensor.exponents
        columns = np.tile(column_exponents, (count, 1))
        tensors[name] = PaddedTensor(
            by_link(tensor.codes, is_listed) * is_kept[..., None],
            (is_kept, np.ones(columns.shape, bool)),
            (by_link(ray_exponents, is_listed), columns),
        )
    return BatchCoding(np.arange(count), scores.sum(1), is_kept, tensors)


def by_link(values: Array, is_listed: Array) -> Array:
    """Values (ray, ...) of the listed paths (link, path), as (link, path, ...) padded with 0."""
    padded = np.zeros((*is_listed.shape, *values.shape[1:]), values.dtype)
    padded[is_listed] = values
    return padded


def up_to_last(flags: Array) -> Array:
    """For flags (link, n): True up to and including each link's last True."""
    return np.flip(np.logical_or.accumulate(np.flip(flags, -1), -1), -1)
