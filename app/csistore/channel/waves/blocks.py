"""Blocks of links whose rays are kept as plane waves, found and rebuilt for many links at once.

Finding and rebuilding work ray by ray. So links of one form are laid end to end as a single
*chain*: a `Link` whose path numbers are user x `_USER_STEP` + path.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csistore.channel.blocks import DTYPES, LinkBlock, LinkSizes
from csistore.channel.forms import Dense, Factored, Form, concatenated
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.waves.plane_waves import PlaneWaves, WaveFactors
from csistore.channel.waves.ports import Ports
from csistore.channel.waves.recovery import find_waves, may_be_waves

_USER_STEP = 1 << 32
_SEARCHED_ALONE = 64 << 10  # bytes: for a link of this size, a search of its own costs little
_MOST_SEARCHES = 8  # among smaller links. Each finds those that share one pair of arrays.


class Rays(NamedTuple):
    """Rays between one pair of arrays, of any number of links, by ascending user and path."""

    waves: PlaneWaves
    users: Array  # int64 (ray,)
    paths: Array  # int64 (ray,)
    delays: Array | None  # float64 (ray,) in seconds
    dopplers: Array | None  # float64 (ray,) in hertz

    @classmethod
    def joined(cls, groups: Sequence["Rays"]) -> "Rays":
        """The rays of different links between the same arrays, in order."""
        gains = np.concatenate([x.waves.gains for x in groups])
        steps = np.concatenate([x.waves.steps for x in groups])
        users = np.concatenate([x.users for x in groups])
        paths = np.concatenate([x.paths for x in groups])
        delays, dopplers = (
            None if parts[0] is None else np.concatenate([np.asarray(x) for x in parts])
            for parts in ([x.delays for x in groups], [x.dopplers for x in groups])
        )
        waves = replace(groups[0].waves, gains=gains, steps=steps)
        return cls(waves, users, paths, delays, dopplers).take(np.argsort(users, kind="stable"))

    def take(self, rays: Array) -> "Rays":
        """The rays at these positions, or where this mask is true."""
        delays, dopplers = (None if x is None else x[rays] for x in (self.delays, self.dopplers))
        return Rays(self.waves.take(rays), self.users[rays], self.paths[rays], delays, dopplers)

    def of_users(self, users: Array) -> "Rays":
        """Only the rays of these users' links."""
        return self.take(np.isin(self.users, users))


@dataclass(frozen=True, eq=False)
class WaveBlock(LinkBlock):
    """A block that knows its `rays`, so that `link` gives `WaveFactors`."""

    rays: Sequence[Rays] = ()

    @classmethod
    def knowing(cls, block: LinkBlock, rays: Sequence[Rays]) -> LinkBlock:
        """The same links. `rays` must be those that they were rebuilt from."""
        return cls(block.station, block.users, block.sizes, block.arrays, rays) if rays else block

    @classmethod
    def joined(cls, blocks: Sequence[LinkBlock]) -> LinkBlock:
        """As `LinkBlock.joined`, with the rays that any of them knows."""
        rays = [x for block in blocks if isinstance(block, WaveBlock) for x in block.rays]
        return cls.knowing(LinkBlock.joined(blocks), rays)

    def take(self, positions: Array) -> LinkBlock:
        """As `LinkBlock.take`, with the rays of those links."""
        block = super().take(positions)
        return self.knowing(block, _rays_of(self.rays, block.users))

    def link(self, position: int) -> Link:
        """The link of `users[position]`, as `WaveFactors` if all its path factors are waves."""
        link, user = super().link(position), self.users[position]
        if isinstance(link.core, Factored):
            for rays in self.rays:
                own = np.arange(*rays.users.searchsorted([user, user + 1]))
                if len(own) == len(link.paths):
                    waves = rays.waves.take(own)
                    return link.with_core(WaveFactors(link.core.left, link.core.right, waves))
        return link


