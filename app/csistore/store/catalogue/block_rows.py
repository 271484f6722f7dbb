"""Finding and changing the rows of a source's blocks."""

from collections.abc import Sequence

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
    connection: sa.Connection, dataset_id: str, users: range, stations: range, snapshots: range
) -> list[BlockRow]:
    """The blocks that reach into all three ranges, even if only with replaced links."""
    query = _ROWS.where(
        _columns.dataset_id == dataset_id,
        _columns.station.in_(stations)
        if len(stations) == 1  # the index then narrows the users too
        else _columns.station.between(stations[0], stations[-1]),
        _columns.user.between(users[0] - MOST_USERS, users[-1]),
        _columns.user + _columns.users > users[0],
        _columns.first < snapshots.stop,
        sa.or_(_columns.snapshots == 0, _columns.first + _columns.snapshots > snapshots.start),
    )
    return list(map(BlockRow._make, connection.execute(query).all()))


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
