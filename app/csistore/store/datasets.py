"""The life of a data set: created, filled, sealed, and freed."""

import time
from collections.abc import Callable
from typing import cast

import numpy as np
import sqlalchemy as sa

from csistore.channel import Shape
from csistore.channel.network import indices
from csistore.errors import BusyError, ConflictError, InvalidInputError
from csistore.formats.drops import Drop
from csistore.store.catalogue import claims, garbage, rows
from csistore.store.catalogue.records import Compression, Dataset, ImportStatus, LinkFile, new_id
from csistore.store.catalogue.request_keys import RequestKey, is_used
from csistore.store.compressions import discard_files
from csistore.store.home import Store
from csistore.store.objects import Objects
from csistore.store.source import link_key, source_prefix, write_link
from csistore.store.verify import compression_faults

_POLL_SECONDS = 0.2


def find(store: Store, id: str) -> Dataset:
    with store.database.reading() as connection:
        return rows.dataset(connection, id)


def links(store: Store, id: str) -> list[LinkFile]:
    with store.database.reading() as connection:
        return rows.links(connection, id)


def page(store: Store, limit: int | None = None, offset: int = 0) -> tuple[list[Dataset], int]:
    with store.database.reading() as connection:
        return rows.datasets(connection, limit, offset)


def create(store: Store, dataset: Dataset, key: str | None = None) -> Dataset:
    store.settings.check_shape(*dataset.shape)
    with store.database.writing() as connection:
        return _insert(connection, dataset, [], _request_key(key, dataset, []))


def import_once(
    store: Store,
    key: str,
    sent: str,
    read: Callable[[], tuple[Drop, str | None]],
    awaited: Callable[[], bool],
) -> Dataset:
    """Import the drop and name that `read` gives, unless the request `sent` has done so before.

    If another attempt holds the key, wait for it for as long as the answer is `awaited`.
    """
    claim = claims.Claim(store.database, key, sent, store.settings.lease_seconds)
    while not (made := claim.made()):
        if claim.take():
            with claim.held():
                made = claim.made()  # the other attempt may have ended between the two looks
                return find(store, made) if made else import_drop(store, *read(), key, sent)
        if not awaited():
            raise BusyError("An import with this Idempotency-Key is under way. Try again shortly.")
        time.sleep(_POLL_SECONDS)
    return find(store, made)


def import_status(store: Store, key: str) -> tuple[ImportStatus, str | None]:
    """How far the import with this key is, and the id of its data set once it is done."""
    with store.database.reading() as connection:
        return claims.status(connection, key)


def import_drop(
    store: Store, drop: Drop, name: str | None, key: str | None = None, sent: str | None = None
) -> Dataset:
    """A data set with all of its links, or nothing."""
    serving = None if drop.serving is None else drop.serving.tolist()
    dataset = Dataset(*drop.shape, name, drop.description, serving)
    if key and (earlier := _earlier(store, dataset, drop, key, sent)):
        return earlier
    with store.reserved(prefix := source_prefix(dataset.id)):
        files = _write_links(store.objects, dataset, drop)
        once = _request_key(key, dataset, files, sent)
        with store.database.writing() as connection:
            garbage.keep(connection, prefix)
            if (kept := _insert(connection, dataset, files, once)).id != dataset.id:
                garbage.discard(connection, prefix)
    if kept.id != dataset.id:
        store.collect()
    return kept


class _Nowhere:
    """Takes the place of the store where only the checksums of files are wanted."""

    def put(self, key: str, data: bytes) -> None:
        pass


def _earlier(
    store: Store, dataset: Dataset, drop: Drop, key: str, sent: str | None
) -> Dataset | None:
    """What the key has made already, provided that it was from the same links."""
    with store.database.reading() as connection:
        if not is_used(connection, key):
            return None
    files = _write_links(cast(Objects, _Nowhere()), dataset, drop)
    with store.database.writing() as connection:
        earlier = _request_key(key, dataset, files, sent).earlier(connection)
        return rows.dataset(connection, earlier) if earlier else None


def _write_links(objects: Objects, dataset: Dataset, drop: Drop) -> list[LinkFile]:
    upload = new_id()
    return [
        write_link(objects, dataset.id, user, station, upload, drop.link(user, station))
        for user, station in np.ndindex(drop.shape[:2])
    ]


