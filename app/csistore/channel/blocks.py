"""Many links of one station as a few flat arrays, so that work costs bytes and not links.

A Python object for each link suits links of megabytes. Real networks have up to millions of links
of a few hundred bytes, which are stored, decoded and computed on a *block* at a time.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csistore.channel.forms import Dense, Factored
from csistore.channel.linalg import Array, squared
from csistore.channel.link import Link

BLOCK_BYTES = 4 << 20  # what a block holds when decoded, unless a single link is larger

# The flat arrays of a block. They are named as in `Link`, except that `core` holds a dense core or
# else the left path factors, and `right` the right ones.
DTYPES: dict[str, type] = {
    "core": np.complex64,
    "right": np.complex64,
    "path_basis": np.complex64,
    "rx_basis": np.complex64,
    "tx_basis": np.complex64,
    "time_basis": np.complex64,
    "paths": np.int64,
    "delays": np.float64,
    "dopplers": np.float64,
    "owners": np.int64,
}


class LinkSizes(NamedTuple):
    """The shapes of the arrays of each link in a block. Every field is int64 (link,)."""

    paths: Array  # that it lists
    slices: Array  # of its core
    rx: Array  # the rows of the core
    tx: Array  # its columns
    rank: Array  # of path factors; 0 for a dense core
    path_rank: Array  # the columns of its path basis; 0 without one
    rx_antennas: Array  # the rows of its own rx basis; 0 without one
    tx_antennas: Array
    snapshots: Array  # 0 unless it is a time series
    delay_rows: Array  # 0 without delays; else 1, or in a time series 1 or `snapshots`
    doppler_rows: Array

    def lengths(self) -> dict[str, Array]:
        """How many items each link takes in each flat array: (link,)."""
        is_factored = self.rank > 0
        return {
            "core": self.slices * self.rx * np.where(is_factored, self.rank, self.tx),
            "right": self.slices * self.rank * self.tx,
            "path_basis": self.paths * self.path_rank,
            "rx_basis": self.rx_antennas * self.rx,
            "tx_basis": self.tx_antennas * self.tx,
            "time_basis": self.snapshots * self.slices,
            "paths": self.paths,
            "delays": self.delay_rows * self.paths,
            "dopplers": self.doppler_rows * self.paths,
            "owners": self.slices * (self.snapshots > 0),
        }


class LinkStack(NamedTuple):
    """Small links of one station as dense arrays of one shape, for batched NumPy.

    A path that a link does not have is a slice of zeros, whose delay and Doppler are 0.
    """

    users: Array  # (link,), ascending
    slices: Array  # complex64 (link, path, rx, tx)
    delays: Array | None = None  # float64 (link, path) in seconds
    dopplers: Array | None = None  # float64 (link, path) in hertz


@dataclass(frozen=True, eq=False)
class LinkBlock:
    """Links from one station, of any form, in one segment. Silent links are left out.

    Attributes:
        users: int64 (link,), ascending.
        sizes: The shapes of each link's arrays.
        arrays: For each name in `DTYPES`, that array of every link in C order, one after another.
    """

    station: int
    users: Array
    sizes: LinkSizes
    arrays: Mapping[str, Array]

    @classmethod
    def of_links(cls, station: int, links: Iterable[tuple[int, Link]]) -> "LinkBlock":
        """From (user, link) in ascending order. The arrays of a single link are not copied."""
        users, sizes, parts = [], [], {name: list[Array]() for name in DTYPES}
        for user, link in links:
            if 0 in link.core.shape:
                continue
            users.append(user)
            sizes.append(_sizes_of(link))
            for name, values in _arrays_of(link).items():
                if values is not None:
                    parts[name].append(np.ascontiguousarray(values, DTYPES[name]).reshape(-1))
        table = np.array(sizes, np.int64).reshape(-1, len(LinkSizes._fields))
        arrays = {name: _joined(pieces, DTYPES[name]) for name, pieces in parts.items()}
        return cls(station, np.array(users, np.int64), LinkSizes(*table.T), arrays)

    @classmethod
    def of_stack(
        cls, station: int, stack: LinkStack, keep_empty_paths: bool = False
    ) -> "LinkBlock":
        """Dense links without their empty paths. A frequency response must keep those."""
        _, _, rx, tx = stack.slices.shape
        is_listed = np.asarray(stack.slices.any((2, 3)))  # (link, path)
        is_link = np.asarray(is_listed.any(1))
        if keep_empty_paths:
            is_listed = np.broadcast_to(is_link[:, None], is_listed.shape)
        paths = is_listed.sum(1)[is_link]
        zeros = np.zeros_like(paths)
        sizes = LinkSizes(*[zeros] * len(LinkSizes._fields))._replace(
            paths=paths,
            slices=paths,
            rx=zeros + rx,
            tx=zeros + tx,
            delay_rows=zeros + (stack.delays is not None),
            doppler_rows=zeros + (stack.dopplers is not None),
        )
        arrays: dict[str, Array] = {name: np.zeros(0, dtype) for name, dtype in DTYPES.items()}
        arrays["paths"] = np.nonzero(is_listed)[1].copy()
        padded = {"core": stack.slices, "delays": stack.delays, "dopplers": stack.dopplers}
        for name, values in padded.items():
            if values is not None:
                arrays[name] = np.ascontiguousarray(values[is_listed], DTYPES[name]).reshape(-1)
        return cls(station, np.asarray(stack.users, np.int64)[is_link], sizes, arrays)

    @classmethod
    def joined(cls, blocks: Sequence["LinkBlock"]) -> "LinkBlock":
        """The links of one or more blocks of a station, in which no user comes twice."""
        if len(blocks) == 1:
            return blocks[0]
        blocks = [block.written_out() for block in blocks]
        users = np.concatenate([block.users for block in blocks])
        sizes = LinkSizes(*map(np.concatenate, zip(*(x.sizes for x in blocks), strict=True)))
        arrays = {name: np.concatenate([x.arrays[name] for x in blocks]) for name in DTYPES}
        return cls(blocks[0].station, users, sizes, arrays).take(np.argsort(users))

    def __len__(self) -> int:
        return len(self.users)

    def __iter__(self) -> Iterator[tuple[int, Link]]:
        """Each user with its link."""
        return ((user, self.link(position)) for position, user in enumerate(self.users.tolist()))

    @property
    def nbytes(self) -> int:
        """The memory that the block takes."""
        return sum(x.nbytes for x in (self.users, *self.sizes, *self.arrays.values()))

    def lengths(self) -> dict[str, Array]:
        """How many items each link takes in each flat array: (link,)."""
        return self.sizes.lengths()

    def written_out(self) -> "LinkBlock":
        """The same links with whole path factors, which a `SteeredBlock` does not hold."""
        return self

    @cached_property
    def offsets(self) -> dict[str, Array]:
        """For each flat array, (link + 1,): a link spans from its entry to the next one."""
        return {name: np.append(0, x.cumsum()) for name, x in self.lengths().items()}

    def link(self, position: int) -> Link:
        """The link of `users[position]`. Its arrays are views of the block's."""
        size = LinkSizes(*(field[position] for field in self.sizes))

        def part(name: str, *shape: Array | int) -> Array | None:
            if not all(shape):
                return None
            start, stop = self.offsets[name][position : position + 2]
            return self.arrays[name][start:stop].reshape(tuple(map(int, shape)))

        def timing(name: str, rows: Array) -> Array | None:
            values = part(name, rows, size.paths)
            return values if values is None or size.snapshots else values[0]

        core: Dense | Factored
        if size.rank:
            left = part("core", size.slices, size.rank, size.rx)
            core = Factored(np.asarray(left), self.right_factors(position))
        else:
            core = Dense(np.asarray(part("core", size.slices, size.rx, size.tx)))
        return Link(
            core,
            np.asarray(part("paths", size.paths)),
            delays=timing("delays", size.delay_rows),
            dopplers=timing("dopplers", size.doppler_rows),
            path_basis=part("path_basis", size.paths, size.path_rank),
            rx_basis=part("rx_basis", size.rx_antennas, size.rx),
            tx_basis=part("tx_basis", size.tx_antennas, size.tx),
            time_basis=part("time_basis", size.snapshots, size.slices),
            owners=part("owners", size.slices) if size.snapshots else None,
        )

    def right_factors(self, position: int) -> Array:
        """Those of the link at this position, which has path factors: (slice, rank, tx)."""
        start, stop = self.offsets["right"][position : position + 2]
        shape = -1, int(self.sizes.rank[position]), int(self.sizes.tx[position])
        return self.arrays["right"][start:stop].reshape(shape)

    def link_of(self, user: int) -> Link | None:
        """The link of this user, or None if the block does not hold one."""
        position = int(self.users.searchsorted(user))
        return (
            self.link(position) if position < len(self) and self.users[position] == user else None
        )

    def take(self, positions: Array) -> "LinkBlock":
        """A block of the links at these positions. Consecutive ones are not copied."""
        sizes, arrays = LinkSizes(*(field[positions] for field in self.sizes)), {}
        is_run = len(positions) > 0 and (np.diff(positions) == 1).all()
        for name, offsets in self.offsets.items():
            flat, starts = self.arrays[name], offsets[positions]
            lengths = offsets[1:][positions] - starts
            if is_run:
                arrays[name] = flat[starts[0] : starts[-1] + lengths[-1]]
            else:
                arrays[name] = take_spans(flat, starts, lengths)
        return LinkBlock(self.station, self.users[positions], sizes, arrays)

    def of_users(self, users: Array) -> "LinkBlock":
        """A block of only the links of these users."""
        is_wanted = np.isin(self.users, users)
        return self if is_wanted.all() else self.take(np.flatnonzero(is_wanted))

    @cached_property
    def is_plain(self) -> Array:
        """(link,): whether it is a dense slice for each path, with no basis or time axis."""
        size = self.sizes
        extras = size.rank + size.path_rank + size.rx_antennas + size.tx_antennas + size.snapshots
        return np.asarray(extras == 0)

    def stack(self, paths: int, rx: int, tx: int) -> LinkStack:
        """The links padded with zeros to (path, rx, tx). None of them may be a time series.

        The stack has delays, or Dopplers, only if every link has.
        """
        size, slices = self.sizes, np.zeros((len(self), paths, rx, tx), np.complex64)
        link_of_path = np.arange(len(self)).repeat(size.paths)
        is_whole = self.is_plain & (size.rx == rx) & (size.tx == tx)
        whole = self if is_whole.all() else self.take(np.flatnonzero(is_whole))
        listed = link_of_path[is_whole[link_of_path]], whole.arrays["paths"]
        slices[listed] = whole.arrays["core"].reshape(-1, rx, tx)
        for position in np.flatnonzero(~is_whole).tolist():
            tensor = self.link(position).tensor(paths)  # (rx, tx, path)
            slices[position, :, : len(tensor), : tensor.shape[1]] = tensor.transpose(2, 0, 1)

        def timing(name: str, rows: Array) -> Array | None:
            if not rows.all():
                return None
            values = np.zeros((len(self), paths))
            values[link_of_path, self.arrays["paths"]] = self.arrays[name]
            return values

        delays, dopplers = timing("delays", size.delay_rows), timing("dopplers", size.doppler_rows)
        return LinkStack(self.users, slices, delays, dopplers)

    @cached_property
    def energies(self) -> Array:
        """The squared norm of each link's core: float64 (link,)."""
        if not len(self):
            return np.zeros(0)
        power = squared(self.arrays["core"].astype(np.complex128))
        energies = np.add.reduceat(power, self.offsets["core"][:-1])
        for position in np.flatnonzero(self.sizes.rank).tolist():
            energies[position] = self.link(position).core.energy
        return energies


