"""The catalogue and the files of one service, opened together."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import sqlalchemy as sa

from csistore.errors import SetupError, StorageFullError, StoreRefusedError, UnavailableError
from csistore.settings import Settings, require
from csistore.store.catalogue import garbage, rows
from csistore.store.catalogue.database import Database, catalogue_url, lock
from csistore.store.heartbeat import heartbeat
from csistore.store.layout import FORMAT_VERSION
from csistore.store.objects import Folder, Objects, damaged
from csistore.store.reader import check_version

log = logging.getLogger(__name__)

_MARKER = "csistore.json"
_REFUSALS = StoreRefusedError, StorageFullError, OSError


class Store:
    """The `database` and the `objects`. Opening migrates the first, and marks a new store."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        settings.scratch_dir.mkdir(parents=True, exist_ok=True)
        self.objects = _open_objects(settings)
        self.database = Database(catalogue_url(settings), expected=bool(self.objects.get(_MARKER)))
        try:
            self._mark()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Close the connections to the catalogue."""
        self.database.close()

    def check(self) -> None:
        """Raise unless the catalogue answers, and the store is there and of a known version."""
        with self.database.reading() as connection:
            rows.datasets(connection, limit=0)
        try:
            marker = self.objects.get(_MARKER)
        except StoreRefusedError as error:
            raise UnavailableError(str(error)) from error  # to a probe, that is "not ready"
        if marker is None:
            raise damaged(_MARKER, "is missing, so the store may not be the catalogue's")
        try:
            version = int(json.loads(marker)["csistore_format"])
        except (ValueError, LookupError, TypeError) as error:
            raise damaged(_MARKER, "is altered") from error
        check_version(version, "The store")

    def _mark(self) -> None:
        with self.database.writing() as connection:
            lock(connection, _MARKER)
            if not self.objects.get(_MARKER) and rows.datasets(connection, limit=0)[1] == 0:
                self.objects.put(_MARKER, json.dumps({"csistore_format": FORMAT_VERSION}).encode())
        self.check()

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
            if not isinstance(error, sa.exc.DBAPIError | UnavailableError):
                self.delete_early(key)
            raise

    def delete_early(self, key: str) -> None:
        """Try to delete now what `collect` will otherwise delete later."""
        with suppress(UnavailableError, *_REFUSALS):
            self.objects.delete(key)

    def collect(self) -> bool:
        """Delete what was discarded or left behind, and say whether the store let all of it go.

        What it did not stays on the list, and a worker comes back to it.
        """
        with self.database.writing() as connection:
            doomed = garbage.condemn(connection)
        refusals, gone = [], []
        for key, due in doomed:
            last_time = due <= time.time()
            try:
                self.objects.delete(key)
            except UnavailableError:
                return False
            except _REFUSALS as error:
                refusals.append(str(error))
                continue
            if last_time:
                gone.append((key, due))
        if gone:
            with self.database.writing() as connection:
                for key, due in gone:
                    garbage.forget(connection, key, due)
        if refusals:
            log.warning("could not delete", extra={"keys": len(refusals), "cause": refusals[0]})
        return not refusals


def _open_objects(settings: Settings) -> Objects:
    url = settings.store_url
    if url is None or url.startswith("file://"):
        root = Path(url.removeprefix("file://")) if url else settings.data_dir
        root.mkdir(parents=True, exist_ok=True)
        return Folder(root.resolve())
    if not url.startswith("s3://"):
        raise SetupError("CSISTORE_STORE_URL must start with s3:// or file://.")
    require("obstore", extra="s3", setting="STORE_URL")
    from csistore.store.bucket import Bucket

    return Bucket(url.rstrip("/"))


def open_store(settings: Settings) -> closing[Store]:
    """`with open_store(settings) as store:` closes it afterwards."""
    try:
        return closing(Store(settings))
    except sa.exc.DBAPIError as error:
        raise UnavailableError(f"The catalogue cannot be opened: {error.orig}") from error
