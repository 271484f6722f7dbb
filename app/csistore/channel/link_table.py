"""Links and instants as the kernel reads them: records of sizes and addresses, not copies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csistore.channel.forms import Factored
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.errors import InvalidInputError

_MOST_TAP_NUMBERS = 1 << 22  # of the dense core that merging would make; past that, rays stay apart


class Stored(NamedTuple):
    """A link. After its sizes come the addresses of C-ordered arrays, with 0 for none."""

    paths: int
    slices: int
    rx: int
    tx: int
    rank: int  # of path factors; 0 for a dense core
    core: int  # or the left factors
    right: int
    path_basis: int
    rx_basis: int
    tx_basis: int
    rx_antennas: int  # the heights of those two
    tx_antennas: int
    delays: int
    dopplers: int
    # A *tap* is a run of slices: those of one owner in a time series, or else of one delay.
    taps: int
    tap_bounds: int
    tap_delays: int
    time_basis: int
    delays_change: int  # whether they have a row for each snapshot
    dopplers_change: int


class Moments(NamedTuple):
    """Instants of one snapshot, as the addresses of arrays with an entry for each.

    They are given by `seconds` and `hertz`, or by `samples`, or by `given`. The others are 0.
    """

    snapshot: int
    seconds: int
    hertz: int
    samples: int  # the numbers of stored frequencies
    given: int  # the addresses of rows of path coefficients


def address(values: Array | None) -> int:
    return 0 if values is None else int(values.__array_interface__["data"][0])


def checked(link: Link, network: Network) -> Link:
    """The link, if its shapes fit each other and the network. The kernel checks no index."""
    (slices, *widths), paths = link.core.shape, len(link.paths)
    if 0 in link.core.shape:
        return link
    sides = list(zip((link.rx_basis, link.tx_basis), network.ranks, widths, strict=True))
    rows = (1, len(link.time_basis)) if link.time_basis is not None else None
    timings = [(paths,)] if rows is None else [(count, paths) for count in rows]
    fits = (
        all(width <= rank and (x is None or x.shape == (rank, width)) for x, rank, width in sides)
        and link.core.arrays[0].shape[:-1] == link.core.arrays[-1].shape[:-1]
        and (link.path_basis is None or len(link.path_basis) == paths)
        and all(x is None or x.shape in timings for x in (link.delays, link.dopplers))
        and (
            slices == link.owner_count
            if link.time_basis is None
            else np.asarray(link.owners).shape == link.time_basis.shape[1:] == (slices,)
        )
    )
    if network.sampling.is_response:
        fits &= paths == network.shape.paths and not isinstance(link.core, Factored)
    if not fits:
        raise InvalidInputError(
            f"The arrays of a link with a core of {link.core.shape} and {paths} paths do not fit "
            f"each other, or its network's ranks {network.ranks}."
        )
    if (link.rx_basis is None) == (link.tx_basis is None):
        return link
    a, b = (np.eye(rank, width, dtype=np.complex64) if x is None else x for x, rank, width in sides)
    return replace(link, rx_basis=a, tx_basis=b)


class LinkTable:
    """`records` has a `Stored` for each link that is not silent, and keeps its arrays alive.

    `links` are those same links, whose paths may be in another order than they were given in.
    """

    def __init__(self, links: Mapping[tuple[int, int], Link], with_taps: bool = True) -> None:
        self.links, self._held, records = dict[tuple[int, int], Link](), list[Array](), []
        for pair, given in links.items():
            if 0 not in given.core.shape:
                self.links[pair], bounds = _in_taps(given, with_taps)
                records.append(self._record(self.links[pair], bounds))
        self.records = np.array(records, np.int64).reshape(-1, len(Stored._fields))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Addresses mean nothing in a copy, or in another process."""
        return LinkTable, (self.links,)

    @classmethod
    def joined(cls, tables: Sequence["LinkTable"]) -> "LinkTable":
        whole = cls({})
        whole.links = {pair: link for table in tables for pair, link in table.links.items()}
        whole._held = [values for table in tables for values in table._held]
        whole.records = np.concatenate([table.records for table in tables])
        return whole

    def lacking(self, chosen: Array) -> list[str]:
        """Which of delays and Dopplers some of these links have not."""
        return [name for name, absent in self._untimed.items() if absent[chosen].any()]

    @cached_property
    def _untimed(self) -> dict[str, Array]:
        """For each link, and last for the place -1 of silent ones."""
        columns = {name: Stored._fields.index(name) for name in ("delays", "dopplers")}
        return {name: np.append(self.records[:, x] == 0, False) for name, x in columns.items()}

    def _record(self, link: Link, bounds: Array | None) -> Stored:
        def held(values: Array | None, dtype: type = np.complex64) -> int:
            if values is None:
                return 0
            self._held.append(np.ascontiguousarray(values, dtype))
            return address(self._held[-1])

        core, is_series = link.core, link.time_basis is not None
        rank = core.rank if isinstance(core, Factored) else 0
        timing, tap_delays = (link.delays, link.dopplers), None
        if bounds is not None and link.delays is not None and not is_series:
            tap_delays = link.delays[bounds[:-1]]
        return Stored(
            len(link.paths),
            *core.shape,
            rank=rank,
            core=held(core.arrays[0]),
            right=held(core.arrays[-1]) if rank else 0,
            path_basis=held(link.path_basis),
            rx_basis=held(link.rx_basis),
            tx_basis=held(link.tx_basis),
            rx_antennas=0 if link.rx_basis is None else len(link.rx_basis),
            tx_antennas=0 if link.tx_basis is None else len(link.tx_basis),
            delays=held(link.delays, np.float64),
            dopplers=held(link.dopplers, np.float64),
            taps=0 if bounds is None else len(bounds) - 1,
            tap_bounds=held(bounds, np.int64),
            tap_delays=held(tap_delays, np.float64),
            time_basis=held(link.time_basis),
            delays_change=int(is_series and timing[0] is not None and len(timing[0]) > 1),
            dopplers_change=int(is_series and timing[1] is not None and len(timing[1]) > 1),
        )


def _in_taps(link: Link, by_delay: bool) -> tuple[Link, Array | None]:
    """The link with the slices of each tap together, and where the taps begin and end."""
    if link.time_basis is not None and link.owners is not None:
        order = np.argsort(link.owners, kind="stable")
        if (np.diff(order) < 0).any():
            profiles, owners = link.time_basis[:, order], link.owners[order]
            link = replace(link, core=link.core.take(order), time_basis=profiles, owners=owners)
        return link, np.searchsorted(np.asarray(link.owners), np.arange(link.owner_count + 1))
    if not by_delay or link.delays is None or link.path_basis is not None:
        return link, None
    count, rx, tx = link.core.shape
    sizes = np.unique(link.delays, return_counts=True)[1]
    if len(sizes) * rx * tx > _MOST_TAP_NUMBERS or (
        len(sizes) == count and not isinstance(link.core, Factored)
    ):
        return link, None
    if (np.diff(link.delays) < 0).any():
        order = np.argsort(link.delays, kind="stable")
        link = link.with_core(
            link.core.take(order), order, rx_basis=link.rx_basis, tx_basis=link.tx_basis
        )
    return link, np.append(0, sizes.cumsum())
