"""Links as the kernel reads them: a table of sizes and addresses, with no copy of their numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from csistore.channel.forms import Factored
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.errors import InvalidInputError
from csistore.sinr.kernel.records import LinkRecord, address

# Rays of equal delay are not merged into taps if the dense core of those would have more entries.
_MOST_TAP_ENTRIES = 1 << 22


def checked(link: Link, network: Network) -> Link:
    """The link, provided that its shapes fit each other and the network.

    The kernel checks no index, so every link passes here first. The kernel also takes a link's own
    bases only as a pair, so a link that has just one gets the identity as its other.
    """
    if 0 in link.core.shape:
        return link
    if not _shapes_fit(link, network):
        raise InvalidInputError(
            f"The arrays of a link with a core of {link.core.shape} and {len(link.paths)} paths do "
            f"not fit each other, or its network's ranks {network.ranks}."
        )
    (_, rx, tx), (rx_rank, tx_rank) = link.core.shape, network.ranks
    if link.rx_basis is None and link.tx_basis is not None:
        return replace(link, rx_basis=np.eye(rx_rank, rx, dtype=np.complex64))
    if link.tx_basis is None and link.rx_basis is not None:
        return replace(link, tx_basis=np.eye(tx_rank, tx, dtype=np.complex64))
    return link


def _shapes_fit(link: Link, network: Network) -> bool:
    (slices, *widths), paths = link.core.shape, len(link.paths)
    bases_fit = all(
        width <= rank and (basis is None or basis.shape == (rank, width))
        for basis, rank, width in zip(
            (link.rx_basis, link.tx_basis), network.ranks, widths, strict=True
        )
    )
    factors_agree = link.core.arrays[0].shape[:-1] == link.core.arrays[-1].shape[:-1]
    paths_fit = link.path_basis is None or len(link.path_basis) == paths
    if network.sampling.is_response:  # the kernel looks its samples up by number
        paths_fit &= paths == network.shape.paths and not isinstance(link.core, Factored)
    timing_shapes: list[tuple[int, ...]]
    if link.time_basis is None:
        timing_shapes = [(paths,)]
        slices_fit = slices == link.owner_count
    else:
        timing_shapes = [(1, paths), (len(link.time_basis), paths)]
        slices_fit = np.shape(np.asarray(link.owners)) == link.time_basis.shape[1:] == (slices,)
    timing_fits = all(x is None or x.shape in timing_shapes for x in (link.delays, link.dopplers))
    return bases_fit and factors_agree and paths_fit and slices_fit and timing_fits


class LinkTable:
    """A `LinkRecord` for each link that is not silent. It keeps their arrays alive.

    Args:
        links: By (user, station). Each must have passed `checked`.
        with_taps: Whether to order rays by delay, so that the kernel can merge equal delays.

    Attributes:
        records: int64 (link, field of `LinkRecord`).
        links: The same links in the same order, by (user, station). Their paths may be reordered.
    """

    def __init__(self, links: Mapping[tuple[int, int], Link], with_taps: bool = True) -> None:
        self.links, self._arrays, records = dict[tuple[int, int], Link](), list[Array](), []
        for pair, given in links.items():
            if 0 not in given.core.shape:
                self.links[pair], tap_bounds = _ordered_by_taps(given, with_taps)
                records.append(self._record(self.links[pair], tap_bounds))
        self.records = np.array(records, np.int64).reshape(-1, len(LinkRecord._fields))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Addresses mean nothing in a copy, or in another process."""
        return LinkTable, (self.links,)

    @classmethod
    def joined(cls, tables: Sequence["LinkTable"]) -> "LinkTable":
        """One table with the rows of all of these, in order."""
        whole = cls({})
        whole.links = {pair: link for table in tables for pair, link in table.links.items()}
        whole._arrays = [values for table in tables for values in table._arrays]
        whole.records = np.concatenate([table.records for table in tables])
        return whole

    def missing_timing(self, rows: Array) -> list[str]:
        """Which of "delays" and "dopplers" any of the links in these rows lacks."""
        return [name for name, lacks in self._lacks.items() if lacks[rows].any()]

    @cached_property
    def _lacks(self) -> dict[str, Array]:
        """For each row, and last for the row -1 of silent links, which need neither."""
        columns = {name: LinkRecord._fields.index(name) for name in ("delays", "dopplers")}
        return {name: np.append(self.records[:, x] == 0, False) for name, x in columns.items()}

    def _record(self, link: Link, tap_bounds: Array | None) -> LinkRecord:
        def kept(values: Array | None, dtype: type = np.complex64) -> int:
            """The address of the array, in the order and type that the kernel reads."""
            if values is None:
                return 0
            self._arrays.append(np.ascontiguousarray(values, dtype))
            return address(self._arrays[-1])

        def changes(timing: Array | None) -> int:
            return int(is_series and timing is not None and len(timing) > 1)

        core, is_series = link.core, link.time_basis is not None
        rank = core.rank if isinstance(core, Factored) else 0
        tap_delays = None
        if tap_bounds is not None and link.delays is not None and not is_series:
            tap_delays = link.delays[tap_bounds[:-1]]
        return LinkRecord(
            len(link.paths),
            *core.shape,
            rank=rank,
            core=kept(core.arrays[0]),
            right=kept(core.arrays[-1]) if rank else 0,
            path_basis=kept(link.path_basis),
            rx_basis=kept(link.rx_basis),
            tx_basis=kept(link.tx_basis),
            rx_antennas=0 if link.rx_basis is None else len(link.rx_basis),
            tx_antennas=0 if link.tx_basis is None else len(link.tx_basis),
            delays=kept(link.delays, np.float64),
            dopplers=kept(link.dopplers, np.float64),
            taps=0 if tap_bounds is None else len(tap_bounds) - 1,
            tap_bounds=kept(tap_bounds, np.int64),
            tap_delays=kept(tap_delays, np.float64),
            time_basis=kept(link.time_basis),
            delays_change=changes(link.delays),
            dopplers_change=changes(link.dopplers),
        )


def _ordered_by_taps(link: Link, by_delay: bool) -> tuple[Link, Array | None]:
    """The link with the slices of each tap side by side, and `LinkRecord.tap_bounds`.

    The bounds are None where merging slices would gain nothing, or take too much memory.
    """
    if link.time_basis is not None and link.owners is not None:
        order = np.argsort(link.owners, kind="stable")
        if (np.diff(order) < 0).any():
            profiles, owners = link.time_basis[:, order], link.owners[order]
            link = replace(link, core=link.core.take(order), time_basis=profiles, owners=owners)
        return link, np.searchsorted(np.asarray(link.owners), np.arange(link.owner_count + 1))
    if not by_delay or link.delays is None or link.path_basis is not None:
        return link, None
    slices, rx, tx = link.core.shape
    tap_sizes = np.unique(link.delays, return_counts=True)[1]
    is_merged_already = len(tap_sizes) == slices and not isinstance(link.core, Factored)
    if is_merged_already or len(tap_sizes) * rx * tx > _MOST_TAP_ENTRIES:
        return link, None
    if (np.diff(link.delays) < 0).any():
        order = np.argsort(link.delays, kind="stable")
        link = link.with_core(
            link.core.take(order), order, rx_basis=link.rx_basis, tx_basis=link.tx_basis
        )
    return link, np.append(0, tap_sizes.cumsum())
