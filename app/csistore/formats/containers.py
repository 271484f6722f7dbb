"""Any supported file as named variables. The content decides the format, never a name."""

import io
from dataclasses import dataclass
from typing import IO, Any

from csistore.errors import UnreadableError
from csistore.formats.lazy import Workspace
from csistore.formats.npy import read_npy, read_npz
from csistore.formats.text import read_json

UNNAMED = ""  # the name of the only array of a file that has no names


@dataclass(frozen=True)
class Container:
    format: str
    variables: dict[str, Any]


def read_container(file: IO[bytes], workspace: Workspace) -> Container:
    if file.seek(0, io.SEEK_END) == 0:
        raise UnreadableError("The body is empty.")
    file.seek(0)
    head = file.read(1024)
    file.seek(0)
    if head.startswith(b"\x93NUMPY"):
        return Container(".npy", {UNNAMED: read_npy(file)})
    if head.startswith(b"PK"):
        return Container(".npz", read_npz(file, workspace))
    if head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] in (b"{", b"["):
        value = read_json(file.read())
        named = isinstance(value, dict) and set(value) != {"real", "imag"}
        return Container("JSON", value if named else {UNNAMED: value})
    if head[0] == 0x80:
        raise UnreadableError("The body is a pickle, which is never loaded. Use numpy.savez.")
    raise UnreadableError(
        f"The body starts with {head[:16]!r}, which is no known format. Send .npy, .npz or JSON."
    )
