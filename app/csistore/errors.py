"""Every error that csistore raises on purpose. A message gives the cause and the remedy."""

import errno
import re

DISK_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG

_PATH = re.compile(r"(?<![\w.])(?:~|\.{0,2})/[\w.]")


def without_paths(error: Exception) -> str:
    """A library's words, up to the first path in them: where a path ends cannot be told."""
    words, *rest = _PATH.split(f"{type(error).__name__}: {error}", maxsplit=1)
    return words + "..." * len(rest)


class CsiStoreError(Exception):
    """The root of the tree. `status` is the HTTP status that stands for the error."""

    status = 500


class UnreadableError(CsiStoreError, ValueError):
    """A body or file is cut short, corrupt, or in no known format."""

    status = 400


class UnauthorizedError(CsiStoreError):
    """The request has no key, or a wrong one."""

    status = 401


class ForbiddenError(CsiStoreError):
    """The key is read-only, or the request comes from a foreign origin."""

    status = 403


class NotFoundError(CsiStoreError, LookupError):
    """No such data set or compression."""

    status = 404


class ConflictError(CsiStoreError):
    """The request is sound, but the data set or compression is not in a state that allows it."""

    status = 409


class TooLargeError(CsiStoreError):
    """The request is past one of the service's limits."""

    status = 413


class InvalidInputError(CsiStoreError, ValueError):
    """A value, shape or index cannot be right."""

    status = 422


class DamagedError(CsiStoreError):
    """Stored data is missing or fails its checksum."""


class FormatVersionError(CsiStoreError):
    """Stored data was written by a newer csistore."""


class BusyError(CsiStoreError):
    """Too much is under way. The same request may succeed later."""

    status = 429


class UnavailableError(CsiStoreError):
    """The service, its catalogue or its store cannot be reached."""

    status = 503


class StoreRefusedError(CsiStoreError):
    """The store turns a request down, and will until its keys, rights or settings are mended."""


class StorageFullError(CsiStoreError):
    """The disk is full. What was stored before is whole."""

    status = 507


class CompressionFailedError(CsiStoreError):
    """A compression that the client waited for has failed."""


class SetupError(CsiStoreError):
    """A setting cannot work, or needs a package that is not installed."""


class UnverifiedWarning(UserWarning):
    """Something was assumed, is probably not meant, or is outside what was checked for."""
