"""Every error that csistore raises on purpose. A message gives the cause and the remedy."""


class CsiStoreError(Exception):
    """The root of the tree. `status` is the HTTP status that stands for the error."""

    status = 500


class UnreadableError(CsiStoreError, ValueError):
    """A body or file is cut short, corrupt, or in no known format."""

    status = 400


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
