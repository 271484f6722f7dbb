"""Small links as dense arrays of one shape, so that NumPy handles many in each call.

For a link of a few thousand numbers, a call to NumPy costs more than the arithmetic in it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csistore.channel import Network
from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array, adjoint

SMALL_LINK = 8192  # the most complex numbers in the dense tensor of a link that is batched

_BATCH_NUMBERS = 1 << 17  # so that a batch and its temporaries stay in the processor's cache


class LinkBatch(NamedTuple):
    """Source links of one station. Each lists its paths first, and is then padded with zeros.

    Attributes:
        users: int64 (link,), ascending.
        slices: complex64 (link, path, rx, tx): X / |X|.
        norms: float64 (link,): |X|.
        is_listed: (link, path): False for padding.
        paths: int64 (link, path): the paths' numbers.
        delays, dopplers: float64 (link, path) in seconds and hertz. NaN if the link has none.
    """

    users: Array
    slices: Array
    norms: Array
    is_listed: Array
    paths: Array
    delays: Array
    dopplers: Array

    @classmethod
    def of(cls, block: LinkBlock) -> "LinkBatch":
        """From source links in any form but a time series."""
        sizes, count = block.sizes, len(block)
        rx, tx = int(sizes.rx[0]), int(sizes.tx[0])
        is_listed = np.arange(sizes.paths.max()) < sizes.paths[:, None]
        slices = np.zeros((*is_listed.shape, rx, tx), np.complex64)
        has_basis = sizes.path_rank > 0
        for rank in np.unique(sizes.rank[~has_basis]).tolist():
            is_chosen = ~has_basis & (sizes.rank == rank)
            arrays = block.take(np.flatnonzero(is_chosen)).arrays
            listed = arrays["core"]
            if rank:
                listed = listed.reshape(-1, rank, rx).mT @ arrays["right"].reshape(-1, rank, tx)
            slices[is_listed & is_chosen[:, None]] = listed.reshape(-1, rx, tx)
        for position in np.flatnonzero(has_basis).tolist():
            slices[position, : sizes.paths[position]] = block.link(position).slices()
        norms = np.sqrt(energies_of(slices))
        slices *= (1 / np.where(norms > 0, norms, 1)).astype(np.float32).reshape(count, 1, 1, 1)

        paths = np.zeros(is_listed.shape, np.int64)
        paths[is_listed] = block.arrays["paths"]
        delays, dopplers = np.full((2, *is_listed.shape), np.nan)
        delays[is_listed & (sizes.delay_rows > 0)[:, None]] = block.arrays["delays"]
        dopplers[is_listed & (sizes.doppler_rows > 0)[:, None]] = block.arrays["dopplers"]
        return cls(block.users, slices, norms, is_listed, paths, delays, dopplers)

    def take(self, links: Array) -> "LinkBatch":
        """The links at these ascending positions."""
        if len(links) == len(self.users):
            return self
        return LinkBatch(*(field[links] for field in self))


def has_small_links(source: Network) -> bool:
    """Whether the network's links are worked on in batches."""
    _, _, rx, tx, paths = source.shape
    return rx * tx * paths <= SMALL_LINK and not source.sampling.is_series


def is_small(block: LinkBlock) -> Array:
    """(link,): whether each link may be in a batch."""
    sizes = block.sizes
    return np.asarray((sizes.paths * sizes.rx * sizes.tx <= SMALL_LINK) & (sizes.snapshots == 0))


def batches(block: LinkBlock, is_chosen: Array | None = None) -> Iterator[LinkBatch]:
    """The links of a block, or those that are chosen (link,), which must be small."""
    chosen = np.arange(len(block)) if is_chosen is None else np.flatnonzero(is_chosen)
    if not len(chosen):
        return
    sizes = block.sizes
    rx, tx = int(sizes.rx[0]), int(sizes.tx[0])
    numbers = rx * max(int(sizes.paths[chosen].max()) * tx, rx)  # of a tensor, or of an A
    for part in np.array_split(
        chosen, min(len(chosen), -(-len(chosen) * numbers // _BATCH_NUMBERS))
    ):
        yield LinkBatch.of(block.take(part).written_out())


def energies_of(tensors: Array) -> Array:
    """The squared norm of each complex64 tensor (link, ...), as float64 (link,)."""
    parts = np.ascontiguousarray(tensors).reshape(len(tensors), -1).view(np.float32)
    return np.asarray(np.einsum("li,li->l", parts, parts, dtype=np.float64))


def project_batch(slices: Array, rx_bases: Array | None, tx_basis: Array | None) -> Array:
    """A^H X B for each slice X of (link, path, rx, tx). None stands for the identity.

    `rx_bases` is each link's A, as (link, rx, rank), and `tx_basis` is B (tx, rank).
    """
    links, paths, rx, tx = slices.shape
    if tx_basis is not None:
        rows = slices.reshape(links * paths * rx, tx)
        slices = (rows @ tx_basis).reshape(links, paths, rx, tx_basis.shape[1])
    if rx_bases is None:
        return slices
    if rx == 1:  # products of 1 x 1 matrices are slow
        return np.asarray(adjoint(rx_bases)[:, None] * slices)
    return np.asarray(adjoint(rx_bases)[:, None] @ slices)


def projection_errors(slices: Array, projected: Array, rx_bases: Array, tx_basis: Array) -> Array:
    """|X - A G B^H|^2 as (link,), for the `projected` G of slices X, on the rebuilt slices."""
    return energies_of(slices - project_batch(projected, adjoint(rx_bases), adjoint(tx_basis)))
