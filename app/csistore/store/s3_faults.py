"""What a failed request to S3 means: an outage passes by itself, and a refusal does not.

obstore's classes do not tell them apart (a denied listing is a `GenericError`, like a lost
connection), so the status and S3's error code are read from the message.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus

from obstore.exceptions import BaseError

from csistore.errors import CsiStoreError, StorageFullError, StoreRefusedError, UnavailableError
from csistore.store.objects import damaged

_STATUS = re.compile(r"status code: (\d{3})")
_CODE = re.compile(r"(?:<Code>|\(code: )(\w+)")
_REASON = re.compile(r"<Message>([^<]*)")

_PASSING_STATUSES = {408, 429, 499, *range(500, 600)} - {HTTPStatus.NOT_IMPLEMENTED}
_PASSING_CODES = {
    "ConditionalRequestConflict",
    "IncompleteBody",
    "InternalError",
    "OperationAborted",
    "RequestTimeout",
    "ServiceUnavailable",
    "SlowDown",
}
# Faults that come with no status, and what to do about each.
_MISCONFIGURED = {
    "builder error": "Check AWS_ENDPOINT_URL: one with http:// needs AWS_ALLOW_HTTP=true.",
    "Config error": "Check the AWS_* variables.",
    "InvalidCertificate": "Its certificate is not trusted. Check AWS_ENDPOINT_URL.",
    "redirect without LOCATION": "Check AWS_REGION.",
}
_REMEDY = (
    "Check that the bucket exists, and that the keys in the AWS_* variables may read, write, "
    "list and delete in it."
)


@contextmanager
def requesting(action: str, key: str) -> Iterator[None]:
    """`with requesting("write", key):` turns obstore's errors into csistore's."""
    try:
        yield
    except (BaseError, FileNotFoundError) as error:
        raise _meaning(str(error), action, key) from None


@contextmanager
def reading(key: str) -> Iterator[None]:
    """As `requesting`, but a missing file only ends the block.

    obstore raises the same error for a missing bucket, which is a refusal.
    """
    with requesting("read", key):
        try:
            yield
        except FileNotFoundError as error:
            if _found(_CODE, str(error)) == "NoSuchBucket":
                raise


def _meaning(message: str, action: str, key: str) -> CsiStoreError:
    headline = message.partition("\n")[0]
    status, code = int(_found(_STATUS, message) or 0), _found(_CODE, message)
    if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        return damaged(key, "is truncated or altered")
    if status == HTTPStatus.INSUFFICIENT_STORAGE:
        return StorageFullError(
            "The S3 store is full. What was stored before is whole: free some space, and try again."
        )
    if (status or code) and status not in _PASSING_STATUSES and code not in _PASSING_CODES:
        # Not the whole body, which may quote the access key and what was signed.
        cause = filter(None, (status and f"HTTP {status}", code, _found(_REASON, message)))
        return StoreRefusedError(
            f"The S3 store refused to {action} {key} ({', '.join(map(str, cause))}). {_REMEDY}"
        )
    for sign, remedy in _MISCONFIGURED.items():
        if sign in message:
            return StoreRefusedError(f"The S3 store cannot be used: {headline}. {remedy}")
    return UnavailableError(f"The S3 store did not answer as it should: {headline}")


def _found(pattern: re.Pattern[str], message: str) -> str:
    return match[1] if (match := pattern.search(message)) else ""
