"""A block of links as the kernel reads it: a table of sizes and addresses into its flat arrays."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from csistore.channel.blocks import DTYPES, LinkBlock
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.channel.waves.ports import Ports
from csistore.channel.waves.steered import SteeredBlock
from csistore.errors import InvalidInputError
from csistore.sinr.kernel.records import LinkRecord, address, table_of
from csistore.sinr.taps import Taps, ordered_by_taps


class LinkTable:
    """A `LinkRecord` for each link of a block. It keeps alive the arrays that they point to.

    The kernel checks no index. So every link that it sees comes through here, and is refused
    unless its shapes fit each other and its `network`.

    Args:
        with_taps: Whether to order rays by delay, so that the kernel can merge equal delays.

    Attributes:
        block: The same links, whose paths may be in another order. Plane waves are steered.
        records: int64 (link, field of `LinkRecord`).
    """

    def __init__(self, block: LinkBlock, network: Network, with_taps: bool = True) -> None:
        check_block(block := SteeredBlock.of(block), network)
        self.__setstate__(ordered_by_taps(_with_both_bases(block, network), with_taps))

    def __getstate__(self) -> tuple[LinkBlock, Taps]:
        """Addresses mean nothing in a copy, or in another process."""
        return self.block, self._taps

    def __setstate__(self, state: tuple[LinkBlock, Taps]) -> None:
        self.block, self._taps = state
        self._port_numbers = {code: x.numbers() for code, x in _steered_arrays(self.block).items()}
        self.records = _records(*state, self._port_numbers)

    @property
    def nbytes(self) -> int:
        """The memory that the table and its block take."""
        indexes = *self._taps, *self.block.offsets.values(), self.records
        return self.block.nbytes + sum(values.nbytes for values in indexes)


class Records:
    """The records of one or more tables, which it keeps alive, with what callers must know of them.

    Attributes:
        table: int64 (link, field of `LinkRecord`). It lacks silent links, whose row is -1.
    """

    def __init__(self, tables: list[LinkTable]) -> None:
        self.tables, empty = tables, np.zeros((0, len(LinkRecord._fields)), np.int64)
        parts = [table.records for table in tables]
        self.table = parts[0] if len(parts) == 1 else np.concatenate([empty, *parts])
        self.first_rows = np.cumsum([0, *map(len, parts)])  # of each table, and the end

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Addresses mean nothing in a copy, or in another process."""
        return Records, (self.tables,)

    def link(self, row: int) -> Link:
        """The link in this row."""
        number = int(self.first_rows.searchsorted(row, side="right")) - 1
        return self.tables[number].block.link(row - self.first_rows[number])

    def missing_timing(self, rows: Array) -> list[str]:
        """Which of "delays" and "dopplers" any of the links in these rows lacks."""
        return [name for name in ("delays", "dopplers") if self._lacks[name][rows].any()]

    def has_own_bases(self, rows: Array) -> Array:
        """For each of these rows, whether its link has bases of its own."""
        return np.asarray(~self._lacks["rx_basis"][rows] & (rows >= 0))

    def are_sums_of_slices(self, rows: Array, is_response: bool) -> bool:
        """Whether each of these links is a weighted sum of its slices, in its network's bases.

        A frequency response is none if it has a slice for each sample.
        """
        if is_response and self._lacks["path_basis"][rows].any():
            return False
        return not self.has_own_bases(rows).any()

    def check_snapshot(self, snapshot: int) -> None:
        """Refuse a snapshot of their segment that any of the links is too short for."""
        if snapshot >= self._snapshots:
            raise InvalidInputError(f"The arrays of a link do not fit its snapshot {snapshot}.")

    @cached_property
    def _snapshots(self) -> float:
        """How many snapshots every link has. One that is no time series serves for any."""
        counts = np.concatenate([[0], *(x.block.sizes.snapshots for x in self.tables)])
        return float(counts.astype(float).min(where=counts > 0, initial=np.inf))

    @cached_property
    def _lacks(self) -> dict[str, Array]:
        """For each row, and last for the row -1 of silent links, which lack nothing."""
        names = "delays", "dopplers", "rx_basis", "path_basis"
        columns = {name: LinkRecord._fields.index(name) for name in names}
        return {name: np.append(self.table[:, x] == 0, False) for name, x in columns.items()}


