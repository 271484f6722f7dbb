"""Idempotency keys. A key is remembered for as long as what it created exists."""

import hashlib
import json
from typing import Any

import sqlalchemy as sa

from csistore.errors import InvalidInputError
from csistore.store.catalogue.database import lock
from csistore.store.catalogue.tables import request_keys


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

    def record(self, connection: sa.Connection, **made: str) -> None:
        if self._key:
            values = {"key": self._key, "fingerprint": self._fingerprint, "sent": self._sent}
            connection.execute(request_keys.insert().values(values | made))


def is_used(connection: sa.Connection, key: str) -> bool:
    return connection.scalar(sa.select(request_keys.c.key).filter_by(key=digest(key))) is not None


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
