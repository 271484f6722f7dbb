"""What the errors of disks and databases mean for a caller."""

import sqlite3

import sqlalchemy as sa

from csistore.errors import DISK_FULL, StorageFullError, UnavailableError

_POSTGRES_DISK_FULL = "53100"


def understood(error: Exception) -> Exception:
    """One of csistore's own errors if this is a full disk or an outage, or else the same."""
    original = getattr(error, "orig", None)
    if (
        getattr(error, "errno", None) in DISK_FULL
        or getattr(original, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
        or getattr(original, "sqlstate", None) == _POSTGRES_DISK_FULL
    ):
        return StorageFullError(
            "The disk is full. What was stored before is whole: free some space, and try again."
        )
    if isinstance(error, sa.exc.OperationalError | sa.exc.TimeoutError):
        return UnavailableError("The catalogue does not answer. Try again shortly.")
    return error
