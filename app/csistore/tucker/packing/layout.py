"""What a compressed link stores, and how much of each ragged array that takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csistore.channel.blocks import take_spans
from csistore.channel.linalg import Array
from csistore.channel.waves.steered import FEWEST_RAYS, half_length

# The ragged arrays, in the order of a link's checksum.
ITEM_TYPES = {
    "paths": "<u4",
    "delays": "<f8",
    "dopplers": "<f8",
    "values": "<c8",
    "codes": "<u4",
    "exponents": "<i2",
    "owners": "<u4",
}

_CACHED_CODES = 1 << 15  # so many at a time, with their temporaries, stay in the processor's cache


class Antennas(NamedTuple):
    """How many antennas users and stations have."""

    rx: int
    tx: int


class Layout(NamedTuple):
    """The entries of some links in the tables of the same names. Every field is int64 (link,)."""

    path_count: Array  # the kept paths
    path_rank: Array  # the columns of C, which is stored only if they are fewer than the paths
    rx_rank: Array  # the rows of the core
    tx_rank: Array  # its columns
    slice_rank: Array  # of path factors; 0 for a dense core
    quantised: Array  # 1 for codes and exponents, and 0 for values
    snapshots: Array  # this and the next two are 0 unless the link is a time series
    slice_count: Array
    timing_rows: Array
    rx_ports: Array  # these two are a `Ports.code`, not a count; 0 unless it is plane waves
    tx_ports: Array

    @classmethod
    def of(cls, links: int, **fields: Array | int) -> "Layout":
        """From fields that are (link,) or the same for all links. The others are 0."""
        table = np.zeros((len(cls._fields), links), np.int64)
        for name, values in fields.items():
            table[cls._fields.index(name)] = values
        return cls(*table)

    def take(self, positions: Array | slice) -> "Layout":
        """That of the links at these positions."""
        return Layout(*(field[positions] for field in self))

    @property
    def slices(self) -> Array:
        """(link,): how many slices each core has."""
        return np.where(self.snapshots > 0, self.slice_count, self.path_rank)

    @property
    def timing_count(self) -> Array:
        """(link,): how many delays each link stores, and as many Dopplers."""
        return np.asarray(self.path_count * np.maximum(self.timing_rows, 1))

    def shapes(self, own_bases: Antennas | None) -> dict[str, Array]:
        """The tensors that any of the links store, in stored order, each as (link, axis).

        A link without that tensor has zeros. `own_bases` is None if links share their bases.
        """
        paths, slices, rx, tx = self.path_count, self.slices, self.rx_rank, self.tx_rank
        is_waves, is_factored = self.rx_ports > 0, self.slice_rank > 0
        is_core, factor_rows = ~is_waves, slices * self.slice_rank
        shapes = {}

        def add(name: str, is_stored: Array, *sizes: Array | int) -> None:
            if is_stored.any():
                shapes[name] = np.stack([size * is_stored for size in sizes], axis=1)

        if own_bases:
            add("rx_basis", is_core, own_bases.rx, rx)
            add("tx_basis", is_core, own_bases.tx, tx)
        add("path_basis", is_core & (self.path_rank < paths), paths, self.path_rank)
        add("time_basis", self.snapshots > 0, self.snapshots, slices)
        add("core", is_core & ~is_factored, slices, rx, tx)
        add("left", is_core & is_factored, factor_rows, rx)
        add("right", is_core & is_factored, factor_rows, tx)
        if is_waves.any():
            # A code that is a multiple of 4 has one polarisation, and any other has two.
            pairs = np.where(self.rx_ports % 4, 2, 1) * np.where(self.tx_ports % 4, 2, 1)
            add("gains", is_waves, paths, pairs)  # a pair is of an rx and a tx polarisation
            add("steps", is_waves, paths, 2)
        return shapes

    def lengths(self, own_bases: Antennas | None) -> dict[str, Array]:
        """How many items each link takes in each ragged array: (link,)."""
        numbers, exponents = np.zeros((2, len(self.quantised)), np.int64)
        for shape in self.shapes(own_bases).values():
            numbers += shape.prod(1)
            exponents += shape.sum(1)
        return {
            "paths": self.path_count,
            "delays": self.timing_count,
            "dopplers": self.timing_count,
            "values": numbers * (1 - self.quantised),
            "codes": 2 * numbers * self.quantised,
            "exponents": exponents * self.quantised,
            "owners": self.slice_count,
        }

    def is_steered(self, own_bases: Antennas | None) -> Array:
        """(link,): whether it is plane waves that are decoded as in a `SteeredBlock`."""
        polarisations = np.where(self.tx_ports % 4, 2, 1)
        is_whole = (self.rx_ports > 0) & (own_bases is not None)  # and not projected on bases
        has_many = self.path_count >= FEWEST_RAYS
        return np.asarray(is_whole & has_many & (self.slice_rank == polarisations))

    def decoded_bytes(self, own_bases: Antennas | None) -> Array:
        """(link,): the memory of each link's arrays when decoded. Plane waves become a core."""
        rx, tx, paths, rank = self.rx_rank, self.tx_rank, self.path_count, self.slice_rank
        right = np.where(self.is_steered(own_bases), half_length(tx, rank), rank * tx)
        numbers = self.slices * np.where(rank > 0, rank * rx + right, rx * tx)
        numbers += paths * self.path_rank * (self.path_rank < paths) + self.snapshots * self.slices
        if own_bases:
            numbers += (own_bases.rx * rx + own_bases.tx * tx) * (self.rx_ports == 0)
        return np.asarray(8 * (numbers + paths + 2 * self.timing_count + self.slice_count))