def in_blocks(
    station: int, links: Iterable[tuple[int, Link]], block_bytes: int = BLOCK_BYTES
) -> Iterator[LinkBlock]:
    """Links (user, link) in ascending order, as blocks of about `block_bytes`. None is empty."""
    waiting, nbytes = list[tuple[int, Link]](), 0
    for user, link in links:
        if 0 in link.core.shape:
            continue
        if waiting and nbytes + link.nbytes > block_bytes:
            yield LinkBlock.of_links(station, waiting)
            waiting, nbytes = [], 0
        waiting.append((user, link))
        nbytes += link.nbytes
    if waiting:
        yield LinkBlock.of_links(station, waiting)


def span_indices(starts: Array, lengths: Array) -> Array:
    """The indices of spans (span,) of a flat array, one span after another.

    >>> span_indices(np.array([5, 0]), np.array([2, 3])).tolist()
    [5, 6, 0, 1, 2]
    """
    before = lengths.cumsum() - lengths
    return np.asarray(np.arange(lengths.sum()) + (starts - before).repeat(lengths))


def take_spans(flat: Array, starts: Array, lengths: Array) -> Array:
    """A copy of these spans (span,) of a flat array, one after another."""
    if lengths.sum() > 256 * len(lengths):  # long spans are faster one by one than by an index each
        spans = zip(starts.tolist(), lengths.tolist(), strict=True)
        return np.concatenate([flat[start : start + length] for start, length in spans])
    return np.asarray(flat[span_indices(starts, lengths)])


def _sizes_of(link: Link) -> list[int]:
    """The link's entry in each field of `LinkSizes`."""

    def height(matrix: Array | None) -> int:
        return 0 if matrix is None else len(np.atleast_2d(matrix))

    rank = link.core.rank if isinstance(link.core, Factored) else 0
    path_rank = 0 if link.path_basis is None else link.path_basis.shape[1]
    others = link.rx_basis, link.tx_basis, link.time_basis, link.delays, link.dopplers
    return [len(link.paths), *link.core.shape, rank, path_rank, *map(height, others)]


def _arrays_of(link: Link) -> dict[str, Array | None]:
    core, *right = link.core.arrays
    named = {name: getattr(link, name) for name in DTYPES if name not in ("core", "right")}
    return {"core": core, "right": right[0] if right else None, **named}


def _joined(pieces: list[Array], dtype: type) -> Array:
    return pieces[0] if len(pieces) == 1 else np.concatenate([np.zeros(0, dtype), *pieces])
