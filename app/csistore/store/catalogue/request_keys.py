"""Idempotency keys. A key is remembered for as long as what it created exists."""

import hashlib
import json
from typing import Any

import sqlalchemy as sa

from csistore.errors import InvalidInputError
from csistore.store.catalogue.database import lock
from csistore.store.catalogue.tables import request_keys
from csistore.store.layout import FORMAT_VERSION


class RequestKey:
    """`meaning` is what the request amounts to, so that a retry may be encoded differently.

    `sent` is a digest of the request as it was sent, by which a `Claim` knows a plain repetition.
    """

    def __init__(self, key: str | None, meaning: Any, sent: str | None = None) -> None:
        self._key, self._fingerprint = key and digest(key), digest(meaning)
        self._sent = sent

    def earlier(self, connection: sa.Connection) -> str | None:
        """The id of what the same request made before, if it did."""
        if not self._key:
            return None
        lock(connection, self._key)
        row = connection.execute(request_keys.select().filter_by(key=self._key)).first()
        if row and row.fingerprint != self._fingerprint:
            raise InvalidInputError(
                "This Idempotency-Key was used for a different request. Make a new key for each."
            )
        if row and self._sent:
            connection.execute(
                request_keys.update().filter_by(key=self._key).values(sent=self._sent)
            )
        return str(row.dataset_id or row.compression_id) if row else None

    def record(self, connection: sa.Connection, **made: str | int) -> None:
        """Remember what the request made: its `dataset_id` or `compression_id`.

        An append adds its `first_snapshot`.
        """
        if self._key:
            values = {"key": self._key, "fingerprint": self._fingerprint, "sent": self._sent}
            statement = request_keys.insert().values(format_version=FORMAT_VERSION)
            connection.execute(statement.values(values | made))

    def first_snapshot(self, connection: sa.Connection) -> int | None:
        """Where the append with this key began. Format version 2 did not record it."""
        query = sa.select(request_keys.c.first_snapshot).filter_by(key=self._key)
        return connection.scalar(query)


def format_version_of(connection: sa.Connection, key: str) -> int | None:
    """The version that this key was recorded in, where 2 stands for 1 too. None if it is unused."""
    return connection.scalar(sa.select(request_keys.c.format_version).filter_by(key=digest(key)))


def digest(value: Any) -> str:
    """The SHA-256 of a value's JSON. Catalogues hold these, so it must not change."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
