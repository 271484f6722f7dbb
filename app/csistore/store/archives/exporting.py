"""A compression as a zip: its Zarr group, with what only the catalogue knows of it."""

import json
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from zarr.storage import MemoryStore

from csistore.channel.linalg import Array
from csistore.formats.answers import Piece, zipped_files
from csistore.store import compressions, datasets
from csistore.store.archives.attributes import CHECKSUM, attributes_checksum
from csistore.store.archives.files import DOCUMENT
from csistore.store.archives.structure import NORMS
from csistore.store.archives.verification import needs_energies
from csistore.store.arrays import write_array
from csistore.store.catalogue.records import Warnings
from csistore.store.objects import checksum
from csistore.store.store import Store


def export(store: Store, id: str) -> Iterator[Piece]:
    """The archive of a finished compression, in pieces.

    Its files are checked first, while an error can still be an answer.
    """
    compression = compressions.find(store, compressions.finished(store, id).id)
    totals = datasets.totals(store, dataset := datasets.find(store, compression.dataset_id))
    stored = dict(compression.files or {})

    def read(name: str) -> bytes:
        return store.objects.read(compression.group + name, stored[name])

    document = json.loads(read(DOCUMENT))
    del stored[DOCUMENT]
    for name in stored:
        read(name)
    added = {}
    if needs_energies(compressions.promise(compression)) and f"{NORMS}/{DOCUMENT}" not in stored:
        added = _files_of_norms(np.sqrt(datasets.energies(store, dataset.id)))
    attributes = document["attributes"]
    attributes["export"] = {
        "dataset": {
            "name": dataset.name,
            "description": dataset.description,
            "snapshot_interval": dataset.snapshot_interval,
            "has_delays": totals.has_delays,
            "has_dopplers": totals.has_dopplers,
            "max_doppler": compression.max_doppler,
            "warnings": _listed(dataset.warnings),
        },
        "warnings": _listed(compression.warnings),
        "files": stored | {name: checksum(content) for name, content in added.items()},
    }
    attributes[CHECKSUM] = attributes_checksum(attributes)
    added = {DOCUMENT: json.dumps(document).encode()} | added
    return zipped_files(chain(added.items(), ((name, read(name)) for name in stored)))


def _listed(warnings: Warnings) -> list[dict[str, Any]]:
    return [{"text": text, "changes_answers": changes} for text, changes in warnings.items()]


def _files_of_norms(norms: Array) -> dict[str, bytes]:
    """The files of the array for the links' Frobenius norms (user, station), by name."""
    files: dict[str, Any] = {}
    write_array(MemoryStore(files), NORMS, norms.astype("<f4"), ("user", "norm_station"))
    return {name: x.to_bytes() for name, x in files.items() if name.startswith(f"{NORMS}/")}
