"""Connections, transactions and migrations."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from filelock import FileLock

from csistore.errors import DamagedError, FormatVersionError, SetupError
from csistore.settings import Settings, require

_MIGRATIONS = Path(__file__).with_name("migrations")
# A second @ in the host, or before what looks like a host and a database.
_STRAY_AT = re.compile(r"://[^:/]*:[^@]*@([^/?]*@|[^=]*@[^=]*/)")


class Database:
    """If the catalogue is `expected` to exist, an empty one is refused instead of being set up."""

    def __init__(self, url: sa.URL, expected: bool) -> None:
        self._sqlite = url.get_backend_name() == "sqlite"
        self.engine = sa.create_engine(
            url, pool_size=8, max_overflow=56 if self._sqlite else 8, pool_pre_ping=not self._sqlite
        )
        if self._sqlite:
            sa.event.listen(self.engine, "connect", _prepare_sqlite)
        # SQLite does not wait for another process that is switching a new file to WAL.
        with FileLock(f"{url.database}.lock") if self._sqlite else nullcontext():
            self._migrate(expected)

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A connection that locks nothing. Each statement sees what is committed by then."""
        with self.engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction. SQLite has no row locks, so it takes its one write lock at the start."""
        with self.engine.begin() as connection:
            if self._sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def faults(self) -> list[str]:
        """What SQLite finds wrong with its own file. PostgreSQL looks after itself."""
        if not self._sqlite:
            return []
        with self.reading() as connection:
            found = connection.exec_driver_sql("PRAGMA integrity_check")
            return [f"The catalogue is damaged: {line}" for (line,) in found if line != "ok"]

    def close(self) -> None:
        """Close the pool's connections."""
        self.engine.dispose()

    def _migrate(self, expected: bool) -> None:
        config = Config()
        config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
        known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
        with self.writing() as connection:
            lock(connection, "migrations")
            found = MigrationContext.configure(connection).get_current_revision()
            if found is None and expected:
                raise DamagedError(
                    "The store is in use, but its catalogue is missing or empty. Restore the "
                    "catalogue from a backup, or check CSISTORE_DATABASE_URL."
                )
            if found is not None and found not in known:
                raise FormatVersionError(
                    f"The catalogue has version {found}, and this csistore reads up to "
                    f"{max(known)}. Upgrade csistore."
                )
            config.attributes["connection"] = connection
            command.upgrade(config, "head")


def catalogue_url(settings: Settings) -> sa.URL:
    """The database that the settings name, or else an SQLite file in the data folder."""
    if settings.database_url is None:
        return sa.URL.create(
            "sqlite", database=str(settings.data_dir.resolve() / "catalogue.sqlite")
        )
    if settings.database_url.startswith(("postgres://", "postgresql://", "postgresql+psycopg://")):
        require("psycopg", extra="postgres", setting="DATABASE_URL")
        url = _parsed(settings.database_url).set(drivername="postgresql+psycopg")
        return url.update_query_dict({"connect_timeout": "5", **url.query})
    if settings.database_url.startswith("sqlite:///"):
        return sa.make_url(settings.database_url)
    raise SetupError("CSISTORE_DATABASE_URL must start with postgresql:// or sqlite:///.")


def lock(connection: sa.Connection, name: str) -> None:
    """Until the transaction ends, keep out others that lock this name. SQLite does already."""
    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(name))))


def unlocked(key: sa.Column[str], *conditions: sa.ColumnElement[bool]) -> sa.ColumnElement[bool]:
    """The rows of `key`'s table that meet the conditions, less those that others have locked.

    This is for clearing up rows that belong to nobody. Two transactions that waited for such rows
    could take them in opposite orders, and deadlock.
    """
    return key.in_(sa.select(key).where(*conditions).with_for_update(skip_locked=True))


def _parsed(url: str) -> sa.URL:
    """The rest of a password with a bare @ would be taken for the host, and shown in errors."""
    if not _STRAY_AT.search(url):
        with suppress(ValueError, sa.exc.ArgumentError):
            return sa.make_url(url)
    raise SetupError(
        "CSISTORE_DATABASE_URL must look like postgresql://user:password@host:port/database. "
        "Percent-encode the password (@ is %40), or leave it out and set PGPASSWORD."
    )


def _prepare_sqlite(connection: sqlite3.Connection, _: Any) -> None:
    connection.isolation_level = None  # `writing` begins transactions, not the driver
    for pragma in "busy_timeout=60000", "journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON":
        connection.execute(f"PRAGMA {pragma}")
