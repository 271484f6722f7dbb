"""A whole data set from one file: all of it or nothing, and only once for each key."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from csistore.errors import BusyError
from csistore.formats.drops import Drop
from csistore.store import link_format
from csistore.store.block_files import BlockWriter, ContentChecksum, source_prefix
from csistore.store.catalogue import claims, garbage, rows
from csistore.store.catalogue.block_records import maxima_of
from csistore.store.catalogue.records import Dataset, new_id
from csistore.store.catalogue.request_keys import format_version_of
from csistore.store.datasets import find, insert, request_key
from csistore.store.store import Store
from csistore.store.uploads import warnings_of, write_drop

_POLL_SECONDS = 0.2


def import_once(
    store: Store,
    key: str,
    sent: str,
    attempt: Callable[[], Dataset],
    awaited: Callable[[], bool],
) -> Dataset:
    """The data set that `attempt` makes, unless the request `sent` has made one before.

    If another attempt holds the key, wait for it for as long as the answer is `awaited`.
    """
    claim = claims.Claim(store.database, key, sent, store.settings.lease_seconds)
    while not (made := claim.made()):
        if claim.take():
            with claim.held():
                made = claim.made()  # the other attempt may have ended between the two looks
                return find(store, made) if made else attempt()
        if not awaited():
            raise BusyError("An import with this Idempotency-Key is under way. Try again shortly.")
        time.sleep(_POLL_SECONDS)
    return find(store, made)


def import_status(store: Store, key: str) -> claims.Outcome:
    """How far the import with this key is, and the ids of what it made once it is done."""
    with store.database.reading() as connection:
        return claims.status(connection, key)


def import_drop(
    store: Store, drop: Drop, name: str | None, key: str | None = None, sent: str | None = None
) -> Dataset:
    """A data set with all of its links, or nothing."""
    serving = None if drop.serving is None else drop.serving.tolist()
    dataset = Dataset(*drop.shape, name, drop.description, serving)
    dataset = dataset.sampled(drop.sampling, drop.snapshot_interval)
    store.settings.check_samples(len(dataset.frequencies or ()), dataset.snapshots)
    if key and (earlier := _earlier(store, dataset, drop, key, sent)):
        return earlier
    with store.reserved(prefix := source_prefix(dataset.id)):
        writer, content = BlockWriter(store.objects, dataset, new_id()), ContentChecksum()
        blocks = write_drop(writer, drop, content=content if key else None)
        dataset = replace(dataset, warnings=warnings_of(drop), **maxima_of(blocks))
        once = request_key(key, dataset, content.values, sent)
        with store.database.writing() as connection:
            garbage.keep(connection, prefix)
            if (kept := insert(connection, dataset, blocks, once)).id != dataset.id:
                garbage.discard(connection, prefix)
    if kept.id != dataset.id:
        store.collect()
    return kept


def _earlier(
    store: Store, dataset: Dataset, drop: Drop, key: str, sent: str | None
) -> Dataset | None:
    """What the key has made already, provided that it was from the same links."""
    with store.database.reading() as connection:
        if (version := format_version_of(connection, key)) is None:
            return None
    checksums = _checksums(drop) if version >= 3 else _checksums_by_link(drop)
    with store.database.writing() as connection:
        earlier = request_key(key, dataset, checksums, sent).earlier(connection)
        return rows.dataset(connection, earlier) if earlier else None


def _checksums(drop: Drop) -> list[int]:
    content = ContentChecksum()
    for span in drop.sampling.cut(range(drop.sampling.snapshots)):
        for station in range(drop.shape.stations):
            for block in drop.blocks(station, span):
                content.add(block, span.start)
    return content.values


def _checksums_by_link(drop: Drop) -> list[int]:
    """As format versions 1 and 2 recorded them."""
    spans = drop.sampling.cut(range(drop.sampling.snapshots))
    return [
        link_format.content_checksum(drop.link(user, station, span))
        for user, station in np.ndindex(drop.shape[:2])
        for span in spans
    ]
