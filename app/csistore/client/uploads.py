"""A file and its import parameters as a request, and the times of snapshots as seconds."""

import secrets
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
from numpy.typing import ArrayLike

from csistore.client.keywords import given
from csistore.errors import InvalidInputError

_LONGEST_QUERY = 4000  # bytes; nginx and Apache refuse a request line of over 8 kB
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


class Upload(NamedTuple):
    """What is sent. `content` is called anew for each try, and yields the body in pieces."""

    content: Callable[[], Iterable[bytes]]
    params: dict[str, Any]
    headers: dict[str, str]


def file_upload(
    pieces: Callable[[], Iterable[bytes]], size: int, options: dict[str, Any]
) -> Upload:
    """A file of `size` bytes, with import parameters whose `axes` and `frequencies` may be lists.

    Parameters that are too long for a URL go before the file in a form, as its part
    `query_string`. Either way, frequencies keep all their digits.
    """
    params = given(options)
    if not isinstance(params.get("axes", ""), str):
        params["axes"] = ",".join(params["axes"])
    if not isinstance(params.get("frequencies", ""), str):
        params["frequencies"] = ",".join(map(str, np.ravel(params["frequencies"]).tolist()))
    query = urlencode(params, doseq=True)
    if len(query) <= _LONGEST_QUERY:
        return Upload(pieces, params, {"Content-Length": str(size)})

    boundary = secrets.token_hex(16)
    part = f"--{boundary}\r\nContent-Disposition: form-data; name="
    head = f'{part}"query_string"\r\n\r\n{query}\r\n{part}"file"\r\n\r\n'.encode()
    tail = f"\r\n--{boundary}--\r\n".encode()

    def form() -> Iterator[bytes]:
        yield head
        yield from pieces()
        yield tail

    headers = {
        "Content-Length": str(len(head) + size + len(tail)),
        "Content-Type": f"multipart/form-data; boundary={boundary}",
    }
    return Upload(form, {}, headers)


def bytes_upload(file: bytes, options: dict[str, Any]) -> Upload:
    """`file_upload` of a file in memory."""
    return file_upload(lambda: [file], len(file), options)


def in_seconds(times: ArrayLike | None, time_unit: str | None) -> ArrayLike | None:
    """The `times` (snapshot,) of an upload of arrays, which a data set declares in seconds."""
    if time_unit is None:
        return times
    if time_unit.lower() not in _SECONDS:
        raise InvalidInputError(f"time_unit must be s, ms, us or ns, but is {time_unit!r}.")
    if times is None or np.asarray(times).dtype.kind not in "iuf":
        raise InvalidInputError(
            "time_unit is the unit of times, so give those as plain numbers or leave it out. "
            "snapshot_interval is always in seconds."
        )
    return np.asarray(times, np.float64) * _SECONDS[time_unit.lower()]
