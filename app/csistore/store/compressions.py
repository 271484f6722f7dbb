"""The life of a compression, as its user sees it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import sqlalchemy as sa

from csistore.errors import BusyError, ConflictError
from csistore.limits import Limits
from csistore.store.catalogue import block_rows, garbage, rows
from csistore.store.catalogue.records import Compression, repeated
from csistore.store.catalogue.request_keys import RequestKey
from csistore.store.source import check_complete, check_kept
from csistore.store.store import Store
from csistore.tucker import Request
from csistore.tucker.validation.query_warnings import Promise
from csistore.wording import counted


def find(store: Store, id: str) -> Compression:
    """The compression with this id, in any state."""
    with store.database.reading() as connection:
        return rows.compression(connection, id)


def finished(store: Store, id: str) -> Compression:
    """Without its `files`, of which a long series has thousands."""
    with store.database.reading() as connection:
        compression = rows.compression_in_brief(connection, id)
    if compression.status == "failed":
        raise ConflictError(f"Compression {id} failed: {compression.error}")
    if compression.status != "done":
        raise ConflictError(
            f"Compression {id} is {compression.status}. "
            f"GET /v1/compressions/{id}?wait=60 returns when it ends."
        )
    return compression


def status(store: Store, id: str) -> str:
    """Only its status, which is quicker to look up than the whole row."""
    with store.database.reading() as connection:
        return rows.status(connection, id)


def promise(compression: Compression) -> Promise:
    """What the compression guarantees, by its request and its report."""
    return Promise.of(compression.request, compression.report or {})


def page(
    store: Store, limit: int | None = None, offset: int = 0, **where: str | None
) -> tuple[list[Compression], int]:
    """Compressions that match `where`, newest first, and how many there are in all."""
    with store.database.reading() as connection:
        return rows.compressions(connection, limit, offset, **where)


def enqueue(
    store: Store,
    dataset_id: str,
    request: dict[str, Any],
    key: str | None = None,
    warnings: Iterable[str] = (),
) -> Compression:
    """Seal the data set, which fixes its links and its serving map, and queue the job.

    `warnings` concern the request. They are shown with the compression, but not in its answers.
    """
    # A default scope is left out of what a key stands for, as it is in keys that predate scopes.
    meaning = dict(request)
    if request["scope"] == Request.from_fields(request | {"scope": None}).scope:
        del meaning["scope"]
    once = RequestKey(key, [dataset_id, meaning])
    with store.database.writing() as connection:
        if earlier := once.earlier(connection):
            return rows.compression(connection, earlier)
        dataset = rows.dataset(connection, dataset_id, lock=True)
        check_kept(dataset)
        totals = block_rows.totals(connection, dataset)
        if request["missing_links"] != "zero":
            check_complete(
                np.argwhere(totals.is_missing),
                'Upload what is missing, or send "missing_links": "zero".',
            )
        queued = rows.status_counts(connection).get("queued", 0)
        if queued >= store.settings.max_queued_jobs:
            cause = f"{counted(queued, 'job is', 'jobs are')} queued."
            raise BusyError(Limits.refusal("max_queued_jobs", cause, "Try again later."))
        rows.update(connection, dataset, state="sealed", serving=totals.serving)
        noted = dict.fromkeys(repeated(dataset.warnings), True)
        noted |= dict.fromkeys([*dataset.averaging.warnings(), *warnings], False)
        compression = Compression(
            dataset_id, request, warnings=noted, max_doppler=dataset.max_doppler
        )
        rows.insert(connection, compression)
        once.record(connection, compression_id=compression.id)
    return compression


def charts(store: Store, id: str) -> dict[str, Any]:
    """The figures that the page draws for a finished compression."""
    with store.database.reading() as connection:
        return rows.charts(connection, id)


def delete(store: Store, id: str) -> None:
    """A worker that is running the job notices at its next heartbeat, and stops."""
    with store.database.writing() as connection:
        rows.dataset(connection, rows.compression(connection, id).dataset_id, lock=True)
        compression = rows.compression(connection, id, lock=True)
        discard_files(store, connection, compression)
        rows.delete(connection, compression)
    store.collect()


def discard_files(store: Store, connection: sa.Connection, compression: Compression) -> None:
    """Have its files deleted, and again later if a worker may still be writing them."""
    linger = 0 if compression.ended else store.settings.linger_seconds
    garbage.discard(connection, compression.folder, linger)
