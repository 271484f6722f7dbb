"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import io
import shutil
import threading
import zipfile
import zlib
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from csistore.errors import UnreadableError
from csistore.formats.lazy import Lazy, Workspace, in_file

# Headers go through Python's parser, which two threads at once can crash in early 3.11 and 3.12.
_PARSER = threading.Lock()

_ZIP_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    NotImplementedError,
    RuntimeError,
    ValueError,
)


def read_npy(file: IO[bytes], name: str = "The .npy file") -> Lazy:
    file.seek(0)
    shape, fortran, dtype = _header(file, name)
    if dtype.hasobject:
        raise UnreadableError(
            f"{name} holds pickled objects, which are never loaded. Save plain numeric arrays, "
            "padded with zeros if links differ in length."
        )
    if min(shape, default=0) < 0 or dtype.itemsize == 0 or dtype.subdtype or len(shape) > 32:
        raise UnreadableError(f"{name} declares the impossible shape {shape} or dtype {dtype}.")
    array = in_file(file, start := file.tell(), shape, dtype, fortran)
    found = file.seek(0, io.SEEK_END) - start
    if found != array.nbytes:
        fault = "is truncated" if found < array.nbytes else "has bytes after its array"
        raise UnreadableError(
            f"{name} {fault}: the shape {shape} of {dtype} takes {array.nbytes} bytes, "
            f"and {found} follow the header."
        )
    return array


def read_npz(file: IO[bytes], workspace: Workspace) -> dict[str, Any]:
    variables = {}
    try:
        with zipfile.ZipFile(file) as archive:
            for member in archive.infolist():
                name = member.filename.removesuffix(".npy")
                if name in variables:
                    raise UnreadableError(f"The .npz file holds {name!r} twice.")
                with archive.open(member) as packed:
                    shutil.copyfileobj(packed, unpacked := workspace.file(), 1 << 20)
                variables[name] = read_npy(unpacked, f"{name!r} in the .npz file")
    except UnreadableError:
        raise
    except _ZIP_FAULTS as error:
        raise UnreadableError(f"The .npz file is truncated or corrupt: {error}.") from error
    return variables


def _header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        with _PARSER:
            if npy_format.read_magic(file) == (1, 0):
                return npy_format.read_array_header_1_0(file)
            return npy_format.read_array_header_2_0(file)
    except (ValueError, TypeError, SyntaxError, TokenError, IndexError) as error:
        raise UnreadableError(f"{name} has a truncated or corrupt header: {error}") from error
