"""Compressions as jobs. A worker holds one by a lease, and proves that by its attempt number."""

import time
from dataclasses import replace
from typing import Any

import sqlalchemy as sa

from csistore.settings import Settings
from csistore.store.catalogue import garbage, rows, tables
from csistore.store.catalogue.records import Compression
from csistore.store.catalogue.tables import compressions
from csistore.wording import counted


def next_job(connection: sa.Connection, lock: bool = False) -> Compression | None:
    """The oldest job that is queued, or whose worker has gone quiet."""
    job = compressions.c
    abandoned = sa.and_(job.status == "running", job.lease_until < time.time())
    query = compressions.select().where(sa.or_(job.status == "queued", abandoned))
    query = query.order_by(job.created_at).limit(1)
    found = connection.execute(query.with_for_update(skip_locked=True) if lock else query)
    row: Any = found.mappings().first()
    return Compression(**row) if row else None


def claim(connection: sa.Connection, settings: Settings) -> Compression | None:
    """Take the next job as a new attempt. One that has crashed too many workers fails instead."""
    while job := next_job(connection, lock=True):
        crashes = job.crashes + (job.status == "running")
        if crashes >= settings.max_attempts:
            fail(
                connection,
                job,
                f"The worker died {counted(crashes, 'time')} on this job, last while at "
                f"'{job.stage}'. It may have run out of memory: see its log.",
            )
            continue
        if job.attempt:
            garbage.discard(connection, job.group, settings.linger_seconds)
        changes: dict[str, Any] = {
            "status": "running",
            "attempt": job.attempt + 1,
            "crashes": crashes,
            "lease_until": time.time() + settings.lease_seconds,
        }
        rows.update(connection, job, **changes)
        return replace(job, **changes)
    return None


def renew(connection: sa.Connection, job: Compression, lease: float, **values: Any) -> bool:
    """False, like the rest of these, if the job was cancelled or is another worker's by now."""
    return _change(connection, job, lease_until=time.time() + lease, **values)


def release(connection: sa.Connection, job: Compression) -> bool:
    """Put the job back, through no fault of its own."""
    return _change(connection, job, status="queued", lease_until=None)


def publish(
    connection: sa.Connection,
    job: Compression,
    report: dict[str, Any],
    files: dict[str, int],
    charts: dict[str, Any],
) -> bool:
    """Make the attempt's group the compression. `files` are its checksums, by name."""
    if ended := _end(connection, job, status="done", progress=1.0, report=report, files=files):
        connection.execute(tables.charts.insert().values(id=job.id, data=charts))
        garbage.discard(connection, job.checkpoints)
    return ended


def abandon(connection: sa.Connection, job: Compression, linger: float) -> None:
    """Discard what an attempt wrote after it lost the job, unless it is what was published."""
    query = sa.select(compressions.c.status, compressions.c.attempt).filter_by(id=job.id)
    status, attempt = connection.execute(query).first() or ("deleted", None)
    if status in ("deleted", "failed"):
        garbage.discard(connection, job.folder, linger)
    elif attempt != job.attempt:
        garbage.discard(connection, job.group, linger)
    if status == "done":
        garbage.discard(connection, job.checkpoints)


def fail(connection: sa.Connection, job: Compression, error: str) -> bool:
    """End the job with this message for its user, and discard its files."""
    if ended := _end(connection, job, status="failed", error=error):
        garbage.discard(connection, job.folder)
    return ended


def _end(connection: sa.Connection, job: Compression, **values: Any) -> bool:
    return _change(connection, job, stage=None, lease_until=None, **values)


def _change(connection: sa.Connection, job: Compression, **values: Any) -> bool:
    held = compressions.update().filter_by(id=job.id, attempt=job.attempt, status="running")
    return connection.execute(held.values(values)).rowcount == 1
