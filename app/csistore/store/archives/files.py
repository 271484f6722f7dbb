"""The files of an archive, in a zip or in a folder. They are read where they lie."""

import io
import os
import re
import weakref
import zipfile
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store

from csistore.errors import UnreadableError
from csistore.formats.containers.zips import ZIP_FAULTS
from csistore.limits import Limits
from csistore.store.objects import Objects
from csistore.store.plain import PlainStore

DOCUMENT = "zarr.json"  # the metadata of the group, and in its folder that of each array

# These names become keys of the store, so nothing in them may lead out of a folder.
_NAME = re.compile(
    r"([a-z][a-z0-9_]{0,31}/)?zarr\.json|[a-z][a-z0-9_]{0,31}/c(/\d{1,9}){1,4}", re.A
)
_LITTER = re.compile(r"(^|/)(__MACOSX/|\.DS_Store$|\._[^/]*$|Thumbs\.db$|desktop\.ini$)")
_ENCRYPTED = 1  # a bit of a member's flags
_NO_ARCHIVE = (
    "An archive is what `csistore export` saves. Channels go to POST /v1/datasets/import, as "
    "`csistore upload` and the client's import_file send them."
)


def damaged_archive(fault: str) -> UnreadableError:
    """The error for an archive that cannot be used. `fault` is a sentence without its stop."""
    return UnreadableError(f"The archive is damaged: {fault}. Copy or export it again.")


def no_archive(cause: str) -> UnreadableError:
    """The error for a file that is something else. `cause` is a sentence without its stop."""
    return UnreadableError(f"This is no archive of csistore: {cause}. {_NO_ARCHIVE}")


class ArchiveFiles(Objects):
    """The files of one Zarr group, by their names in it. They can only be read, in any thread.

    Attributes:
        packed_bytes: What the archive takes as it was given.
    """

    packed_bytes: int

    def __init__(self, members: Iterable[tuple[str, int]], limits: Limits) -> None:
        """`members` are the path and the size of each file. The group may be in a folder."""
        found = dict[str, int]()
        for path, size in members:
            if path in found:
                raise damaged_archive(f"it holds {path!r:.100} twice")
            if not _LITTER.search(path):  # which file managers leave in the folders that they show
                found[path] = size
                limits.check("max_variables", len(found), "The number of files")
        self._folder = _folder_of_group(found)
        self._sizes = {path.removeprefix(self._folder): size for path, size in found.items()}
        self._strays = [
            path
            for path in found
            if not (path.startswith(self._folder) and _NAME.fullmatch(path, len(self._folder)))
        ]

    def check_names(self) -> None:
        """Refuse a file that is named as no part of a compression is."""
        if self._strays:
            raise damaged_archive(f"it holds {self._strays[0]!r:.100}, which is no part of one")

    @abstractmethod
    def _content(self, path: str, size: int) -> bytes:
        """At most `size` bytes of the file at this path of the zip or the folder."""

    def content(self, name: str) -> bytes:
        """A file that the archive must have."""
        if (data := self.get(name)) is None:
            raise damaged_archive(f"{name} is missing")
        return data

    def get(self, key: str) -> bytes | None:
        """A file's bytes, or None if the archive has none of this name."""
        if key not in self._sizes:
            return None
        return self._content(self._folder + key, self._sizes[key])

    def sizes(self, prefix: str = "") -> dict[str, int]:
        """The size of every file below `prefix`, by the rest of its name."""
        sizes = self._sizes.items()
        return {name.removeprefix(prefix): size for name, size in sizes if name.startswith(prefix)}

    def zarr_store(self, prefix: str) -> Store:
        """The files below `prefix`, for Zarr to read."""
        return _ReadOnlyStore(self, prefix)

    def put(self, key: str, data: bytes) -> None:
        """An archive is never written to."""
        raise io.UnsupportedOperation("An archive is read-only.")

    def flush(self, key: str) -> None:
        """Nothing is ever written."""

    def delete(self, key: str) -> None:
        """An archive is never written to."""
        raise io.UnsupportedOperation("An archive is read-only.")


def _folder_of_group(paths: Collection[str]) -> str:
    """That of the outermost document: "" as exported, and "drop.zarr/" once zipped by hand."""
    documents = [path for path in paths if path.rpartition("/")[2] == DOCUMENT]
    if not documents:
        if inner := next((path for path in paths if path.lower().endswith(".zip")), None):
            raise no_archive(f"it holds the zip {inner!r:.100}. Unpack it, and give that one")
        raise no_archive(f"it has no {DOCUMENT}")
    folders = [path.removesuffix(DOCUMENT) for path in documents]
    outermost = min(folders, key=len)
    if not all(folder.startswith(outermost) for folder in folders):
        raise damaged_archive(f"it has no {DOCUMENT} at its top, or holds several groups")
    return outermost


