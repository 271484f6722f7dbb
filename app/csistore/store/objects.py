"""Immutable files by key. A key that ends in a slash stands for everything below it."""

import os
import shutil
import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

from zarr.abc.store import Store
from zarr.storage import LocalStore

from csistore.errors import DamagedError
from csistore.formats.containers.workspace import need_room


class Objects(ABC):
    """Instances are addresses: they can be sent to other processes."""

    @abstractmethod
    def get(self, key: str) -> bytes | None:
        """A file's bytes, unchecked, or None if it does not exist."""

    @abstractmethod
    def put(self, key: str, data: bytes) -> None:
        """Write a file durably."""

    @abstractmethod
    def flush(self, key: str) -> None:
        """Make durable a file that was written through `zarr_store`."""

    @abstractmethod
    def sizes(self, prefix: str) -> dict[str, int]:
        """The size of every file below `prefix`, by the rest of its key."""

    @abstractmethod
    def delete(self, key: str) -> None:
        """Delete a file or a folder. It need not exist."""

    @abstractmethod
    def zarr_store(self, prefix: str) -> Store:
        """The files below `prefix`, for Zarr to read and write."""

    def read(self, key: str, crc: int) -> bytes:
        """A file that must exist and have this checksum."""
        return checked(key, self.get(key), crc)


def checksum(data: bytes) -> int:
    """Not CRC32C: a chunk ends in its own, so every sound chunk would have the same one."""
    return zlib.crc32(data)


def checked(key: str, data: bytes | None, crc: int) -> bytes:
    """`data`, provided that the file was there and has this checksum."""
    if data is None:
        raise damaged(key, "is missing")
    if checksum(data) != crc:
        raise damaged(key, "is truncated or altered")
    return data


def damaged(key: str, fault: str) -> DamagedError:
    """The error for a stored file. `fault` completes the sentence, as in "is missing"."""
    return DamagedError(
        f"The stored file {key} {fault}. Restore it from a backup, or upload or compress again."
    )


@dataclass(frozen=True)
class Folder(Objects):
    """Files on a local or mounted disk, below `root`."""

    root: Path

    def get(self, key: str) -> bytes | None:
        """The file's bytes, or None if it does not exist."""
        try:
            return (self.root / key).read_bytes()
        except FileNotFoundError:
            return None

    def put(self, key: str, data: bytes) -> None:
        """Write a file and sync it, if the disk has room."""
        # No rename is needed: nothing refers to a key until its file is whole.
        need_room(self.root, len(data))
        path = self.root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        self.flush(key)

    def flush(self, key: str) -> None:
        """Sync the file, and each folder above it so that its name lasts too."""
        for part in Path(key), *Path(key).parents:
            descriptor = os.open(self.root / part, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def sizes(self, prefix: str) -> dict[str, int]:
        """The size of every file below the folder `prefix`, by the rest of its path."""
        top = self.root / prefix
        files = sorted(path for path in top.rglob("*") if path.is_file())
        return {path.relative_to(top).as_posix(): path.stat().st_size for path in files}

    def delete(self, key: str) -> None:
        """Delete a file, or a folder with all that it holds."""
        path = self.root / key
        if key.endswith("/"):
            shutil.rmtree(path, ignore_errors=True)  # another process may be at it too
        else:
            path.unlink(missing_ok=True)

    def zarr_store(self, prefix: str) -> Store:
        """Zarr's own store for the folder `prefix`."""
        return LocalStore(self.root / prefix)