def _request_key(
    key: str | None, dataset: Dataset, files: list[LinkFile], sent: str | None = None
) -> RequestKey:
    """Catalogues hold digests of this meaning, so it must not change."""
    meaning = [dataset.shape, dataset.name, dataset.serving, [file.crc for file in files]]
    return RequestKey(key, meaning, sent)


def _insert(
    connection: sa.Connection, dataset: Dataset, files: list[LinkFile], once: RequestKey
) -> Dataset:
    """The new data set, or the one that an earlier request with this key made."""
    if earlier := once.earlier(connection):
        return rows.dataset(connection, earlier)
    rows.insert(connection, dataset)
    if files:
        rows.insert_links(connection, dataset.id, files)
    once.record(connection, dataset_id=dataset.id)
    return dataset


def check_slot(dataset: Dataset, user: int, station: int) -> None:
    """Refuse an upload that cannot be taken, whatever it holds."""
    check_pair(dataset.shape, user, station)
    if dataset.state != "open":
        raise ConflictError(
            f"Data set {dataset.id} was sealed by its first compression. "
            "Create a new data set for other links."
        )


def check_pair(shape: Shape, user: int, station: int) -> None:
    indices(float(user), shape.users, "The path", "user")
    indices(float(station), shape.stations, "The path", "station")


def put_link(store: Store, dataset: Dataset, user: int, station: int, drop: Drop) -> LinkFile:
    """Store the only link of `drop`, in place of any that was there."""
    ours, theirs = dataset.shape, drop.shape
    if theirs[:4] != (1, 1, ours.rx, ours.tx) or theirs.paths > ours.paths:
        raise InvalidInputError(
            f"The file holds {theirs.users * theirs.stations} link(s) of the shape {theirs[2:]}, "
            f"but one of (rx {ours.rx}, tx {ours.tx}, path at most {ours.paths}) is needed."
        )
    link, upload = drop.link(0, 0), new_id()
    with store.reserved(key := link_key(dataset.id, user, station, upload)):
        file = write_link(store.objects, dataset.id, user, station, upload, link)
        with store.database.writing() as connection:
            dataset = rows.dataset(connection, dataset.id, lock=True)
            check_slot(dataset, user, station)
            garbage.keep(connection, key)
            replaced = rows.links(connection, dataset.id, user=user, station=station)
            for old in replaced:
                garbage.discard(connection, link_key(dataset.id, user, station, old.upload))
                rows.delete_links(connection, dataset.id, user=user, station=station)
            rows.insert_links(connection, dataset.id, [file])
            rows.update(connection, dataset, revision=dataset.revision + 1)
    if replaced:
        store.collect()
    return file


def delete(store: Store, id: str) -> list[str]:
    """Delete a data set with its compressions, and return their ids."""
    with store.database.writing() as connection:
        dataset = rows.dataset(connection, id, lock=True)
        compressions, _ = rows.compressions(connection, dataset_id=id)
        for compression in compressions:
            discard_files(store, connection, compression)
        garbage.discard(connection, source_prefix(id))
        rows.delete(connection, dataset)
    store.collect()
    return [compression.id for compression in compressions]


def delete_source(store: Store, id: str) -> None:
    """Free the uploaded tensors, once a finished compression has been read back in full."""
    if find(store, id).state == "source_deleted":
        return
    with store.database.reading() as connection:
        candidates = _stand_ins(connection, id)
    faults: list[str] = []
    for compression in candidates:
        if not (faults := compression_faults(store, compression)):
            break
    else:
        raise ConflictError(f"The source stays, because no compression reads back. {faults[0]}")
    with store.database.writing() as connection:
        dataset = rows.dataset(connection, id, lock=True)
        if compression.id not in [each.id for each in _stand_ins(connection, id)]:
            raise ConflictError(f"Compression {compression.id} was deleted meanwhile. Ask again.")
        garbage.discard(connection, source_prefix(id))
        rows.update(connection, dataset, state="source_deleted", revision=dataset.revision + 1)
    store.collect()


def _stand_ins(connection: sa.Connection, id: str) -> list[Compression]:
    """The finished compressions, provided that there is one and that no other needs the source."""
    compressions, _ = rows.compressions(connection, dataset_id=id)
    if waiting := [each.id for each in compressions if not each.ended]:
        raise ConflictError(
            f"Compression {waiting[0]} still needs the source. Wait for it, or delete it."
        )
    if not (done := [each for each in compressions if each.status == "done"]):
        raise ConflictError(
            "No compression of this data set has finished, so the source is the only copy. "
            "Compress it first, or delete the whole data set."
        )
    return done
