"""A folder of files that is read whole and unchanged, or not at all.

Numba has no checksums: it runs whatever machine code its cache files hold. So a manifest lies
beside them, with a line `SHA-256  name` for each. Its last line is the checksum of those lines and
of the folder's name, which exposes a manifest that was cut short or belongs to another kernel.
"""

import hashlib
from pathlib import Path
from typing import TypeAlias

Files: TypeAlias = dict[str, bytes]  # contents by file name

NAME = "complete"


def read(folder: Path) -> Files | None:
    """The files that `write` put there, or None if any of them is missing or differs.

    What is returned are the very bytes that were checked, so a reader needs no lock.
    """
    try:
        manifest = (folder / NAME).read_text("utf-8")
        names = [line.partition("  ")[2] for line in manifest.splitlines()[:-1]]
        files = {name: (folder / name).read_bytes() for name in names}
    except (OSError, ValueError):  # a damaged manifest may be no text, or name no possible file
        return None
    return files if files and manifest == _describe(folder, files) else None


def write(folder: Path, files: Files) -> None:
    """Put the files and their manifest there. If this is interrupted, `read` gives None."""
    for name, content in files.items():
        (folder / name).write_bytes(content)
    (folder / NAME).write_text(_describe(folder, files), "utf-8")


def _describe(folder: Path, files: Files) -> str:
    lines = "".join(f"{_checksum(files[name])}  {name}\n" for name in sorted(files))
    return f"{lines}{_checksum((folder.name + lines).encode())}\n"


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
