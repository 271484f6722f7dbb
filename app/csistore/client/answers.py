"""The arrays and the warnings of an answer. An array is filled as its bytes arrive."""

import io
import json
import struct
from typing import Any

import httpx
import numpy as np
from numpy.lib import format as npy_format

from csistore.client.keywords import Array
from csistore.errors import UnavailableError, UnreadableError

_ZIP_MEMBER = b"PK\x03\x04"
_ZIP_HEADER = struct.Struct("<2xH18xHH")  # after the signature: flags, lengths of name and extra
_SIZES_FOLLOW = 0x08  # the flag for a descriptor after the member's data
_ZIP64_EXTRA = b"\x01\x00"


def header_warnings(response: httpx.Response) -> list[str]:
    """The warnings of an answer whose body has no place for them."""
    return list(json.loads(response.headers.get("x-warnings", "[]")))


def read_npy(response: httpx.Response) -> Array:
    """The array of a .npy answer whose body has not been read."""
    body = _Body(response)
    array = _next_array(body)
    body.readall()  # the connection can be used again only once the body has ended
    return array


def read_npz(response: httpx.Response) -> dict[str, Array]:
    """The arrays of a .npz answer whose body has not been read.

    `zipfile` starts from the directory at the end, and so needs a copy of the whole body. But the
    service does not compress the members, and each says how long it is: they are read in order.
    """
    body, arrays = _Body(response), {}
    while body.exactly(4) == _ZIP_MEMBER:
        flags, name_length, extra_length = _ZIP_HEADER.unpack(body.exactly(_ZIP_HEADER.size))
        name, extra = body.exactly(name_length).decode(), body.exactly(extra_length)
        arrays[name.removesuffix(".npy")] = _next_array(body)
        if flags & _SIZES_FOLLOW:
            body.exactly(24 if extra.startswith(_ZIP64_EXTRA) else 16)
    if not arrays:
        raise body.foreign()
    body.readall()
    return arrays


class _Body(io.RawIOBase):
    """The body of an answer as a file, which holds no more of it than the piece that last came."""

    def __init__(self, response: httpx.Response) -> None:
        self._response, self._pieces, self._rest = response, response.iter_bytes(), memoryview(b"")

    def readinto(self, buffer: Any) -> int:
        """Fill all of `buffer`, unless the body ends first."""
        filled = 0
        while filled < len(buffer):
            if not self._rest:
                if (piece := next(self._pieces, None)) is None:
                    break
                self._rest = memoryview(piece)
            count = min(len(self._rest), len(buffer) - filled)
            buffer[filled : filled + count] = self._rest[:count]
            filled, self._rest = filled + count, self._rest[count:]
        return filled

    def fill(self, buffer: memoryview) -> None:
        if self.readinto(buffer) < len(buffer):
            raise UnavailableError(f"The answer from {self._response.url} was cut short.")

    def exactly(self, count: int) -> bytes:
        self.fill(buffer := memoryview(bytearray(count)))
        return buffer.tobytes()

    def foreign(self) -> UnreadableError:
        return UnreadableError(
            f"The answer from {self._response.url} holds no arrays, so it is not from csistore. "
            "Check the URL and the proxy."
        )


def _next_array(body: _Body) -> Array:
    try:
        npy_format.read_magic(body)
        shape, is_fortran, dtype = npy_format.read_array_header_1_0(body)
    except ValueError:
        raise body.foreign() from None
    array = np.empty(shape[::-1] if is_fortran else shape, dtype)
    if array.nbytes:
        body.fill(array.reshape(-1).view(np.uint8).data)
    return array.T if is_fortran else array
