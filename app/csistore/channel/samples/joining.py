"""Blocks of links over runs of snapshots, joined into a block over their whole segment."""

from collections.abc import Mapping, Sequence

import numpy as np

from csistore.channel.blocks import DTYPES, LinkBlock, LinkSizes, span_indices
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.samples import series

_LINK_STEP = 1 << 32  # a path of a block is known by link x this + its number


def joined_link(runs: Mapping[int, Link], snapshots: int, rx: int, tx: int) -> Link:
    """A link over `snapshots`, from its runs by their first snapshot. The gaps are silent."""
    parts, reached = [], 0
    for first, link in sorted(runs.items()):
        if first > reached:
            parts.append(series.silent_series(rx, tx, first - reached))
        parts.append(link)
        reached = first + len(np.asarray(link.time_basis))
    if reached < snapshots:
        parts.append(series.silent_series(rx, tx, snapshots - reached))
    return series.joined(parts)


def joined_block(runs: Sequence[tuple[int, LinkBlock]], snapshots: int) -> LinkBlock:
    """`joined_link` for every user of these blocks, each given with its first snapshot.

    Links that are dense and have no C are joined at once. The others, which are large enough to
    have been factorised, are joined one by one.
    """
    station, size = runs[0][1].station, runs[0][1].sizes
    if all((block.sizes.snapshots == snapshots).all() for _, block in runs):
        return LinkBlock.joined([block for _, block in runs])
    users = np.unique(np.concatenate([block.users for _, block in runs]))
    factorised = np.unique(
        np.concatenate([x.users[x.sizes.rank + x.sizes.path_rank > 0] for _, x in runs])
    )
    parts = []
    if len(dense := np.setdiff1d(users, factorised)):
        chosen = [(first, x.of_users(dense)) for first, x in sorted(runs, key=lambda run: run[0])]
        parts.append(_joined_dense(dense, [run for run in chosen if len(run[1])], snapshots))
    if len(factorised):
        links = []
        for user in factorised.tolist():
            own = {first: link for first, block in runs if (link := block.link_of(user))}
            links.append((user, joined_link(own, snapshots, int(size.rx[0]), int(size.tx[0]))))
        parts.append(LinkBlock.of_links(station, links))
    return LinkBlock.joined(parts)


def _joined_dense(users: Array, runs: Sequence[tuple[int, LinkBlock]], snapshots: int) -> LinkBlock:
    """A link gets the paths of all its runs, their slices in turn, and a block-diagonal T."""
    like, zeros = runs[0][1], np.zeros_like(users)
    rx, tx = int(like.sizes.rx[0]), int(like.sizes.tx[0])
    links_of_run = [users.searchsorted(block.users) for _, block in runs]
    keys_of_run = [
        links.repeat(block.sizes.paths) * _LINK_STEP + block.arrays["paths"]
        for links, (_, block) in zip(links_of_run, runs, strict=True)
    ]
    keys = np.unique(np.concatenate(keys_of_run))
    link_of_path, path_numbers = np.divmod(keys, _LINK_STEP)
    paths, slices = np.bincount(link_of_path), zeros.copy()
    for links, (_, block) in zip(links_of_run, runs, strict=True):
        slices[links] += block.sizes.slices
    first_path, first_slice = paths.cumsum() - paths, slices.cumsum() - slices

    core = np.empty((slices.sum(), rx * tx), np.complex64)
    owners = np.empty(slices.sum(), np.int64)
    profiles = np.zeros(snapshots * slices.sum(), np.complex64)
    timing = {name: np.full((snapshots, len(keys)), np.nan) for name in ("delays", "dopplers")}
    is_timed = {name: np.ones(len(users), bool) for name in timing}
    filled = zeros.copy()  # how many slices each link has so far
    for links, own_keys, (first, block) in zip(links_of_run, keys_of_run, runs, strict=True):
        size, starts, places = block.sizes, block.offsets, keys.searchsorted(own_keys)
        length = int(size.snapshots[0])
        targets = span_indices(first_slice[links] + filled[links], size.slices)
        core[targets] = block.arrays["core"].reshape(-1, rx * tx)
        owned = places[block.arrays["owners"] + starts["paths"][:-1].repeat(size.slices)]
        owners[targets] = owned - first_path[links].repeat(size.slices)

        rows = first + np.arange(length)
        corners = snapshots * first_slice[links] + filled[links]
        row_starts = corners[:, None] + slices[links, None] * rows  # (link, snapshot of the run)
        entries = span_indices(row_starts.ravel(), size.slices.repeat(length))
        profiles[entries] = block.arrays["time_basis"]
        filled[links] += size.slices

        for name, heights in ("delays", size.delay_rows), ("dopplers", size.doppler_rows):
            is_timed[name][links] &= heights > 0
            counts = size.paths * (heights > 0)
            in_first_row = span_indices(starts[name][:-1], counts)
            strides = (size.paths * (heights > 1)).repeat(counts)
            values = block.arrays[name][in_first_row + strides * np.arange(length)[:, None]]
            columns = places[(heights > 0).repeat(size.paths)]
            timing[name][first : first + length, columns] = values

    delay_rows, delays = _fewest_rows(timing["delays"], paths, is_timed["delays"])
    doppler_rows, dopplers = _fewest_rows(timing["dopplers"], paths, is_timed["dopplers"])
    sizes = LinkSizes(*[zeros] * len(LinkSizes._fields))._replace(
        paths=paths,
        slices=slices,
        rx=zeros + rx,
        tx=zeros + tx,
        snapshots=zeros + snapshots,
        delay_rows=delay_rows,
        doppler_rows=doppler_rows,
    )
    arrays: dict[str, Array] = {name: np.zeros(0, dtype) for name, dtype in DTYPES.items()}
    arrays |= {"core": core.reshape(-1), "time_basis": profiles, "owners": owners}
    arrays |= {"paths": path_numbers, "delays": delays, "dopplers": dopplers}
    return LinkBlock(like.station, users, sizes, arrays)


def _fewest_rows(table: Array, paths: Array, is_timed: Array) -> tuple[Array, Array]:
    """`series.fewest_rows` for each link: how many rows it has (link,), and all their values.

    `table` is (snapshot, path of the block), in which the links have `paths` (link,) each.
    """
    first_path, common = paths.cumsum() - paths, np.fmax.reduce(table)
    is_constant = (np.isnan(table) | (table == common)).all(0)
    is_shared = np.logical_and.reduceat(is_constant, first_path)
    table[0] = np.where(is_shared.repeat(paths), common, table[0])
    heights = np.where(is_shared, 1, len(table)) * is_timed
    row_starts = first_path.repeat(heights) + table.shape[1] * span_indices(0 * heights, heights)
    return heights, np.nan_to_num(table.ravel()[span_indices(row_starts, paths.repeat(heights))])
