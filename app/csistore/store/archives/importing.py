"""An archive into the store: a finished compression, under a data set that has no source."""

from collections.abc import Iterator

import numpy as np

from csistore.channel import Runner
from csistore.store.archives.files import ArchiveFiles
from csistore.store.archives.verification import Verified, as_warnings, verified
from csistore.store.block_files import with_norms
from csistore.store.catalogue import block_rows, garbage, rows
from csistore.store.catalogue.block_records import MOST_USERS, BlockRow
from csistore.store.catalogue.records import Compression, Dataset, new_id
from csistore.store.catalogue.request_keys import RequestKey
from csistore.store.store import Store


def import_archive(
    store: Store,
    files: ArchiveFiles,
    name: str | None = None,
    key: str | None = None,
    sent: str | None = None,
) -> Dataset:
    """Verify an archive and store it, all of it or nothing. Gives the data set that it is under.

    Args:
        name: That of the data set, in place of the archive's own.
        key: An idempotency key. The same files with the same key are stored only once.
        sent: A digest of the request as it was sent.
    """
    archive = verified(files, store.settings, Runner())
    checksums = dict(archive.network.files)
    once = RequestKey(key, ["archive", name, checksums], sent)
    with store.database.writing() as connection:
        if earlier := once.earlier(connection):
            return rows.dataset(connection, earlier)
    dataset = _dataset_of(archive, name)
    compression = Compression(
        dataset.id,
        archive.request,
        status="done",
        progress=1.0,
        attempt=1,
        report=archive.report,
        files=checksums,
        warnings=archive.warnings,
        max_doppler=dataset.max_doppler,
    )
    with store.reserved(compression.folder):
        for file, crc in checksums.items():
            store.objects.put(compression.group + file, files.read(file, crc))
        with store.database.writing() as connection:
            garbage.keep(connection, compression.folder)
            if earlier := once.earlier(connection):  # an attempt that had lost its lease finished
                garbage.discard(connection, compression.folder)
                return rows.dataset(connection, earlier)
            rows.insert(connection, dataset)
            block_rows.insert(connection, dataset.id, list(_rows_of(archive, dataset)))
            rows.insert(connection, compression)
            once.record(connection, dataset_id=dataset.id, compression_id=compression.id)
    return dataset


def _dataset_of(archive: Verified, name: str | None) -> Dataset:
    network, origin = archive.network, archive.origin
    return Dataset(
        *network.shape,
        name=name or origin.name,
        description=origin.description,
        serving=network.serving.tolist(),
        state="source_deleted",
        warnings=as_warnings(origin.warnings),
        max_doppler=origin.max_doppler,
        delay_deviation=network.averaging.delays,
        doppler_deviation=network.averaging.dopplers,
    ).sampled(network.sampling, origin.snapshot_interval)


def _rows_of(archive: Verified, dataset: Dataset) -> Iterator[BlockRow]:
    """What a deleted source leaves in the catalogue: that no link is missing, and the energies."""
    origin, upload = archive.origin, new_id()
    snapshots = dataset.snapshots if dataset.times else 0
    norms = np.sqrt(archive.energies * dataset.sampling.channels).clip(max=np.finfo("f4").max)
    for station in range(dataset.stations):
        for first in range(0, dataset.users, MOST_USERS):
            own = norms[first : first + MOST_USERS, station]
            row = BlockRow(station, first, len(own), 0, snapshots, upload)
            row = row._replace(has_delays=origin.has_delays, has_dopplers=origin.has_dopplers)
            yield with_norms(row, first + np.flatnonzero(own), own[own > 0])
