"""The life of a data set: created, filled, sealed, and freed."""

import sqlalchemy as sa

from csistore.channel import Shape
from csistore.channel.linalg import Array
from csistore.channel.network import indices
from csistore.errors import ConflictError
from csistore.store.block_files import source_prefix
from csistore.store.catalogue import block_rows, garbage, rows, upload_warnings
from csistore.store.catalogue.block_records import BlockRow, LinkTotals
from csistore.store.catalogue.records import Compression, Dataset
from csistore.store.catalogue.request_keys import RequestKey
from csistore.store.compressions import discard_files
from csistore.store.store import Store
from csistore.store.verify import compression_faults


def find(store: Store, id: str) -> Dataset:
    """The data set with this id."""
    with store.database.reading() as connection:
        return rows.dataset(connection, id)


def links(store: Store, id: str) -> list[BlockRow]:
    """The blocks that hold the data set's links."""
    with store.database.reading() as connection:
        return block_rows.of_dataset(connection, id)


def totals(store: Store, dataset: Dataset) -> LinkTotals:
    """What its links take, their energies, and which are missing."""
    with store.database.reading() as connection:
        return block_rows.totals(connection, dataset)


def energies(store: Store, id: str) -> Array:
    """The squared norm of every link, as (user, station). It outlasts the source."""
    dataset = find(store, id)
    return totals(store, dataset).energies / max(dataset.sampling.channels, 1)


def page(store: Store, limit: int | None = None, offset: int = 0) -> tuple[list[Dataset], int]:
    """Data sets, newest first, and how many there are in all."""
    with store.database.reading() as connection:
        return rows.datasets(connection, limit, offset)


def create(store: Store, dataset: Dataset, key: str | None = None) -> Dataset:
    """Add a data set without links, or give the one that this idempotency key made before."""
    store.settings.check_samples(len(dataset.frequencies or ()), dataset.snapshots)
    store.settings.check_shape(*dataset.shape)
    with store.database.writing() as connection:
        return insert(connection, dataset, [], request_key(key, dataset, []))


def request_key(
    key: str | None, dataset: Dataset, checksums: list[int], sent: str | None = None
) -> RequestKey:
    """Catalogues hold digests of this meaning, so it must not change."""
    meaning: list[object] = [dataset.shape, dataset.name, dataset.serving, checksums]
    if dataset.sampling.is_sampled:
        meaning += [dataset.frequencies, dataset.times, dataset.snapshot_interval]
    return RequestKey(key, meaning, sent)


def insert(
    connection: sa.Connection, dataset: Dataset, blocks: list[BlockRow], once: RequestKey
) -> Dataset:
    """The new data set, or the one that an earlier request with this key made."""
    if earlier := once.earlier(connection):
        return rows.dataset(connection, earlier)
    rows.insert(connection, dataset)
    if blocks:
        block_rows.insert(connection, dataset.id, blocks)
        upload_warnings.record(connection, dataset.id, blocks[0].upload, dataset.warnings)
    once.record(connection, dataset_id=dataset.id)
    return dataset


def check_link_upload(dataset: Dataset, user: int, station: int) -> None:
    """Refuse an upload that cannot be taken, whatever it holds."""
    check_pair(dataset.shape, user, station)
    check_open(dataset)


def check_open(dataset: Dataset) -> None:
    """Refuse to change a data set that is sealed."""
    if dataset.state != "open":
        raise ConflictError(
            f"Data set {dataset.id} was sealed by its first compression. "
            "Create a new data set for other links or snapshots."
        )


def check_pair(shape: Shape, user: int, station: int) -> None:
    """Refuse a URL's user or station that the network does not have."""
    indices(float(user), shape.users, "The path", "user")
    indices(float(station), shape.stations, "The path", "station")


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
