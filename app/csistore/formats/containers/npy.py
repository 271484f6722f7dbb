"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import io
import shutil
import threading
import zipfile
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from csistore.channel.linalg import Array
from csistore.errors import UnreadableError
from csistore.formats.containers.dtypes import as_complex, as_counts
from csistore.formats.containers.lazy import LazyArray, in_file
from csistore.formats.containers.workspace import Workspace
from csistore.formats.containers.zips import ZIP_FAULTS

# Headers go through Python's parser, which two threads at once can crash in early 3.11 and 3.12.
_PARSER = threading.Lock()


def read_npy(file: IO[bytes], name: str = "The .npy file", offset: int = 0) -> LazyArray:
    """The array that fills the file from `offset` to its present end."""
    file.seek(offset)
    shape, fortran, dtype = _header(file, name)
    if dtype.hasobject:
        raise UnreadableError(
            f"{name} holds pickled objects, which are never loaded. Save plain numeric arrays, "
            "padded with zeros if links differ in length."
        )
    if (
        not all(0 <= size < 1 << 40 for size in shape)
        or dtype.itemsize == 0
        or dtype.subdtype
        or len(shape) > 32
    ):
        raise UnreadableError(f"{name} declares the impossible shape {shape} or dtype {dtype}.")
    array = in_file(file, start := file.tell(), shape, dtype, fortran)
    found = file.seek(0, io.SEEK_END) - start
    if found != array.nbytes:
        fault = "is truncated" if found < array.nbytes else "has bytes after its array"
        raise UnreadableError(
            f"{name} {fault}: the shape {shape} of {dtype} takes {array.nbytes} bytes, "
            f"and {found} follow the header."
        )
    return as_counts(as_complex(array))


def read_npz(file: IO[bytes], workspace: Workspace) -> dict[str, Any]:
    """Each array by name, unpacked into a scratch file."""
    variables, packed, unpacked = {}, file.seek(0, io.SEEK_END), workspace.file()
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            workspace.limits.check("max_variables", len(members), "The number of variables")
            workspace.expect(sum(member.file_size for member in members), packed)
            for member in members:
                name = member.filename.removesuffix(".npy")
                if name in variables:
                    raise UnreadableError(f"The .npz file holds {name!r} twice.")
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise UnreadableError(
                        "The .npz file is not compressed as NumPy does it. "
                        "Save it with numpy.savez_compressed."
                    )
                if member.header_offset < 0:
                    raise zipfile.BadZipFile("a member starts before the file does")
                offset = unpacked.seek(0, io.SEEK_END)
                with archive.open(member) as stream:
                    shutil.copyfileobj(stream, unpacked, 1 << 20)
                variables[name] = read_npy(unpacked, f"{name!r} in the .npz file", offset)
    except UnreadableError:
        raise
    except ZIP_FAULTS as error:
        raise UnreadableError(f"The .npz file is truncated or corrupt: {error}.") from error
    return variables


def load_npz(data: bytes) -> dict[str, Array]:
    """An .npz that csistore itself wrote, whole."""
    return {name: array.load() for name, array in npz_in_memory(data).items()}


def npz_in_memory(data: bytes) -> dict[str, LazyArray]:
    """As `read_npz`, for an .npz that csistore itself wrote. It needs no scratch file."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {
            name.removesuffix(".npy"): read_npy(io.BytesIO(archive.read(name)))
            for name in archive.namelist()
        }


def _header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        with _PARSER:
            if npy_format.read_magic(file) == (1, 0):
                return npy_format.read_array_header_1_0(file)
            return npy_format.read_array_header_2_0(file)
    except (ValueError, TypeError, SyntaxError, TokenError, IndexError, RecursionError) as error:
        raise UnreadableError(f"{name} has a truncated or corrupt header: {error}") from error
