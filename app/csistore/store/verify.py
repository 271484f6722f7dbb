"""Reading back everything that the catalogue vouches for."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from csistore.errors import DamagedError, FormatVersionError, NotFoundError
from csistore.store.block_files import block_key
from csistore.store.catalogue import block_rows, rows
from csistore.store.catalogue.records import Compression
from csistore.store.reader import Compressed
from csistore.store.store import Store


def verify(store: Store) -> Iterator[tuple[str, list[str]]]:
    """Each thing that was checked, with its faults. The service may be running meanwhile."""
    yield "catalogue", store.database.faults()
    with store.database.reading() as connection:
        datasets, _ = rows.datasets(connection)
        compressions, _ = rows.compressions(connection, status="done")
    for dataset in datasets:
        before = _source_files(store, dataset.id)
        faults = _file_faults(store, before)
        now = _source_files(store, dataset.id)
        yield f"data set {dataset.id}", [fault for key, fault in faults.items() if key in now]
    for compression in compressions:
        found = compression_faults(store, compression)
        with store.database.reading() as connection:
            still_there = rows.compressions(connection, id=compression.id)[1]
        yield f"compression {compression.id}", found if still_there else []


def compression_faults(store: Store, compression: Compression) -> list[str]:
    """Check every file, and then decode every link."""
    files = compression.files or {}
    if faults := _file_faults(
        store, {compression.group + name: crc for name, crc in files.items()}
    ):
        return list(faults.values())
    try:
        network = Compressed(store.objects, compression.group, files)
        for segment, station in np.ndindex(network.sampling.segments, network.shape.stations):
            _exhaust(network.segment(segment).blocks(station))
    except (DamagedError, FormatVersionError) as error:
        return [str(error)]
    return []


def _source_files(store: Store, dataset_id: str) -> dict[str, int]:
    with store.database.reading() as connection:
        try:
            kept = rows.dataset(connection, dataset_id).state != "source_deleted"
        except NotFoundError:
            kept = False
        blocks = block_rows.of_dataset(connection, dataset_id) if kept else []
    return {block_key(dataset_id, x): x.crc for x in blocks if x.file}


def _file_faults(store: Store, files: Mapping[str, int]) -> dict[str, str]:
    faults = {}
    for key, crc in files.items():
        try:
            store.objects.read(key, crc)
        except DamagedError as error:
            faults[key] = str(error)
    return faults


def _exhaust(items: Iterable[object]) -> None:
    for _ in items:
        pass
