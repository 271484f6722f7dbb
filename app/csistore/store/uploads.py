"""Filling an open data set: link by link, and snapshots at its end."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from csistore.channel import Link, Sampling
from csistore.channel.averaging import Averaging
from csistore.errors import ConflictError, InvalidInputError
from csistore.formats.drops import Drop
from csistore.store.catalogue import garbage, rows, upload_warnings
from csistore.store.catalogue.records import Dataset, LinkFile, Warnings, maxima_of, new_id
from csistore.store.catalogue.request_keys import RequestKey
from csistore.store.datasets import check_open
from csistore.store.link_files import content_checksum, link_key, upload_key, write_link
from csistore.store.store import Store
from csistore.wording import counted, in_full


class Piece(NamedTuple):
    """What becomes one file: a link, or in a time series its snapshots from `first` on."""

    user: int
    station: int
    first: int
    link: Link
    averaging: Averaging


class Written(NamedTuple):
    files: list[LinkFile]
    checksums: list[int]  # of their contents, if they were wanted


def warnings_of(drop: Drop) -> Warnings:
    """As they are stored and shown. The drop's links must have been read."""
    return upload_warnings.merged(drop.warnings())


def pieces(drop: Drop, sampling: Sampling, first: int = 0) -> Iterator[Piece]:
    """Of a drop that starts at the snapshot `first`."""
    spans = sampling.cut(range(first, first + drop.sampling.snapshots))
    for user, station in np.ndindex(drop.shape[:2]):
        if not sampling.is_series:
            yield Piece(user, station, 0, *drop.link_and_averaging(user, station))
            continue
        for span in spans:
            own = range(span.start - first, span.stop - first)
            yield Piece(user, station, span.start, *drop.link_and_averaging(user, station, own))


def write_pieces(
    store: Store,
    dataset: Dataset,
    upload: str,
    links: Iterable[Piece],
    keyed: bool,
) -> Written:
    written, as_waves = Written([], []), not dataset.sampling.is_sampled
    for user, station, first, link, averaging in links:
        file = write_link(
            store.objects, dataset.id, user, station, upload, link, first, as_waves=as_waves
        )
        written.files.append(
            replace(file, delay_deviation=averaging.delays, doppler_deviation=averaging.dopplers)
        )
        written.checksums.extend([content_checksum(link)] if keyed else [])
    return written


def put_link(
    store: Store, dataset: Dataset, user: int, station: int, drop: Drop, first: int = 0
) -> list[LinkFile]:
    """Store the only link of `drop`, in place of what was there and of its warnings.

    In a time series, it holds the snapshots from `first` on.
    """
    _check_fits(dataset, drop, (1, 1))
    sampling, upload, stop = dataset.sampling, new_id(), first + drop.sampling.snapshots
    _check_span(dataset, drop, range(first, stop))
    links = (piece._replace(user=user, station=station) for piece in pieces(drop, sampling, first))
    with store.reserved(key := upload_key(dataset.id, upload, user, station, sampling.is_series)):
        files = write_pieces(store, dataset, upload, links, keyed=False).files
        with store.database.writing() as connection:
            dataset = rows.dataset(connection, dataset.id, lock=True)
            check_open(dataset)
            garbage.keep(connection, key)
            before = rows.links(connection, dataset.id, user=user, station=station)
            for old in (replaced := _replaced(before, range(first, stop))):
                garbage.discard(connection, link_key(dataset.id, old))
                rows.delete_links(
                    connection, dataset.id, user=user, station=station, first=old.first
                )
            _add(connection, dataset, files, warnings_of(drop), replaced)
    if replaced:
        store.collect()
    return files


def appended_before(store: Store, id: str, once: RequestKey) -> Dataset | None:
    """The data set as it is now, if this request has been carried out already."""
    with store.database.writing() as connection:
        return rows.dataset(connection, id) if once.earlier(connection) else None