def check_block(block: LinkBlock, network: Network) -> None:
    """Refuse a block unless every link's shapes fit each other and the network."""
    size, (rx_rank, tx_rank), shape = block.sizes, network.ranks, network.shape
    owners = np.where(size.path_rank > 0, size.path_rank, size.paths)
    rows = np.maximum(size.snapshots, 1)
    fits = (  # (link,)
        (np.min(size, axis=0) >= 0)
        & (np.min([size.paths, size.slices, size.rx, size.tx], axis=0) > 0)
        & (size.rx <= rx_rank)
        & (size.tx <= tx_rank)
        & ((size.rx_antennas == 0) | (size.rx_antennas == rx_rank))
        & ((size.tx_antennas == 0) | (size.tx_antennas == tx_rank))
        & ((size.snapshots > 0) | (size.slices == owners))
        & ((size.snapshots > 0) == size.snapshots.any())
        & ((size.delay_rows <= 1) | (size.delay_rows == rows))
        & ((size.doppler_rows <= 1) | (size.doppler_rows == rows))
        & (block.users >= 0)
        & (block.users < shape.users)
    )
    if network.sampling.is_response:  # the kernel looks its samples up by number
        fits &= (size.paths == shape.paths) & (size.rank == 0)

    if isinstance(block, SteeredBlock):
        for code, tx in _steered_arrays(block).items():
            is_array = (size.tx == tx.size) & (size.rank == tx.polarisations)
            fits &= is_array | (block.tx_ports != code)

    def is_whole(name: str) -> bool:
        flat = block.arrays[name]
        in_order = flat.dtype == DTYPES[name] and flat.flags.c_contiguous
        return in_order and flat.shape == (block.offsets[name][-1],)

    if fits.all() and all(map(is_whole, DTYPES)):
        paths, owner = block.arrays["paths"], block.arrays["owners"]
        owner_limits = owners.repeat(size.slices * (size.snapshots > 0))
        if _all_within(paths, shape.paths) and _all_within(owner, owner_limits):
            return
    raise InvalidInputError(
        f"The arrays of a link from station {block.station} do not fit each other, or its "
        f"network's ranks {network.ranks} and {shape.paths} paths."
    )


def _all_within(indices: Array, limits: Array | int) -> bool:
    return bool(((indices >= 0) & (indices < limits)).all())


def _steered_arrays(block: LinkBlock) -> dict[int, Ports]:
    """The station's arrays in the block's steered links, by their codes."""
    if not isinstance(block, SteeredBlock):
        return {}
    codes, firsts = (x.tolist() for x in np.unique(block.tx_ports, return_index=True))
    return {code: block.ports(first) for code, first in zip(codes, firsts, strict=True) if code}


def _with_both_bases(block: LinkBlock, network: Network) -> LinkBlock:
    """The kernel takes a link's own bases only as a pair, so a lone one gets the identity."""
    if ((block.sizes.rx_antennas > 0) == (block.sizes.tx_antennas > 0)).all():
        return block

    def completed(link: Link) -> Link:
        (_, rx, tx), (rx_rank, tx_rank) = link.core.shape, network.ranks
        if link.rx_basis is None and link.tx_basis is not None:
            return replace(link, rx_basis=np.eye(rx_rank, rx))
        if link.tx_basis is None and link.rx_basis is not None:
            return replace(link, tx_basis=np.eye(tx_rank, tx))
        return link

    return LinkBlock.of_links(block.station, ((user, completed(link)) for user, link in block))


def _records(block: LinkBlock, taps: Taps, port_numbers: dict[int, Array]) -> Array:
    def addresses(flat: Array, offsets: Array) -> Array:
        """Of each link's span of a flat array, or 0 where that is empty."""
        return np.where(np.diff(offsets) > 0, address(flat) + flat.itemsize * offsets[:-1], 0)

    size = block.sizes
    stored = {name: addresses(block.arrays[name], block.offsets[name]) for name in DTYPES}
    bound_offsets = np.append(0, (taps.counts + (taps.counts > 0)).cumsum())
    delay_offsets = np.append(0, (taps.counts * (size.snapshots == 0)).cumsum())
    tx_ports = np.zeros(len(block), np.int64)
    if isinstance(block, SteeredBlock):
        for code, numbers in port_numbers.items():
            tx_ports[block.tx_ports == code] = address(numbers)
    columns = {
        "right": stored["right"] * (tx_ports == 0),
        "steering": stored["right"] * (tx_ports != 0),
        "tx_ports": tx_ports,
        "paths": size.paths,
        "slices": size.slices,
        "rx": size.rx,
        "tx": size.tx,
        "rank": size.rank,
        "rx_antennas": size.rx_antennas,
        "tx_antennas": size.tx_antennas,
        "taps": taps.counts,
        "tap_bounds": addresses(taps.bounds, bound_offsets),
        "tap_delays": addresses(taps.delays, delay_offsets),
        "delays_change": size.delay_rows > 1,
        "dopplers_change": size.doppler_rows > 1,
    }
    return table_of(tuple((stored | columns)[name] for name in LinkRecord._fields))