class ZippedFiles(ArchiveFiles):
    """A zip, whose own checksum of a file is compared at each read."""

    def __init__(self, file: IO[bytes], limits: Limits) -> None:
        self.packed_bytes = file.seek(0, io.SEEK_END)
        file.seek(0)
        if (start := file.read(16))[:2] != b"PK":
            raise no_archive(f"it starts with {start!r}, and so is no zip")
        try:
            self._zip = zipfile.ZipFile(file)
        except (*ZIP_FAULTS, OSError) as error:
            raise damaged_archive(f"the zip is truncated or corrupt ({error})") from error
        members = [x for x in self._zip.infolist() if not _path_of(x).endswith("/")]
        for member in members:
            if member.flag_bits & _ENCRYPTED:
                raise UnreadableError("The archive is encrypted. Unpack it, and zip it plainly.")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise damaged_archive(f"{member.filename!r:.100} is neither stored nor deflated")
            if not 0 <= member.header_offset <= self.packed_bytes - member.compress_size:
                raise damaged_archive(f"{member.filename!r:.100} lies outside the zip")
        self._members = {_path_of(member): member for member in members}
        super().__init__(((_path_of(x), x.file_size) for x in members), limits)

    def _content(self, path: str, size: int) -> bytes:
        try:
            with self._zip.open(self._members[path]) as member:
                return member.read(size + 1)  # without a size, deflate may expand without bound
        except ZIP_FAULTS as error:
            raise damaged_archive(f"{path!r:.100} is truncated or altered in the zip") from error


def _path_of(member: zipfile.ZipInfo) -> str:
    """Windows PowerShell's Compress-Archive separates folders with backslashes."""
    return member.filename.replace("\\", "/")


class FolderFiles(ArchiveFiles):
    """An archive that was unzipped."""

    def __init__(self, root: Path, limits: Limits) -> None:
        self._root = root
        if not (root / DOCUMENT).is_file() and not any(root.glob(f"*/{DOCUMENT}")):
            raise no_archive(f"the folder has no {DOCUMENT}")  # and may be too large to go through
        super().__init__(self._members(), limits)
        self.packed_bytes = sum(self.sizes().values())

    def _members(self) -> Iterator[tuple[str, int]]:
        for path in self._root.rglob("*"):
            if path.is_file():
                yield path.relative_to(self._root).as_posix(), path.stat().st_size

    def _content(self, path: str, size: int) -> bytes:
        try:
            with (self._root / path).open("rb") as file:
                return file.read(size)
        except FileNotFoundError:
            raise damaged_archive(f"{path!r:.100} is missing") from None


def files_at(path: Path, limits: Limits) -> ArchiveFiles:
    """Those of the zip or the folder at `path`. A zip stays open for as long as they are in use."""
    if path.is_dir():
        return FolderFiles(path, limits)
    return ZippedFiles(io.BufferedReader(_PositionalFile(path)), limits)


class _PositionalFile(io.RawIOBase):
    """A file whose position is its own. That of an ordinary file is shared with forked children."""

    def __init__(self, path: Path) -> None:
        self._descriptor, self._position = os.open(path, os.O_RDONLY), 0
        weakref.finalize(self, os.close, self._descriptor)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        if whence == io.SEEK_END:
            offset += os.fstat(self._descriptor).st_size
        elif whence == io.SEEK_CUR:
            offset += self._position
        if offset < 0:
            raise OSError("a position lies before the start of the file")
        self._position = offset
        return offset

    def readinto(self, buffer: Any, /) -> int:
        data = os.pread(self._descriptor, len(buffer), self._position)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


class _ReadOnlyStore(PlainStore):
    """It reads a file whole even for a range of it, so that a zip's checksum is compared."""

    def __init__(self, files: ArchiveFiles, prefix: str) -> None:
        super().__init__(read_only=True)
        self._files, self._prefix = files, prefix

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        data = self._files.get(self._prefix + key)
        return None if data is None else prototype.buffer.from_bytes(data[_as_slice(byte_range)])

    async def exists(self, key: str) -> bool:
        return self._prefix + key in self._files.sizes()

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()


def _as_slice(byte_range: ByteRequest | None) -> slice:
    if byte_range is None:
        return slice(None)
    if isinstance(byte_range, RangeByteRequest):
        return slice(byte_range.start, byte_range.end)
    if isinstance(byte_range, OffsetByteRequest):
        return slice(byte_range.offset, None)
    return slice(-byte_range.suffix, None)
