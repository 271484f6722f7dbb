"""Telling whether a data set has changed, without reading its row, which lists every user."""

import sqlalchemy as sa

from csistore.store.catalogue import tables
from csistore.store.catalogue.records import Dataset

_REVISION_AND_STATE = sa.select(tables.datasets.c.revision, tables.datasets.c.state).where(
    tables.datasets.c.id == sa.bindparam("id")
)


def is_current(connection: sa.Connection, dataset: Dataset) -> bool:
    """Whether the data set still exists, with the same links and in the same state."""
    row = connection.execute(_REVISION_AND_STATE, {"id": dataset.id}).first()
    return row is not None and tuple(row) == (dataset.revision, dataset.state)
