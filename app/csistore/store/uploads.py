"""Filling an open data set: with one link or many at a time, and with snapshots at its end."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from csistore.channel import Sampling
from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.errors import ConflictError, InvalidInputError
from csistore.formats.drops import Drop
from csistore.store.block_files import BlockWriter, ContentChecksum, moved
from csistore.store.catalogue import block_rows, garbage, rows, upload_warnings
from csistore.store.catalogue.block_records import BlockRow, maxima_of
from csistore.store.catalogue.records import Dataset, Warnings, new_id
from csistore.store.catalogue.request_keys import RequestKey
from csistore.store.consolidation import consolidate
from csistore.store.datasets import check_open
from csistore.store.replacement import Region, Replacement
from csistore.store.store import Store
from csistore.wording import counted, in_full

_PADDING = (
    " If a link has fewer antennas, pad it with zeros. Its gains are a mean over all antenna "
    "pairs, so they fall by the share that is padding."
)


class Appended(NamedTuple):
    """The data set as it is now, and the number of the first snapshot that an append added."""

    dataset: Dataset
    first_snapshot: int | None


def warnings_of(drop: Drop) -> Warnings:
    """As they are stored and shown. The drop's links must have been read."""
    return upload_warnings.merged(drop.warnings())


def write_drop(
    writer: BlockWriter,
    drop: Drop,
    first_user: int = 0,
    first_station: int = 0,
    first_snapshot: int = 0,
    content: ContentChecksum | None = None,
) -> list[BlockRow]:
    """Write the files of all links of `drop`, which starts at that place in the writer's data set.

    `content` is given every block as it was read.
    """

    def blocks(station: int, span: range) -> Iterator[tuple[LinkBlock, Array]]:
        own = range(span.start - first_snapshot, span.stop - first_snapshot)
        for block, averaging in drop.blocks_with_averaging(station, own):
            if content:
                content.add(block, span.start)
            yield moved(block, first_user, first_station + station), averaging

    users, written = range(first_user, first_user + drop.shape.users), []
    snapshots = range(first_snapshot, first_snapshot + drop.sampling.snapshots)
    for span in writer.dataset.sampling.cut(snapshots):
        for station in range(drop.shape.stations):
            at = first_station + station
            written += writer.write_station(at, users, span, blocks(station, span))
    return written


def put_link(
    store: Store, dataset: Dataset, user: int, station: int, drop: Drop, first: int = 0
) -> list[BlockRow]:
    """`put_links` for a drop that must hold exactly one link."""
    _check_fits(dataset, drop, (1, 1))
    return put_links(store, dataset, user, station, drop, first)


def put_links(
    store: Store, dataset: Dataset, user: int, station: int, drop: Drop, first: int = 0
) -> list[BlockRow]:
    """Store all links of `drop` or none, in place of what was there and of its warnings.

    Its first link is that of `user` and `station`. In a time series, it holds the snapshots from
    `first` on.
    """
    region = Region(
        range(user, user + drop.shape.users),
        range(station, station + drop.shape.stations),
        range(first, first + drop.sampling.snapshots),
    )
    _check_fits(dataset, drop, drop.shape[:2])
    _check_inside(dataset, region)
    _check_span(dataset, drop, region.snapshots)
    is_one_file = drop.shape[:2] == (1, 1) and dataset.times is None
    writer = BlockWriter(store.objects, dataset, new_id(), (user, station) if is_one_file else None)
    with store.reserved(writer.key):
        blocks = write_drop(writer, drop, user, station, first)
        replacement = Replacement(store, dataset, region)
        with store.database.writing() as connection:
            dataset = rows.dataset(connection, dataset.id, lock=True)
            check_open(dataset)
            garbage.keep(connection, writer.key)
            replaced = replacement.apply(connection)
            dataset = _add(connection, dataset, blocks, warnings_of(drop), replaced)
    if replaced:
        store.collect()
    consolidate(store, dataset, region)
    return blocks


def appended_before(store: Store, id: str, once: RequestKey) -> Appended | None:
    """What this request did, if it has been carried out already."""
    with store.database.writing() as connection:
        if not once.earlier(connection):
            return None
        return Appended(rows.dataset(connection, id), once.first_snapshot(connection))


def check_appendable(dataset: Dataset) -> None:
    """Refuse an append to anything but an open time series."""
    if dataset.times is None:
        raise ConflictError(
            f"Data set {dataset.id} is no time series. Create one with times or snapshot_interval."
        )
    check_open(dataset)


def next_times(store: Store, dataset: Dataset, count: int, interval: float | None) -> list[float]:
    """Those of `count` more snapshots, at this interval or else at the data set's."""
    before, interval = dataset.times or [], interval or dataset.snapshot_interval
    store.settings.check_samples(0, len(before) + count)
    if not count:
        raise InvalidInputError("Send a file of the network, or times, or a number of snapshots.")
    if interval is None:
        raise InvalidInputError(
            "The data set has no interval to go on at. Give times, or snapshot_interval."
        )
    start = before[-1] - interval * (len(before) - 1) if before else 0.0  # so no rounding adds up
    return [start + interval * number for number in range(len(before), len(before) + count)]


