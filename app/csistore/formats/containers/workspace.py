"""The scratch space and the allowance for reading one body."""

import errno
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from csistore.limits import Limits

_ALWAYS_ALLOWED = 256 << 20  # small files may expand as far as they like, up to this

# Writers leave this much of the disk free, so that the catalogue can still record a deletion.
_SPARE_BYTES = 16 << 20


class Workspace(ExitStack):
    """Its scratch files have no name, so a crash leaves none behind."""

    def __init__(self, limits: Limits | None = None, folder: Path | None = None) -> None:
        super().__init__()
        self.limits = limits or Limits()
        self.folder = str(folder) if folder else tempfile.gettempdir()
        self.size_limit = "max_decoded_bytes"
        self.decoded = 0

    def file(self) -> IO[bytes]:
        """A scratch file, which is in memory while it is small, and closes with the workspace."""
        return self.enter_context(tempfile.SpooledTemporaryFile(1 << 20, dir=self.folder))

    def expect(self, size: int, packed: int) -> None:
        """Allow `size` more bytes to be decoded from a file of `packed` bytes, or refuse."""
        self.decoded += size
        check_expansion(self.limits, self.decoded, packed, self.size_limit)
        if size >= 1 << 20:
            self.need_room(size)

    def need_room(self, size: int) -> None:
        """`need_room` in the scratch folder."""
        need_room(self.folder, size)


def check_expansion(
    limits: Limits, decoded: int, packed: int, size_limit: str = "max_decoded_bytes"
) -> None:
    """Refuse to decode so many bytes from a file of `packed` bytes, if that is past a limit."""
    limits.check(size_limit, decoded, "The decoded size in bytes")
    if decoded > _ALWAYS_ALLOWED:
        factor = decoded // max(packed, 1)
        limits.check("max_expansion", factor, "The factor by which the file expands")


def need_room(folder: str | Path, size: int) -> None:
    """Raise the error of a full disk unless `size` more bytes fit into `folder`."""
    if shutil.disk_usage(folder).free < size + _SPARE_BYTES:
        raise OSError(errno.ENOSPC, f"No space for {size:,} more bytes")
