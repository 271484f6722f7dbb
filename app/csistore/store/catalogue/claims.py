"""Imports that are under way. One attempt at a time holds an idempotency key, by a lease.

If its process dies, the lease falls due and a retry takes over. If the file is refused, the claim
keeps the refusal for a while, since its sender may not have heard it.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import sqlalchemy as sa

from csistore.errors import InvalidInputError, UnreadableError
from csistore.store.catalogue.database import Database, lock, unlocked
from csistore.store.catalogue.records import ImportStatus, new_id
from csistore.store.catalogue.request_keys import digest
from csistore.store.catalogue.tables import import_claims, request_keys
from csistore.store.heartbeat import heartbeat

_REFUSAL_SECONDS = 3600
_REFUSALS = {kind.__name__: kind for kind in (InvalidInputError, UnreadableError)}


class Claim:
    """`sent` is a digest of the request as it was sent, which is known before it is parsed."""

    def __init__(self, database: Database, key: str, sent: str, lease: float) -> None:
        self._database, self._sent, self._lease = database, sent, lease
        self._ours = {"key": digest(key), "holder": new_id()}

    def made(self) -> str | None:
        """The id of the data set that this very request made before, if it did."""
        query = sa.select(request_keys.c.dataset_id)
        with self._database.reading() as connection:
            return connection.scalar(query.filter_by(key=self._ours["key"], sent=self._sent))

    def take(self) -> bool:
        """False while another attempt runs. Raises what this very request was refused with."""
        key = self._ours["key"]
        with self._database.writing() as connection:
            lock(connection, key)
            lapsed = import_claims.c.due <= time.time()
            connection.execute(import_claims.delete().filter_by(key=key).where(lapsed))
            if row := connection.execute(import_claims.select().filter_by(key=key)).first():
                if row.refusal is None:
                    return False
                if row.sent == self._sent:
                    raise _REFUSALS[row.refusal["error"]](row.refusal["detail"])
                connection.execute(import_claims.delete().filter_by(key=key))
            values = {**self._ours, "sent": self._sent, "due": time.time() + self._lease}
            connection.execute(import_claims.insert().values(values))
            connection.execute(import_claims.delete().where(unlocked(import_claims.c.key, lapsed)))
        return True

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep a claim that was taken, and give it up afterwards."""
        ending: sa.Delete | sa.Update = import_claims.delete().filter_by(**self._ours)
        try:
            with heartbeat(lambda: self._write(self._extension(self._lease)), self._lease / 4):
                yield
        except tuple(_REFUSALS.values()) as error:
            refusal = {"error": type(error).__name__, "detail": str(error)}
            ending = self._extension(_REFUSAL_SECONDS).values(refusal=refusal)
            raise
        finally:
            with suppress(sa.exc.DBAPIError):  # the lease then falls due
                self._write(ending)

    def _extension(self, seconds: float) -> sa.Update:
        return import_claims.update().filter_by(**self._ours).values(due=time.time() + seconds)

    def _write(self, statement: sa.Delete | sa.Update) -> None:
        with self._database.writing() as connection:
            connection.execute(statement)


class Outcome(NamedTuple):
    """What became of an import. Only that of an archive makes a compression."""

    status: ImportStatus
    dataset_id: str | None = None
    compression_id: str | None = None


def status(connection: sa.Connection, key: str) -> Outcome:
    """The claim is read first, since it outlasts the making of the data set."""
    live = import_claims.select().where(import_claims.c.due > time.time())
    claim = connection.execute(live.filter_by(key=digest(key))).first()
    made = connection.execute(request_keys.select().filter_by(key=digest(key))).first()
    if made and made.dataset_id:
        return Outcome("done", made.dataset_id, made.compression_id)
    if claim is None:
        return Outcome("unknown")
    return Outcome("refused" if claim.refusal else "running")
