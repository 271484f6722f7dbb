"""Exported archives on the client's side: telling one from other files, and zipping a folder."""

import json
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from csistore.errors import UnreadableError

_DOCUMENT = "zarr.json"  # the metadata of a Zarr group, and in its folder that of each array
_DOCUMENT_BYTES = 64 << 20  # the most that is read of one
_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, LookupError)


def is_archive(path: Path) -> bool:
    """Whether a zip or a folder is a Zarr group that csistore wrote, and not one of channels.

    It looks only at the group's attributes. Whoever reads the archive verifies it.
    """
    try:
        return "csistore_format" in json.loads(_group_document(path))["attributes"]
    except (*_FAULTS, TypeError, OSError):
        return False


def _group_document(path: Path) -> bytes:
    if path.is_dir():
        with (path / _DOCUMENT).open("rb") as file:
            return file.read(_DOCUMENT_BYTES)
    with zipfile.ZipFile(path) as archive:
        # A folder that was zipped by hand has the group one level down.
        names = (name for name in archive.namelist() if name.rpartition("/")[2] == _DOCUMENT)
        with archive.open(min(names, key=len)) as member:
            return member.read(_DOCUMENT_BYTES)


@contextmanager
def as_zip(path: Path) -> Iterator[Path]:
    """Yields a file as it is, and an unzipped archive as a temporary zip."""
    if not path.is_dir():
        yield path
        return
    if not is_archive(path):  # and it may be far too large to zip
        raise UnreadableError(
            f"The folder {path} is no archive: it has no {_DOCUMENT} of csistore."
        )
    with tempfile.TemporaryDirectory() as folder:
        zipped = Path(folder) / f"{path.resolve().name}.zip"
        with zipfile.ZipFile(zipped, "w", strict_timestamps=False) as archive:
            for file in sorted(path.rglob("*")):
                archive.write(file, file.relative_to(path))
        yield zipped
