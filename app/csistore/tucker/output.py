"""The pass that encodes every link and hands it to a destination.

One writer takes a whole column, which is a station's links in one segment. As a rule that is the
task which encodes them. If there are too few columns to keep the workers busy and links are small,
tasks only encode, and the caller writes what they return.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any, Generic, NamedTuple

import numpy as np

from csistore.channel import Link, Network, Runner
from csistore.channel.blocks import BLOCK_BYTES
from csistore.channel.linalg import Array
from csistore.tucker.destination import (
    BlockEncoder,
    Destination,
    Encoded,
    EncodedBlock,
    Encoder,
    Receipt,
    Result,
)
from csistore.tucker.fit.batches import has_small_links
from csistore.tucker.fit.tiles import Tile, tiles_by_column
from csistore.tucker.packing.layout import Antennas
from csistore.tucker.packing.pack import pack_links

_FEW_COLUMNS = 4  # with more, one process that writes them all would hold the others up
_LINK_OBJECT_BYTES = 4096  # about what Python keeps for an encoded link, beside its arrays


@dataclass(frozen=True)
class Output(Generic[Result]):
    """A written compression, and what was measured of its links.

    Attributes:
        errors: (user, station), the relative error in each link's worst segment.
        losses: (user, station), the squared relative error over all segments.
        ranks: (user, station, 3), the largest rx, tx and path rank of each link.
        numbers: How many complex numbers are stored.
        source_slices: How many slices of the source are not empty.
        objectives: (user, station, sweep), of the fits that links had on their own.
    """

    network: Result
    errors: Array
    losses: Array
    ranks: Array
    numbers: int
    source_slices: int
    objectives: Array


class _Tally(NamedTuple):
    """What was measured of one block of links, in one segment."""

    station: int
    users: Array  # (link,)
    errors: Array  # (link,)
    energies: Array  # (link,), of the source
    ranks: Array  # (link, 3)
    numbers: int
    source_slices: int
    objectives: Array  # (link, sweep)


_Measured = tuple[EncodedBlock, _Tally]


def write(
    source: Network, encoder: Encoder, destination: Destination[Any, Result], runner: Runner
) -> Output[Result]:
    """Compress every link that is not silent into the destination, replacing what it held."""
    destination.clear()
    count, energies = source.sampling.segments * source.shape.stations, source.energies
    is_split = has_small_links(source) and count <= _FEW_COLUMNS and count % runner.workers > 0
    columns = tiles_by_column(source, energies > 0, runner if is_split else None)

    def with_encoder(tile: Tile) -> tuple[Tile, Encoder]:
        if isinstance(encoder, BlockEncoder):
            return tile, encoder.for_station(tile.station, tile.users)
        return tile, encoder.for_station(tile.station)

    if is_split:
        encoding = (partial(_encode_whole, *with_encoder(x)) for x in chain(*columns))
        encoded = runner.run(encoding, sum(map(len, columns)))
        written = [
            _write_column(destination, number, chain.from_iterable(islice(encoded, len(tiles))))
            for number, tiles in enumerate(columns)
        ]
    else:
        writing = (
            partial(_encode_and_write, destination, number, list(map(with_encoder, tiles)))
            for number, tiles in enumerate(columns)
        )
        written = list(runner.run(writing, count))
    network = destination.finish(source, encoder, [receipt for receipt, _ in written], runner)
    return _summed(network, [tally for _, tallies in written for tally in tallies])


def _encode_and_write(
    destination: Destination[Receipt, Any], column: int, tiles: list[tuple[Tile, Encoder]]
) -> tuple[Receipt, list[_Tally]]:
    blocks = (measured for tile, encoder in tiles for measured in _encode(tile, encoder))
    return _write_column(destination, column, blocks)


def _encode_whole(tile: Tile, encoder: Encoder) -> list[_Measured]:
    return list(_encode(tile, encoder))


def _write_column(
    destination: Destination[Receipt, Any], column: int, blocks: Iterable[_Measured]
) -> tuple[Receipt, list[_Tally]]:
    """Hand over the blocks as they come, and keep only their tallies."""
    tallies = []

    def tallied() -> Iterator[EncodedBlock]:
        for block, tally in blocks:
            tallies.append(tally)
            yield block

    return destination.write_column(column, tallied()), tallies


def _encode(tile: Tile, encoder: Encoder) -> Iterator[_Measured]:
    """The tile's links, compressed, a block at a time."""
    if isinstance(encoder, BlockEncoder) and encoder.has_batches and has_small_links(tile.segment):
        for block in tile.segment.blocks(tile.station, tile.users):
            encoded, slices = encoder.encode_block(block), int(block.sizes.paths.sum())
            yield encoded, _tally(encoded, block.energies, slices)
        return
    links = tile.links()
    while measured := _encode_next_links(tile, encoder, links):
        yield measured