def check_appendable(dataset: Dataset) -> None:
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
) -> Dataset:
    """Add snapshots at `times` to a time series: all links of `drop`, or else room for them."""
    check_appendable(dataset)
    if drop:
        _check_fits(dataset, drop, dataset.shape[:2])
    before, upload = dataset.times or [], new_id()
    store.settings.check_samples(0, len(before) + len(times))
    if before and times[0] <= before[-1]:
        start, last = in_full(times[0], before[-1])
        raise InvalidInputError(
            f"times starts at {start} s, but must come after the data set's last snapshot, "
            f"which is at {last} s."
        )
    stamps = Sampling.of(dataset.shape[2:], times=[*before, *times]).times
    with store.reserved(folder := upload_key(dataset.id, upload, 0, 0, is_series=True)):
        links = pieces(drop, replace(dataset.sampling, times=stamps), len(before)) if drop else ()
        files = write_pieces(store, dataset, upload, links, keyed=False).files
        with store.database.writing() as connection:
            if once.earlier(connection):
                garbage.discard(connection, folder)
                return rows.dataset(connection, dataset.id)
            check_open(now := rows.dataset(connection, dataset.id, lock=True))
            if now.times != dataset.times:
                raise ConflictError("Other snapshots were appended meanwhile. Send these again.")
            garbage.keep(connection, folder)
            _add(connection, now, files, warnings_of(drop) if drop else {}, [])
            rows.update(connection, now, times=np.asarray(stamps).tolist())
            once.record(connection, dataset_id=dataset.id)
            return rows.dataset(connection, dataset.id)


def _check_fits(dataset: Dataset, drop: Drop, pairs: Sequence[int]) -> None:
    ours, theirs, hertz = dataset.shape, drop.shape, dataset.frequencies
    third = f"path at most {ours.paths}" if hertz is None else f"frequency {ours.paths}"
    fits = theirs.paths <= ours.paths if hertz is None else theirs.paths == ours.paths
    if theirs[:4] != (*pairs, ours.rx, ours.tx) or not fits:
        wanted = "one" if tuple(pairs) == (1, 1) else f"{pairs[0]} x {pairs[1]}"
        raise InvalidInputError(
            f"The file holds {counted(theirs.users * theirs.stations, 'link')} of the shape "
            f"{theirs[2:]}, but must hold {wanted} of (rx {ours.rx}, tx {ours.tx}, {third})."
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


def _replaced(before: list[LinkFile], span: range) -> list[LinkFile]:
    """The files of a link that hold any of these snapshots. They must hold no others."""
    found = [x for x in before if x.span.start < span.stop and span.start < x.span.stop]
    for old in found:
        if old.span.start < span.start or old.span.stop > span.stop:
            raise ConflictError(
                f"Snapshots {old.span.start} to {old.span[-1]} of this link came together, "
                "and can only be replaced together."
            )
    return found


def _add(
    connection: sa.Connection,
    dataset: Dataset,
    files: list[LinkFile],
    warnings: Warnings,
    replaced: list[LinkFile],
) -> None:
    """Bring the data set's row up to date. Other links are read only if something has gone."""
    if files:
        rows.insert_links(connection, dataset.id, files)
        upload_warnings.record(connection, dataset.id, files[0].upload, warnings)
    warnings = upload_warnings.merged([*dataset.warnings.items(), *warnings.items()])
    for old in replaced:
        if dataset.warnings and upload_warnings.retire(connection, dataset.id, old.upload):
            warnings = upload_warnings.of_dataset(connection, dataset.id)
    added, gone, maxima = maxima_of(files), maxima_of(replaced), maxima_of([dataset, *files])
    if any(added[name] < gone[name] == largest for name, largest in maxima.items()):
        maxima = rows.link_maxima(connection, dataset.id)
    rows.update(connection, dataset, revision=dataset.revision + 1, warnings=warnings, **maxima)
