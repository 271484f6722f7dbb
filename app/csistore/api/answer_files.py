"""An answer as the pieces of a file, whose length is known before the first is sent.

In .npy and .npz the pieces are views of the answer's own arrays. A MAT file holds the real and the
imaginary parts apart and by columns, so its numbers are rearranged, but only once.
"""

import io
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.io

from csistore.formats.answers import Format, Piece, encode


def answer_file(fields: Mapping[str, Any], form: Format) -> list[Piece]:
    """The bytes of the fields in that format. `npy` holds the first field alone.

    A field is an array, or a list of texts. The arrays must not change while the pieces are in use.
    """
    if form in ("json", "npy"):
        return list(encode(fields, form))
    file: Any = _PieceFile()
    if form == "mat":
        scipy.io.savemat(file, {name: _for_matlab(value) for name, value in fields.items()})
    else:
        with zipfile.ZipFile(file, "w") as archive:
            for name, value in fields.items():
                array = np.array(value, dtype=str) if isinstance(value, list) else value
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    for piece in encode({name: array}, "npy"):
                        member.write(piece)
    return list(file.pieces.values())


class _PieceFile(io.RawIOBase):
    """A file that keeps what is written to it without a copy.

    A piece can be overwritten only as a whole. That is how both writers put sizes into headers.

    Attributes:
        pieces: By their positions in the file, ascending.
    """

    def __init__(self) -> None:
        self.pieces: dict[int, Piece] = {}
        self._position = self._size = 0

    def write(self, data: Any) -> int:
        if not len(data):
            return 0
        if self._position == self._size:
            self._size += len(data)
        elif len(self.pieces.get(self._position, b"")) != len(data):
            raise io.UnsupportedOperation("Only a whole piece can be overwritten.")
        self.pieces[self._position] = data
        self._position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position


def _for_matlab(value: Any) -> Any:
    """Texts as a cell array, and indices as doubles, which MATLAB can do arithmetic with."""
    if isinstance(value, list):
        return np.array(value, dtype=object)
    return value.astype(np.float64) if value.dtype.kind in "iu" else value