def _encode_next_links(
    tile: Tile, encoder: Encoder, links: Iterator[tuple[int, Link]]
) -> _Measured | None:
    """Encode links one by one until they fill a block. None if there are no more."""
    found, energies, slices, nbytes = dict[int, Encoded](), [], 0, 0
    for user, link in links:
        found[user] = encoder.encode(link, user, tile.station)
        energies.append(link.core.energy)
        slices += _nonempty_slices(link)
        if (nbytes := nbytes + found[user].link.nbytes + _LINK_OBJECT_BYTES) >= BLOCK_BYTES:
            break
    if not found:
        return None
    users, errors = np.array(list(found)), np.array([x.error for x in found.values()])
    antennas = Antennas(tile.segment.shape.rx, tile.segment.shape.tx)
    encoded = EncodedBlock(tile.station, users, errors, pack_links(found), antennas, encoder.bases)
    tally = _tally(encoded, np.array(energies), slices)
    # Zeros of a time basis, as for a slice of a single snapshot, do not count as stored.
    profiles = (x.link.time_basis for x in found.values())
    zeros = sum(x.size - int(np.count_nonzero(x)) for x in profiles if x is not None)
    sweeps = max(len(x.objective) for x in found.values())
    objectives = np.vstack([_held(np.array([x.objective]), sweeps) for x in found.values()])
    return encoded, tally._replace(numbers=tally.numbers - zeros, objectives=objectives)


def _tally(encoded: EncodedBlock, energies: Array, source_slices: int) -> _Tally:
    users, packed, layout = encoded.users, encoded.packed, encoded.packed.layout
    ranks = np.zeros((len(users), 3), np.int32)
    ranks[users.searchsorted(packed.users)] = np.c_[
        layout.rx_rank, layout.tx_rank, layout.path_rank
    ]
    numbers = len(packed.items["values"]) + len(packed.items["codes"]) // 2
    objectives = np.zeros((len(users), 0))
    return _Tally(
        encoded.station, users, encoded.errors, energies, ranks, numbers, source_slices, objectives
    )


def _nonempty_slices(link: Link) -> int:
    """How many pairs of a path and a snapshot are not empty in a source link."""
    if link.time_basis is None or link.owners is None:
        return len(link.paths)
    snapshots, slices = np.nonzero(link.time_basis)
    if link.path_basis is not None:
        return len(np.unique(snapshots)) * len(link.paths)
    return len(np.unique(link.owners[slices] * len(link.time_basis) + snapshots))


def _held(objectives: Array, sweeps: int) -> Array:
    """Objectives (link, sweep) over so many sweeps. A fit that stopped stays at its last value."""
    count, done = objectives.shape
    return (
        objectives[:, np.arange(sweeps).clip(max=done - 1)] if done else np.zeros((count, sweeps))
    )


def _summed(network: Result, tallies: list[_Tally]) -> Output[Result]:
    """Each link's figures over all segments, which count by their share of its energy."""
    shape, bases = network.shape[:2], network.bases
    sweeps = max((tally.objectives.shape[1] for tally in tallies), default=0)
    errors, energies, losses = (np.zeros(shape) for _ in range(3))
    ranks, objectives = np.zeros((*shape, 3), np.int32), np.zeros((*shape, sweeps))
    for tally in tallies:
        links = tally.users, tally.station
        errors[links] = np.maximum(errors[links], tally.errors)
        ranks[links] = np.maximum(ranks[links], tally.ranks)
        energies[links] += tally.energies
        losses[links] += tally.energies * tally.errors**2
        objectives[links] += tally.energies[:, None] * _held(tally.objectives, sweeps)
    energies[energies == 0] = 1
    in_bases = sum(x.any(1).sum() * x.shape[1] for x in (bases.rx, bases.tx)) if bases else 0
    return Output(
        network,
        errors=errors,
        losses=losses / energies,
        ranks=ranks,
        numbers=int(in_bases) + sum(tally.numbers for tally in tallies),
        source_slices=sum(tally.source_slices for tally in tallies),
        objectives=objectives / energies[..., None],
    )
