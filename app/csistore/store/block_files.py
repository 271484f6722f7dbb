"""The files of a source's blocks: where they lie, and writing and reading them."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from csistore.channel import Shape
from csistore.channel.blocks import BLOCK_BYTES, DTYPES, LinkBlock, LinkSizes
from csistore.channel.forms import Factored
from csistore.channel.linalg import Array
from csistore.channel.waves.blocks import SeparatedBlock
from csistore.store import block_format, link_format
from csistore.store.block_format import BlockFile
from csistore.store.catalogue.block_records import MOST_USERS, BlockRow, packed
from csistore.store.catalogue.records import Dataset
from csistore.store.objects import Objects, checksum

# A reader holds a file for each run of a segment's snapshots, so those of short runs are smaller.
_LEAST_BLOCK_BYTES = BLOCK_BYTES // 8


def source_prefix(dataset_id: str) -> str:
    """The folder of a data set's files."""
    return f"sources/{dataset_id}/"


def block_key(dataset_id: str, row: BlockRow) -> str:
    """The key of a block that has a file."""
    return f"{source_prefix(dataset_id)}{row.file}"


def read_block(objects: Objects, dataset_id: str, row: BlockRow, shape: Shape) -> BlockFile:
    """All that a block's file holds, with the links that were replaced since."""
    data = objects.read(key := block_key(dataset_id, row), row.crc)
    if key.endswith(link_format.SUFFIX):
        return link_format.decode(data, row, shape)
    return block_format.decode(data, row.station, shape)


