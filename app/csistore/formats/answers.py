"""Arrays on their way out, as pieces of a body."""

import io
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import orjson
import scipy.io
from numpy.lib import format as npy_format

from csistore.channel.linalg import Array

Format: TypeAlias = Literal["json", "npy", "npz", "mat"]
Piece: TypeAlias = bytes | memoryview

MEDIA_TYPES: dict[Format, str] = {
    "json": "application/json",
    "npy": "application/x-npy",
    "npz": "application/x-npz",
    "mat": "application/x-matlab-data",
}

_PIECE_BYTES = 4 << 20


def encode(fields: Mapping[str, Any], form: Format) -> Iterator[Piece]:
    """The fields in that format. `npy` holds the first field alone."""
    if form == "json":
        plain = {name: _json_value(value) for name, value in fields.items()}
        return iter([orjson.dumps(plain, option=orjson.OPT_SERIALIZE_NUMPY)])
    if form == "npy":
        return _npy(next(iter(fields.values())))
    if form == "mat":
        file: Any = io.BytesIO()
        scipy.io.savemat(file, {name: _mat_value(x) for name, x in fields.items()})
        return _pieces(file.getbuffer())
    return zipped((f"{name}.npy", _npy(_array(value))) for name, value in fields.items())


def zipped(members: Iterable[tuple[str, Iterable[Piece]]]) -> Iterator[Piece]:
    """A zip archive, produced as its members are."""
    outlet = _Outlet()
    with zipfile.ZipFile(outlet, "w") as archive:
        for name, pieces in members:
            with archive.open(name, "w", force_zip64=True) as member:
                for piece in pieces:
                    member.write(piece)
                    yield from outlet.drain()
    yield from outlet.drain()


def zipped_files(files: Iterable[tuple[str, bytes]]) -> Iterator[Piece]:
    """A zip archive that states each size before the file, as readers such as tensorstore need."""
    window = _Window()
    with zipfile.ZipFile(window, "w") as archive:
        for name, data in files:
            archive.writestr(zipfile.ZipInfo(name), data)
            yield window.drain()
    yield window.drain()


class _Window(io.BytesIO):
    """The end of a file, whose start has been handed on. It can seek within what it still has."""

    _start = 0

    def tell(self) -> int:
        """The position in the whole file."""
        return self._start + super().tell()

    def seek(self, position: int, whence: int = io.SEEK_SET, /) -> int:
        """To a position in the whole file."""
        offset = position - self._start if whence == io.SEEK_SET else position
        return self._start + super().seek(offset, whence)

    def drain(self) -> bytes:
        """What was written since the last call."""
        data = self.getvalue()
        self._start += len(data)
        self.truncate(super().seek(0))
        return data


class _Outlet(io.RawIOBase):
    """A file that cannot seek and hands on what was written to it."""

    def __init__(self) -> None:
        self._pieces: list[Piece] = []

    def write(self, data: Any) -> int:
        """Keep the piece, without a copy."""
        self._pieces.append(data)
        return len(data)

    def drain(self) -> list[Piece]:
        """The pieces that were written since the last call."""
        pieces, self._pieces = self._pieces, []
        return pieces


def _npy(array: Array) -> Iterator[Piece]:
    array = np.asarray(array, order="C")
    header = io.BytesIO()
    npy_format.write_array_header_1_0(header, npy_format.header_data_from_array_1_0(array))
    yield header.getvalue()
    yield from _pieces(array.reshape(-1).view(np.uint8).data)


def _pieces(data: memoryview) -> Iterator[Piece]:
    for start in range(0, len(data), _PIECE_BYTES):
        yield data[start : start + _PIECE_BYTES]


def _array(value: Any) -> Array:
    return np.array(value, dtype=str) if isinstance(value, list) else np.asarray(value)


def _mat_value(value: Any) -> Array:
    """Texts as a cell array, and indices as doubles, which MATLAB can do arithmetic with."""
    if isinstance(value, list):
        return np.array(value, dtype=object)
    return np.asarray(value, np.float64 if value.dtype.kind in "iu" else None)


def _json_value(value: Any) -> Any:
    """orjson writes NaN and infinity as null."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind == "c":
        return {"real": _json_value(value.real), "imag": _json_value(value.imag)}
    return np.ascontiguousarray(value)