@dataclass(frozen=True, eq=False)
class PackedLinks:
    """Compressed links of one station as they are stored. None of them is silent or dropped.

    Attributes:
        users: int64 (link,).
        lengths: For each name in `ITEM_TYPES`, (link,): how many items each link has.
        items: For each of those names, the items of all links, one link after another.
    """

    users: Array
    layout: Layout
    lengths: dict[str, Array]
    items: dict[str, Array]

    @classmethod
    def joined(cls, parts: Sequence["PackedLinks"]) -> "PackedLinks":
        """The links of one or more parts, in the order of their users."""
        parts = [part for part in parts if len(part.users)] or parts[:1]
        whole = parts[0]
        if len(parts) > 1:
            whole = cls(
                np.concatenate([x.users for x in parts]),
                Layout(*map(np.concatenate, zip(*(x.layout for x in parts), strict=True))),
                {name: np.concatenate([x.lengths[name] for x in parts]) for name in ITEM_TYPES},
                {name: np.concatenate([x.items[name] for x in parts]) for name in ITEM_TYPES},
            )
        return whole if (np.diff(whole.users) > 0).all() else whole.take(np.argsort(whole.users))

    @cached_property
    def starts(self) -> dict[str, Array]:
        """For each ragged array, (link,): where each link's items start."""
        return {name: starts_of(lengths) for name, lengths in self.lengths.items()}

    def take(self, positions: Array) -> "PackedLinks":
        """The links at these positions."""
        lengths = {name: x[positions] for name, x in self.lengths.items()}
        items = {
            name: take_spans(x, self.starts[name][positions], lengths[name])
            for name, x in self.items.items()
        }
        return PackedLinks(self.users[positions], self.layout.take(positions), lengths, items)


def starts_of(lengths: Array) -> Array:
    """Where spans of these lengths (span,) start, if they follow each other from 0."""
    return np.asarray(lengths.cumsum() - lengths)


def zigzag(codes: Array) -> Array:
    """Complex codes as (..., 2) of uint32, in which 0, -1, 1, -2, ... become 0, 1, 2, 3, ..."""
    parts = np.ascontiguousarray(codes)[..., None].view(np.float32).astype(np.int32)
    return np.asarray((parts << 1) ^ (parts >> 31)).view(np.uint32)


def unzigzag(parts: Array) -> Array:
    """The inverse of `zigzag`: uint32 (..., 2) as complex64 (...)."""
    flat, values = parts.reshape(-1), np.empty(parts.size, np.float32)
    for start in range(0, len(flat), _CACHED_CODES):
        some = flat[start : start + _CACHED_CODES]
        values[start : start + _CACHED_CODES] = ((some >> 1) ^ -(some & 1)).view(np.int32)
    return values.view(np.complex64).reshape(parts.shape[:-1])


def fortran_order(tensors: Array) -> Array:
    """(link, n0, n1, ...) as a view (link, ..., n1, n0), whose C order is each tensor's Fortran."""
    return tensors.transpose(0, *range(tensors.ndim - 1, 0, -1))
