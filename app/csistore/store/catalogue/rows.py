"""Finding, listing and changing data sets and their compressions."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import sqlalchemy as sa

from csistore.errors import NotFoundError
from csistore.store.catalogue import tables
from csistore.store.catalogue.records import Compression, Dataset

_ID = re.compile(r"[0-9a-z]{1,32}")


def dataset(connection: sa.Connection, id: str, lock: bool = False) -> Dataset:
    """Whatever changes a data set, its links or its set of compressions locks it first."""
    return Dataset(**_row(connection, tables.datasets, "data set", id, lock))


def compression(connection: sa.Connection, id: str, lock: bool = False) -> Compression:
    """The compression with this id. With `lock`, nobody else changes it in this transaction."""
    return Compression(**_row(connection, tables.compressions, "compression", id, lock))


def compression_in_brief(connection: sa.Connection, id: str) -> Compression:
    """The compression without its `files`."""
    names = tuple(column.name for column in tables.compressions.columns if column.name != "files")
    return Compression(**_row(connection, tables.compressions, "compression", id, False, names))


def status(connection: sa.Connection, id: str) -> str:
    """Only the status of the compression with this id."""
    return str(
        _row(connection, tables.compressions, "compression", id, False, ("status",))["status"]
    )


def _row(
    connection: sa.Connection,
    table: sa.Table,
    noun: str,
    id: str,
    lock: bool,
    only: tuple[str, ...] = (),
) -> Any:
    if _ID.fullmatch(id):
        found = connection.execute(_by_id(table, lock, only), {"id": id})
        if row := found.mappings().first():
            return row
    raise NotFoundError(f"There is no {noun} {id!r}. GET /v1/{table.name} lists them.")


@cache
def _by_id(table: sa.Table, lock: bool, only: tuple[str, ...]) -> sa.Executable:
    """Every query looks a record up, and building the statement takes longer than running it."""
    columns = [table.c[name] for name in only] or table.columns
    query = sa.select(*columns).where(table.c.id == sa.bindparam("id"))
    return query.with_for_update() if lock else query


def datasets(
    connection: sa.Connection, limit: int | None = None, offset: int = 0
) -> tuple[list[Dataset], int]:
    """A page of data sets, newest first, and how many there are in all."""
    rows, total = _page(connection, tables.datasets, {}, limit, offset)
    return [Dataset(**row) for row in rows], total


def compressions(
    connection: sa.Connection, limit: int | None = None, offset: int = 0, **where: str | None
) -> tuple[list[Compression], int]:
    """A page of the compressions that match `where`, newest first, and how many match."""
    rows, total = _page(connection, tables.compressions, where, limit, offset)
    return [Compression(**row) for row in rows], total


def _page(
    connection: sa.Connection,
    table: sa.Table,
    where: dict[str, str | None],
    limit: int | None,
    offset: int,
) -> tuple[Sequence[Any], int]:
    """Newest first, and how many there are in all."""
    if not all(_ID.fullmatch(value) for value in where.values() if value is not None):
        return [], 0
    filters = [table.c[name] == value for name, value in where.items() if value is not None]
    query = table.select().where(*filters).order_by(table.c.created_at.desc(), table.c.id)
    total = connection.scalar(sa.select(sa.func.count()).select_from(table).where(*filters))
    return connection.execute(query.limit(limit).offset(offset)).mappings().all(), total or 0


def insert(connection: sa.Connection, record: Dataset | Compression) -> None:
    """Add the record's row."""
    connection.execute(_table(record).insert().values(vars(record)))


def update(connection: sa.Connection, record: Dataset | Compression, **values: Any) -> None:
    """Change these columns of the record's row."""
    table = _table(record)
    connection.execute(table.update().where(table.c.id == record.id).values(values))


def delete(connection: sa.Connection, record: Dataset | Compression) -> None:
    """Delete the record's row, and with it all rows that refer to it."""
    table = _table(record)
    connection.execute(table.delete().where(table.c.id == record.id))


def _table(record: Dataset | Compression) -> sa.Table:
    return tables.datasets if isinstance(record, Dataset) else tables.compressions


def charts(connection: sa.Connection, compression_id: str) -> dict[str, Any]:
    """The figures that the page draws, or none if the compression has not finished."""
    return connection.scalar(sa.select(tables.charts.c.data).filter_by(id=compression_id)) or {}


def status_counts(connection: sa.Connection) -> dict[str, int]:
    """How many compressions have each status that occurs."""
    status = tables.compressions.c.status
    counts = connection.execute(sa.select(status, sa.func.count()).group_by(status))
    return {str(name): int(count) for name, count in counts}


def stored_bytes(connection: sa.Connection) -> dict[str, int]:
    """What all sources take in the store, and all compressions."""
    blocks = tables.source_blocks
    kept = blocks.join(tables.datasets, blocks.c.dataset_id == tables.datasets.c.id)
    sources = sa.select(sa.func.sum(blocks.c.bytes)).select_from(kept)
    sources = sources.where(tables.datasets.c.state != "source_deleted")
    groups = sa.select(sa.func.sum(tables.compressions.c.report["bytes"].as_float()))
    queries: dict[str, sa.Select[Any]] = {"source": sources, "compression": groups}
    return {kind: int(connection.scalar(query) or 0) for kind, query in queries.items()}
