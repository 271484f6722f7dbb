"""Blocks whose plane waves keep half a steering vector in place of their right path factors.

A ray's right factor has the same steering vector once for each polarisation, and zeros at the ports
of the other. Its phase is 0 at the centre of the array, so its second half is the conjugate of the
first, backwards. With two polarisations, that first half is an eighth of the factor, and it is all
that the kernel reads.
"""

from dataclasses import dataclass

import numpy as np

from csistore.channel.blocks import LinkBlock, span_indices, take_spans
from csistore.channel.linalg import Array
from csistore.channel.waves.blocks import WaveBlock
from csistore.channel.waves.ports import Ports

# A link with fewer keeps whole factors: pairing a vector's ports would cost more than it saves.
FEWEST_RAYS = 16


@dataclass(frozen=True, eq=False)
class SteeredBlock(LinkBlock):
    """A block in which some links are *steered*. `link` gives those as ordinary path factors.

    For a steered link, `arrays["right"]` holds `Ports.half_steering`, as (ray, element). The rank
    of its factors is the number of the station's polarisations.

    Attributes:
        tx_ports: int64 (link,): the `Ports.code` of the station's array, or 0 if it is not steered.
    """

    tx_ports: Array

    @classmethod
    def of(cls, block: LinkBlock) -> LinkBlock:
        """The same links, steered where the block knows that they are many plane waves alone."""
        if not isinstance(block, WaveBlock):
            return block
        size, tx_ports = block.sizes, np.zeros(len(block), np.int64)
        for rays in block.rays:
            rx, tx = rays.waves.rx, rays.waves.tx
            counts = np.bincount(block.users.searchsorted(rays.users), minlength=len(block))
            if tx.polarisations <= rx.polarisations:  # or else the gains are in the right factors
                are_many_waves = (counts == size.slices) & (counts >= FEWEST_RAYS)
                tx_ports[are_many_waves & (size.rank > 0)] = tx.code
        if not tx_ports.any():
            return LinkBlock(block.station, block.users, size, block.arrays)

        arrays = dict(block.arrays)
        steered = cls(block.station, block.users, size, arrays, tx_ports)
        whole, starts = block.arrays["right"], steered.offsets["right"]
        arrays["right"] = np.empty(starts[-1], np.complex64)
        for code in np.unique(tx_ports).tolist():
            links = np.flatnonzero(tx_ports == code)
            values = whole
            if len(links) < len(block):
                offsets = block.offsets["right"]
                values = take_spans(whole, offsets[links], np.diff(offsets)[links])
            if code:
                tx = steered.ports(links[0])
                by_ray = values.reshape(-1, tx.polarisations * tx.size)
                values = by_ray.take(tx.numbers()[0, : tx.half], axis=1).reshape(-1)
            if len(links) == len(block):
                arrays["right"] = values
            else:
                arrays["right"][span_indices(starts[links], np.diff(starts)[links])] = values
        return steered

    def lengths(self) -> dict[str, Array]:
        lengths, size = super().lengths(), self.sizes
        halves = size.slices * half_length(size.tx, size.rank)
        return lengths | {"right": np.where(self.tx_ports > 0, halves, lengths["right"])}

    def ports(self, position: int) -> Ports:
        """The station's array, in the steered link at this position."""
        return Ports.from_code(int(self.tx_ports[position]), int(self.sizes.tx[position]))

    def right_factors(self, position: int) -> Array:
        if not self.tx_ports[position]:
            return super().right_factors(position)
        tx, (start, stop) = self.ports(position), self.offsets["right"][position : position + 2]
        return tx.whole_steering(self.arrays["right"][start:stop].reshape(-1, tx.half))

    def take(self, positions: Array) -> LinkBlock:
        part = super().take(positions)
        return SteeredBlock(
            part.station, part.users, part.sizes, part.arrays, self.tx_ports[positions]
        )

    def written_out(self) -> LinkBlock:
        return LinkBlock.of_links(self.station, self)


def half_length(tx: Array, rank: Array) -> Array:
    """`Ports.half` of steered links with so many ports and this rank, each (link,)."""
    return np.asarray((tx // np.maximum(rank, 1) + 1) // 2)
