"""The catalogue and the files of one service, opened together."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

import sqlalchemy as sa

from csistore.settings import Settings
from csistore.store.catalogue import garbage
from csistore.store.catalogue.database import Database
from csistore.store.heartbeat import heartbeat
from csistore.store.objects import Folder, Objects


class Store:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        root = settings.data_dir.resolve()
        settings.scratch_dir.mkdir(parents=True, exist_ok=True)
        self.objects: Objects = Folder(root)
        self.database = Database(sa.URL.create("sqlite", database=str(root / "catalogue.sqlite")))

    def close(self) -> None:
        self.database.close()

    @contextmanager
    def reserved(self, key: str) -> Iterator[None]:
        """Write below `key` here, and `garbage.keep` it. Otherwise the files are deleted."""
        lease = 4 * self.settings.lease_seconds

        def renew() -> None:
            with self.database.writing() as connection:
                garbage.renew(connection, key, lease)

        with self.database.writing() as connection:
            garbage.reserve(connection, key, lease)
        try:
            with heartbeat(renew, lease / 4):
                yield
        except Exception as error:
            # A commit that reported failure may still have happened: then the catalogue decides.
            if not isinstance(error, sa.exc.DBAPIError):
                self.objects.delete(key)
            raise

    def collect(self) -> None:
        """Delete what was discarded, and what interrupted work left behind."""
        with self.database.writing() as connection:
            doomed = garbage.condemn(connection)
        for key, due in doomed:
            last_time = due <= time.time()
            self.objects.delete(key)
            if last_time:
                with self.database.writing() as connection:
                    garbage.forget(connection, key, due)


def open_store(settings: Settings) -> closing[Store]:
    return closing(Store(settings))
