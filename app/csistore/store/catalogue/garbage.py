"""The list of files to delete. Nothing is ever deleted for merely looking unused.

A writer `reserve`s a key before it writes, and `keep`s it in the transaction that refers to it.
If the writer dies between the two, the reservation falls due and the files are collected.
"""

import time

import sqlalchemy as sa

from csistore.errors import ConflictError
from csistore.store.catalogue.database import unlocked
from csistore.store.catalogue.tables import garbage


def reserve(connection: sa.Connection, key: str, seconds: float) -> None:
    """Have a key deleted after so many seconds, unless it is kept or renewed."""
    connection.execute(garbage.insert().values(key=key, due=time.time() + seconds, doomed=False))


def renew(connection: sa.Connection, key: str, seconds: float) -> None:
    """Extend a reservation to so many seconds from now."""
    connection.execute(garbage.update().where(_reserved(key)).values(due=time.time() + seconds))


def keep(connection: sa.Connection, key: str) -> None:
    """End a reservation, in the transaction that refers to its files. It may be too late."""
    if connection.execute(garbage.delete().where(_reserved(key))).rowcount == 0:
        raise ConflictError("The upload stalled for so long that it was discarded. Send it again.")


def discard(connection: sa.Connection, key: str, linger: float = 0) -> None:
    """Have a key deleted now, and again after `linger` seconds if someone may still be writing."""
    connection.execute(garbage.delete().where(garbage.c.key == key))
    connection.execute(garbage.insert().values(key=key, due=time.time() + linger, doomed=True))


def any_due(connection: sa.Connection) -> bool:
    """Whether there is anything to collect."""
    return connection.scalar(sa.select(garbage.c.key).where(_due()).limit(1)) is not None


def condemn(connection: sa.Connection) -> list[tuple[str, float]]:
    """The keys to delete, with when they are due. From here on none of them can be kept."""
    lapsed = unlocked(garbage.c.key, _due(), ~garbage.c.doomed)
    connection.execute(garbage.update().where(lapsed).values(doomed=True))
    rows = connection.execute(sa.select(garbage.c.key, garbage.c.due).where(garbage.c.doomed))
    return [(key, due) for key, due in rows]


def forget(connection: sa.Connection, key: str, due: float) -> None:
    """Take a key that was deleted off the list, unless it was discarded again meanwhile."""
    unchanged = unlocked(garbage.c.key, garbage.c.key == key, garbage.c.due == due)
    connection.execute(garbage.delete().where(unchanged))


def _reserved(key: str) -> sa.ColumnElement[bool]:
    return sa.and_(garbage.c.key == key, ~garbage.c.doomed)


def _due() -> sa.ColumnElement[bool]:
    return garbage.c.due <= time.time()