def append(
    store: Store, dataset: Dataset, times: Sequence[float], drop: Drop | None, once: RequestKey
) -> Appended:
    """Add snapshots at `times` to a time series: all links of `drop`, or else room for them."""
    check_appendable(dataset)
    if drop:
        _check_fits(dataset, drop, dataset.shape[:2])
    before = dataset.times or []
    store.settings.check_samples(0, len(before) + len(times))
    if before and times[0] <= before[-1]:
        start, last = in_full(times[0], before[-1])
        raise InvalidInputError(
            f"times starts at {start} s, but must come after the data set's last snapshot, "
            f"which is at {last} s."
        )
    stamps = np.asarray(Sampling.of(dataset.shape[2:], times=[*before, *times]).times).tolist()
    writer = BlockWriter(store.objects, replace(dataset, times=stamps), new_id())
    with store.reserved(writer.key):
        blocks = write_drop(writer, drop, first_snapshot=len(before)) if drop else []
        with store.database.writing() as connection:
            if once.earlier(connection):
                garbage.discard(connection, writer.key)
                first = once.first_snapshot(connection)
                return Appended(rows.dataset(connection, dataset.id), first)
            check_open(now := rows.dataset(connection, dataset.id, lock=True))
            if now.times != dataset.times:
                raise ConflictError("Other snapshots were appended meanwhile. Send these again.")
            garbage.keep(connection, writer.key)
            _add(connection, now, blocks, warnings_of(drop) if drop else {}, [])
            rows.update(connection, now, times=stamps)
            once.record(connection, dataset_id=dataset.id, first_snapshot=len(before))
            return Appended(rows.dataset(connection, dataset.id), len(before))


def _check_inside(dataset: Dataset, region: Region) -> None:
    axes = ("user", region.users, dataset.users), ("station", region.stations, dataset.stations)
    for noun, numbers, count in axes:
        if numbers.stop > count:
            raise InvalidInputError(
                f"The file holds {counted(len(numbers), noun)}, which from first_{noun} "
                f"{numbers.start} would reach to {noun} {numbers[-1]}. But the data set's {noun}s "
                f"are numbered 0 to {count - 1}."
            )


def _check_fits(dataset: Dataset, drop: Drop, pairs: Sequence[int]) -> None:
    ours, theirs, hertz = dataset.shape, drop.shape, dataset.frequencies
    third = f"path at most {ours.paths}" if hertz is None else f"frequency {ours.paths}"
    fits = theirs.paths <= ours.paths if hertz is None else theirs.paths == ours.paths
    if theirs[:4] != (*pairs, ours.rx, ours.tx) or not fits:
        wanted = "one" if tuple(pairs) == (1, 1) else f"{pairs[0]} x {pairs[1]}"
        has_fewer = theirs[2:4] != ours[2:4] and theirs.rx <= ours.rx and theirs.tx <= ours.tx
        raise InvalidInputError(
            f"The file holds {counted(theirs.users * theirs.stations, 'link')} of the shape "
            f"{theirs[2:]}, but must hold {wanted} of (rx {ours.rx}, tx {ours.tx}, {third})."
            + _PADDING
            * has_fewer
        )
    if (given := drop.sampling.kind) != (kind := dataset.sampling.kind):
        raise InvalidInputError(f"The file holds {given}, but the data set is {kind}.")
    if hertz is not None and not dataset.sampling.has_frequencies_of(drop.sampling):
        raise InvalidInputError("The file's frequencies are not those of the data set.")


def _check_span(dataset: Dataset, drop: Drop, span: range) -> None:
    if dataset.times is None:
        if span.start:
            raise InvalidInputError("first_snapshot is given, but the data set is no time series.")
        return
    if span.stop > dataset.snapshots:
        raise InvalidInputError(
            f"The link reaches to snapshot {span.stop - 1}, but the data set has "
            f"{dataset.snapshots}. Declare more with POST /v1/datasets/{dataset.id}/snapshots."
        )
    if drop.snapshot_interval is None:  # so the file has times of its own
        found = dataset.sampling.locate(dataset.sampling.grid(drop.sampling.times)).snapshots
        if found.tolist() != list(span):
            raise InvalidInputError(
                f"The file's times are those of {_snapshots(found[0], found[-1])}, but it would "
                f"fill {_snapshots(span.start, span[-1])}. Give first_snapshot, and leave no gaps."
            )


def _snapshots(first: int, last: int) -> str:
    return f"snapshot {first}" if first == last else f"snapshots {first} to {last}"


def _add(
    connection: sa.Connection,
    dataset: Dataset,
    blocks: list[BlockRow],
    warnings: Warnings,
    replaced: list[BlockRow],
) -> Dataset:
    """Bring the data set up to date. Other blocks are read only if something has gone.

    `replaced` are the blocks that have lost links to these, as they were before.
    """
    if blocks:
        block_rows.insert(connection, dataset.id, blocks)
        upload_warnings.record(connection, dataset.id, blocks[0].upload, warnings)
    warnings = upload_warnings.merged([*dataset.warnings.items(), *warnings.items()])
    for upload in {block.upload for block in replaced}:
        if dataset.warnings and upload_warnings.retire(connection, dataset.id, upload):
            warnings = upload_warnings.of_dataset(connection, dataset.id)
    added, gone, maxima = maxima_of(blocks), maxima_of(replaced), maxima_of([dataset, *blocks])
    if any(added[name] < gone[name] == largest for name, largest in maxima.items()):
        maxima = block_rows.maxima(connection, dataset.id)
    changes = {"revision": dataset.revision + 1, "warnings": warnings, **maxima}
    rows.update(connection, dataset, **changes)
    return replace(dataset, **changes)
