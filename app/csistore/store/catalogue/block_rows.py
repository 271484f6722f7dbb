"""Finding and changing the rows of a source's blocks."""

from collections.abc import Sequence
from functools import cache

import sqlalchemy as sa

from csistore.store.catalogue.block_records import MOST_USERS, BlockRow, LinkTotals
from csistore.store.catalogue.records import LINK_MAXIMA, Dataset
from csistore.store.catalogue.tables import source_blocks

_columns = source_blocks.c
_ROWS = sa.select(*(_columns[name] for name in BlockRow._fields))
_PRIMARY_KEY = "station", "user", "first", "upload"


def of_dataset(connection: sa.Connection, dataset_id: str) -> list[BlockRow]:
    """All blocks of a data set, by station, first user and first snapshot."""
    query = _ROWS.filter_by(dataset_id=dataset_id).order_by(*(_columns[x] for x in _PRIMARY_KEY))
    return list(map(BlockRow._make, connection.execute(query).all()))


def totals(connection: sa.Connection, dataset: Dataset) -> LinkTotals:
    """Without the snapshots that were appended after `dataset` was read."""
    blocks = of_dataset(connection, dataset.id)
    return LinkTotals(dataset, [block for block in blocks if block.first < dataset.snapshots])


def overlapping(
    connection: sa.Connection,
    dataset_id: str,
    users: range,
    stations: range,
    snapshots: range,
    small_or_replaced: int | None = None,
) -> list[BlockRow]:
    """The blocks that reach into all three ranges, even if only with replaced links.

    With `small_or_replaced`, only those that decode to fewer bytes, or have replaced links.
    """
    bounds = {
        "id": dataset_id,
        "first_station": stations[0],
        "last_station": stations[-1],
        "earliest_user": users[0] - MOST_USERS,
        "first_user": users[0],
        "last_user": users[-1],
        "first_snapshot": snapshots[0],
        "last_snapshot": snapshots[-1],
        "small": small_or_replaced,
    }
    query = _overlapping(len(stations) == 1, small_or_replaced is not None)
    return list(map(BlockRow._make, connection.execute(query, bounds).all()))


@cache
def _overlapping(one_station: bool, only_small_or_replaced: bool) -> sa.Executable:
    """Every upload asks this, and building the statement takes longer than running it."""
    row, given = _columns, sa.bindparam
    query = _ROWS.where(
        row.dataset_id == given("id"),
        row.station == given("first_station")  # the index then narrows the users too
        if one_station
        else row.station.between(given("first_station"), given("last_station")),
        row.user.between(given("earliest_user"), given("last_user")),
        row.user + row.users > given("first_user"),
        row.first <= given("last_snapshot"),
        sa.or_(row.snapshots == 0, row.first + row.snapshots > given("first_snapshot")),
    )
    if only_small_or_replaced:
        return query.where(sa.or_(row.decoded_bytes < given("small"), row.replaced.is_not(None)))
    return query


def insert(connection: sa.Connection, dataset_id: str, blocks: Sequence[BlockRow]) -> None:
    """Add these blocks, whose files must be durable."""
    if blocks:
        values = [{"dataset_id": dataset_id, **block._asdict()} for block in blocks]
        connection.execute(source_blocks.insert(), values)


def update(connection: sa.Connection, dataset_id: str, old: BlockRow, new: BlockRow) -> None:
    """Write the fields in which `new` differs from `old`."""
    changes = {name: x for name, x in new._asdict().items() if x != getattr(old, name)}
    key = {name: getattr(old, name) for name in _PRIMARY_KEY}
    connection.execute(
        source_blocks.update().filter_by(dataset_id=dataset_id, **key).values(changes)
    )


def delete(connection: sa.Connection, dataset_id: str, blocks: Sequence[BlockRow]) -> None:
    """Remove these rows. The caller discards their files."""
    if blocks:
        same = (_columns[name] == sa.bindparam(name) for name in _PRIMARY_KEY)
        keys = [{name: getattr(block, name) for name in _PRIMARY_KEY} for block in blocks]
        statement = source_blocks.delete().where(_columns.dataset_id == dataset_id, *same)
        connection.execute(statement, keys)


def maxima(connection: sa.Connection, dataset_id: str) -> dict[str, float]:
    """The largest of each of the `LINK_MAXIMA` among a data set's blocks, by name."""
    query = sa.select(*(sa.func.max(_columns[name]) for name in LINK_MAXIMA))
    found = connection.execute(query.where(_columns.dataset_id == dataset_id)).one()
    return {name: value or 0.0 for name, value in zip(LINK_MAXIMA, found, strict=True)}