@dataclass(frozen=True)
class BlockWriter:
    """Writes the files of one upload, whose `key` must be reserved.

    They go into a folder. An upload that is known to make at most one file gives the `only` (user,
    station) that it starts at, and needs none.
    """

    objects: Objects
    dataset: Dataset
    upload: str
    only: tuple[int, int] | None = None

    @property
    def key(self) -> str:
        """Of the folder, or of the only file."""
        name = self._name(*self.only, 0) if self.only else f"{self.upload}/"
        return source_prefix(self.dataset.id) + name

    def write_station(
        self, station: int, users: range, span: range, blocks: Iterable[tuple[LinkBlock, Array]]
    ) -> list[BlockRow]:
        """Store a station's links to all `users`, over the snapshots `span` of one segment.

        `blocks` have those that are not silent, each with its `Averaging` as (link, 2).
        """
        sampling = self.dataset.sampling
        blank = BlockRow(station, 0, 0, span.start, len(span) * sampling.is_series, self.upload)
        room = max(BLOCK_BYTES * len(span) // sampling.segment_length, _LEAST_BLOCK_BYTES)
        written, reached = [], users.start
        for block, averaging in blocks:
            for run in _runs(block, room):
                part = block if len(run) == len(block) else block.take(run)
                links = SeparatedBlock(part) if sampling.is_sampled else SeparatedBlock.of(part)
                # A row takes in the silent links before its own, as far as it has room.
                stop = int(part.users[-1]) + 1
                start = max(reached, stop - MOST_USERS)
                written += _silent_rows(blank, range(reached, start))
                row = blank._replace(user=start, users=stop - start)
                row = described(row, part, averaging[run])
                written.append(self.write(row, BlockFile(links, averaging[run])))
                reached = stop
        return written + _silent_rows(blank, range(reached, users.stop))

    def write(self, row: BlockRow, content: BlockFile) -> BlockRow:
        """Store a block's file durably, and give its row with the file's name, size and CRC."""
        _, _, rx, tx, paths = self.dataset.shape
        dense_bytes = 8 * rx * tx * paths * int(row.is_current.sum()) * len(row.span)
        data = block_format.encode(content, dense_bytes)
        name = self._name(row.user, row.station, row.first)
        row = row._replace(file=name, bytes=len(data), crc=checksum(data))
        self.objects.put(block_key(self.dataset.id, row), data)
        return row

    def _name(self, user: int, station: int, first: int) -> str:
        if self.only:
            return f"{self.only[0]}-{self.only[1]}-{self.upload}{block_format.SUFFIX}"
        return f"{self.upload}/{user}-{station}-{first}{block_format.SUFFIX}"


def link_bytes(block: LinkBlock) -> Array:
    """The memory that each link's own arrays take: int64 (link,)."""
    lengths = block.sizes.lengths()
    return np.asarray(sum(lengths[name] * np.dtype(x).itemsize for name, x in DTYPES.items()))


def link_energies(block: LinkBlock) -> Array:
    """The squared norms of source links, whose slices are all of one shape: float64 (link,)."""
    energies, size = np.zeros(len(block)), block.sizes
    for rank in np.unique(size.rank).tolist():
        links = block.of_users(block.users[size.rank == rank])
        slices = int(links.sizes.slices.sum())
        if rank:
            sides = (links.arrays[name].reshape(slices, rank, -1) for name in ("core", "right"))
            by_slice = Factored(*sides).slice_energies()
        else:
            parts = links.arrays["core"].view(np.float32).reshape(slices, -1)
            by_slice = np.einsum("ij,ij->i", parts, parts, dtype=np.float64)
        first_slices = links.sizes.slices.cumsum() - links.sizes.slices
        energies[size.rank == rank] = np.add.reduceat(by_slice, first_slices)
    return energies


def _runs(block: LinkBlock, room: int) -> Iterator[Array]:
    """The positions of the links in each file: about `room` bytes, within `MOST_USERS`."""
    sizes = link_bytes(block)
    ends, start = sizes.cumsum(), 0
    while start < len(block):
        before = ends[start] - sizes[start]
        is_last = ends[-1] - before <= 1.25 * room  # a small remainder gets no file of its own
        fitting = len(block) if is_last else int(ends.searchsorted(before + room, side="right"))
        stop = min(
            max(fitting, start + 1), block.users.searchsorted(block.users[start] + MOST_USERS)
        )
        yield np.arange(start, stop)
        start = int(stop)


def _silent_rows(blank: BlockRow, users: range) -> list[BlockRow]:
    return [
        blank._replace(user=start, users=min(MOST_USERS, users.stop - start))
        for start in users[::MOST_USERS]
    ]


def described(row: BlockRow, block: LinkBlock, averaging: Array) -> BlockRow:
    """The row with what the catalogue knows about these links. `averaging` is (link, 2)."""
    sizes = link_bytes(block)
    return with_norms(row, block.users, np.sqrt(link_energies(block)))._replace(
        decoded_bytes=int(sizes.sum()),
        largest_link=int(sizes.max()),
        has_delays=bool(block.sizes.delay_rows.all()),
        has_dopplers=bool(block.sizes.doppler_rows.all()),
        max_doppler=float(np.abs(block.arrays["dopplers"]).max(initial=0)),
        delay_deviation=float(averaging[:, 0].max()),
        doppler_deviation=float(averaging[:, 1].max()),
    )


def with_norms(row: BlockRow, users: Array, norms: Array) -> BlockRow:
    """The row of a file that holds the links of `users`, whose Frobenius norms are `norms`.

    float32 holds the norm of any link that is accepted, but not its square.
    """
    is_silent = np.ones(row.users, bool)
    norms = norms.clip(np.finfo(np.float32).tiny).astype("<f4")  # path factors may cancel to 0
    is_silent[users - row.user] = False
    return row._replace(
        silent=packed(is_silent),
        norms=norms.tobytes() if len(users) > 1 else None,
        energy=float(np.square(norms, dtype=float).sum()),
    )


def moved(block: LinkBlock, first_user: int, station: int) -> LinkBlock:
    """A block of an uploaded file, at its place in the data set."""
    return replace(block, station=station, users=block.users + first_user)


class ContentChecksum:
    """What idempotency keys know links by. Catalogues hold it, so it must not change.

    It has a CRC-32 for each array, which makes it the same however links are cut into blocks.
    """

    def __init__(self) -> None:
        self.values = [0] * (2 + len(LinkSizes._fields) + len(DTYPES))

    def add(self, block: LinkBlock, first_snapshot: int) -> None:
        """Take in the next block, in the order of segments, stations and users."""
        place = np.full(len(block), first_snapshot << 32 | block.station)
        arrays = place, block.users, *block.sizes, *(block.arrays[name] for name in DTYPES)
        self.values = [
            zlib.crc32(np.ascontiguousarray(array).view(np.uint8).data, before)
            for array, before in zip(arrays, self.values, strict=True)
        ]
