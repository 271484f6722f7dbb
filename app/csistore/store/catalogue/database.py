"""Connections, transactions and migrations."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from filelock import FileLock

from csistore.errors import FormatVersionError

_MIGRATIONS = Path(__file__).with_name("migrations")


class Database:
    def __init__(self, url: sa.URL) -> None:
        self.engine = sa.create_engine(url, pool_size=8, max_overflow=56)
        sa.event.listen(self.engine, "connect", _prepare_sqlite)
        # SQLite does not wait for another process that is switching a new file to WAL.
        with FileLock(f"{url.database}.lock"):
            self._migrate()

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with self.engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction. SQLite has no row locks, so it takes its one write lock at the start."""
        with self.engine.begin() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def close(self) -> None:
        self.engine.dispose()

    def _migrate(self) -> None:
        config = Config()
        config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
        known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
        with self.writing() as connection:
            found = MigrationContext.configure(connection).get_current_revision()
            if found is not None and found not in known:
                raise FormatVersionError(
                    f"The catalogue has version {found}, and this csistore reads up to "
                    f"{max(known)}. Upgrade csistore."
                )
            config.attributes["connection"] = connection
            command.upgrade(config, "head")


def _prepare_sqlite(connection: sqlite3.Connection, _: Any) -> None:
    connection.isolation_level = None  # `writing` begins transactions, not the driver
    for pragma in "busy_timeout=60000", "journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON":
        connection.execute(f"PRAGMA {pragma}")