class SeparatedBlock(NamedTuple):
    """Links as their plane waves and the rest. A link's rays are all in one entry of `rays`."""

    rest: LinkBlock  # the paths that are no plane waves, of the links that have such paths
    rays: Sequence[Rays] = ()

    @classmethod
    def of(cls, block: LinkBlock) -> "SeparatedBlock":
        """Find the plane waves in links of paths, which have no bases and no snapshots."""
        found, rests = list[Rays](), list[LinkBlock]()
        for links in _candidates(block):
            for _ in range(_MOST_SEARCHES):
                if not len(links) or (result := _search(links)) is None:
                    break
                found.append(result[0])
                rests.append(result[1])
                links = _without(links, result[0].users)
        if not found:
            return cls(block)
        untouched = _without(block, np.concatenate([rays.users for rays in found]))
        return cls(LinkBlock.joined([untouched, *rests]), found)

    @classmethod
    def joined(cls, parts: Sequence["SeparatedBlock"]) -> "SeparatedBlock":
        """The links of these blocks, in which no user comes twice.

        Either all of their links have delays or none, and likewise Dopplers.
        """
        by_arrays: dict[tuple[Ports, Ports], list[Rays]] = {}
        for rays in (rays for part in parts for rays in part.rays):
            by_arrays.setdefault((rays.waves.rx, rays.waves.tx), []).append(rays)
        rest = LinkBlock.joined([part.rest for part in parts])
        return cls(rest, [Rays.joined(groups) for groups in by_arrays.values()])

    @property
    def users(self) -> Array:
        """Those who have a link here, ascending."""
        return np.unique(np.concatenate([self.rest.users, *(x.users for x in self.rays)]))

    @property
    def nbytes(self) -> int:
        """About the memory that it takes."""
        return self.rest.nbytes + sum(96 * len(rays.users) for rays in self.rays)

    def of_users(self, users: Array) -> "SeparatedBlock":
        """Only the links of these users."""
        return SeparatedBlock(self.rest.of_users(users), _rays_of(self.rays, users))

    def link(self, user: int) -> Link | None:
        """The link of this user with all its paths, or None if there is none here."""
        whole = self.of_users(np.array([user])).rebuilt() if self.rays else self.rest
        return whole.link_of(user)

    def rebuilt(self) -> LinkBlock:
        """The links with all their paths, as path factors or slices."""
        if not self.rays:
            return self.rest
        station, parts = self.rest.station, []
        for rays in self.rays:
            mixed = self.rest.of_users(rays.users)
            if not len(mixed):
                parts.append(_unchained(station, _chain_of_rays(rays)))
                continue
            if (is_pure := ~np.isin(rays.users, mixed.users)).any():
                parts.append(_unchained(station, _chain_of_rays(rays.take(is_pure))))
            for links in _by_form(mixed):
                chain = _merged(_chain_of_rays(rays.of_users(links.users)), _chained(links))
                parts.append(_unchained(station, chain))
        parts.append(_without(self.rest, np.concatenate([part.users for part in parts])))
        return WaveBlock.knowing(LinkBlock.joined(list(filter(len, parts))), self.rays)


def _rays_of(groups: Sequence[Rays], users: Array) -> list[Rays]:
    chosen = (rays.of_users(users) for rays in groups)
    return [rays for rays in chosen if len(rays.users)]


def _without(block: LinkBlock, users: Array) -> LinkBlock:
    return block.of_users(block.users[~np.isin(block.users, users)])


def _by_form(block: LinkBlock) -> Iterator[LinkBlock]:
    """The dense links, and those of each rank of path factors."""
    ranks = block.sizes.rank
    return (block.of_users(block.users[ranks == rank]) for rank in np.unique(ranks))


def _candidates(block: LinkBlock) -> Iterator[LinkBlock]:
    """The links that may have plane waves, in the groups that are searched together."""
    for links in _by_form(block):
        if not (passed := may_be_waves(_chained(links).core)).any():
            continue
        has_any = np.logical_or.reduceat(passed, links.offsets["paths"][:-1])
        lengths = links.sizes.lengths()
        is_large = 8 * (lengths["core"] + lengths["right"]) >= _SEARCHED_ALONE
        for position in np.flatnonzero(has_any & is_large):
            yield links.take(np.array([position]))
        yield links.of_users(links.users[has_any & ~is_large])


def _search(links: LinkBlock) -> tuple[Rays, LinkBlock] | None:
    """The rays on the arrays that fit best, and the other paths of the links that have such."""
    chain = _chained(links)
    if (found := find_waves(chain.core)) is None:
        return None
    (waves, positions), (users, paths) = found, np.divmod(chain.paths, _USER_STEP)
    delays, dopplers = (None if x is None else x[positions] for x in (chain.delays, chain.dopplers))
    rays = Rays(waves, users[positions], paths[positions], delays, dopplers)
    is_left = np.isin(users, rays.users)
    is_left[positions] = False
    left = np.flatnonzero(is_left)
    return rays, _unchained(links.station, chain.with_core(chain.core.take(left), left))


def _chained(links: LinkBlock) -> Link:
    """Links of one form as a chain. Their slices are not copied."""
    size, arrays = LinkSizes(*(field[0] for field in links.sizes)), links.arrays
    rank, rx, tx = int(size.rank), int(size.rx), int(size.tx)
    core = (
        Factored(arrays["core"].reshape(-1, rank, rx), arrays["right"].reshape(-1, rank, tx))
        if rank
        else Dense(arrays["core"].reshape(-1, rx, tx))
    )
    return Link(
        core,
        links.users.repeat(links.sizes.paths) * _USER_STEP + arrays["paths"],
        arrays["delays"] if size.delay_rows else None,
        arrays["dopplers"] if size.doppler_rows else None,
    )


def _chain_of_rays(rays: Rays) -> Link:
    return Link(rays.waves.form(), rays.users * _USER_STEP + rays.paths, rays.delays, rays.dopplers)


def _unchained(station: int, chain: Link) -> LinkBlock:
    user_of_path, paths = np.divmod(chain.paths, _USER_STEP)
    users, counts = np.unique(user_of_path, return_counts=True)
    zeros, (_, rx, tx) = np.zeros_like(users), chain.core.shape
    sizes = LinkSizes(*[zeros] * len(LinkSizes._fields))._replace(
        paths=counts,
        slices=counts,
        rx=zeros + rx,
        tx=zeros + tx,
        rank=zeros + (chain.core.rank if isinstance(chain.core, Factored) else 0),
        delay_rows=zeros + (chain.delays is not None),
        doppler_rows=zeros + (chain.dopplers is not None),
    )
    given: dict[str, Array | None] = dict(zip(("core", "right"), chain.core.arrays, strict=False))
    given |= {"paths": paths, "delays": chain.delays, "dopplers": chain.dopplers}
    arrays: dict[str, Array] = {
        name: np.ascontiguousarray(() if (x := given.get(name)) is None else x, dtype).reshape(-1)
        for name, dtype in DTYPES.items()
    }
    return LinkBlock(station, users, sizes, arrays)


def _merged(first: Link, second: Link) -> Link:
    """The paths of both chains, in order."""
    paths = np.append(first.paths, second.paths)
    delays, dopplers = (
        None if ours is None or theirs is None else np.append(ours, theirs)
        for ours, theirs in [(first.delays, second.delays), (first.dopplers, second.dopplers)]
    )
    core, order = concatenated(_of_one_rank(first.core, second.core)), np.argsort(paths)
    return Link(core, paths, delays, dopplers).with_core(core.take(order), order)


def _of_one_rank(first: Form, second: Form) -> list[Form]:
    """Path factors are padded with zeros, or joining them would write every slice out."""
    if not (isinstance(first, Factored) and isinstance(second, Factored)):
        return [first, second]
    rank = max(first.rank, second.rank)
    return [
        Factored(*(np.pad(side, [(0, 0), (0, rank - x.rank), (0, 0)]) for side in x.arrays))
        for x in (first, second)
    ]
