"""Any supported file as named variables. The content decides the format, never a name."""

import io
from dataclasses import dataclass, field
from typing import IO, Any

from csistore.errors import InvalidInputError, UnreadableError
from csistore.formats.containers.json_text import read_json
from csistore.formats.containers.multipart import read_parts
from csistore.formats.containers.npy import read_npy, read_npz
from csistore.formats.containers.safetensors import is_safetensors, read_safetensors
from csistore.formats.containers.sandbox import Kind, read_in_sandbox
from csistore.formats.containers.unsupported import FIELD_BYTES, TAR, is_tar, refusal_for
from csistore.formats.containers.workspace import Workspace
from csistore.formats.containers.zips import holds_zarr

UNNAMED = ""  # the name of the only array of a file that has no names

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BASE_ADDRESS = {b"\0": 24, b"\1": 28}  # its place in a superblock by version, and 12 in later ones
_MAT5 = b"\0\1IM", b"\1\0MI"  # the version and the byte order
_ALWAYS_TEXT = "name", "variable", "axes", "domain", "direction", "delay_unit", "time_unit"


@dataclass(frozen=True)
class Container:
    """The variables of a file.

    Attributes:
        format: What a description calls it.
        variables: Each is an array, a `LazyArray`, an object array of cells, or words that say
            what else it is. JSON values are as parsed.
        matlab: Whether the file follows MATLAB's conventions.
        fields: The parts of a form that may be parameters.
    """

    format: str
    variables: dict[str, Any]
    matlab: bool = False
    fields: dict[str, Any] = field(default_factory=dict)


def read_container(file: IO[bytes], workspace: Workspace) -> Container:
    """The variables of a file or a multipart form. Arrays stay in `file` or in `workspace`."""
    head = _head(file)
    if head.startswith(b"--") and not is_safetensors(head) and not _is_user_block(file):
        return _read_form(file, workspace)
    if container := _read_file(file, workspace):
        return container
    if not head:
        raise UnreadableError("The body is empty.")
    raise UnreadableError(
        f"The body starts with {head[:16]!r}, which is no known format. "
        "Send .npy, .npz, MATLAB v5 to v7.3, HDF5, safetensors, zipped Zarr, or a JSON object."
    )


def _head(file: IO[bytes]) -> bytes:
    file.seek(0)
    head = file.read(4096 + len(_HDF5))
    file.seek(0)
    return head


def _read_file(file: IO[bytes], workspace: Workspace) -> Container | None:
    size, head = file.seek(0, io.SEEK_END), _head(file)
    kind = _sandboxed_kind(file, head)
    if kind and _is_user_block(file):
        return Container(kind, *read_in_sandbox(file, kind, workspace))
    if head.startswith(b"\x93NUMPY"):
        return Container(".npy", {UNNAMED: read_npy(file)})
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if holds_zarr(file):
            return Container("zipped Zarr", *read_in_sandbox(file, "zipped Zarr", workspace))
        return Container(".npz", read_npz(file, workspace))
    if is_safetensors(head):
        return Container("safetensors", read_safetensors(file, workspace))
    if kind:
        return Container(kind, *read_in_sandbox(file, kind, workspace))
    if is_tar(head):
        raise UnreadableError(TAR)
    if head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] in (b"{", b"["):
        workspace.limits.check(
            "max_json_bytes", size, "The size of the JSON in bytes", "Send .npz."
        )
        value = read_json(file.read(), workspace.limits)
        named = isinstance(value, dict) and set(value) != {"real", "imag"}
        return Container("JSON", value if named else {UNNAMED: value})
    if refusal := refusal_for(head):
        raise UnreadableError(refusal)
    return None


def _superblock(file: IO[bytes]) -> tuple[int, bytes] | None:
    """The offset and the first bytes of HDF5's superblock.

    It starts the file, or follows a user block of 512 bytes or any greater power of two.
    """
    size, offset, found = file.seek(0, io.SEEK_END), 0, None
    while offset < size and found is None:
        file.seek(offset)
        if (start := file.read(40)).startswith(_HDF5):
            found = offset, start
        offset = max(512, 2 * offset)
    file.seek(0)
    return found


def _is_user_block(file: IO[bytes]) -> bool:
    """Whether the file starts with a user block that HDF5 made, whatever that holds.

    The superblock then gives its own offset as the base address. That of an HDF5 file which only
    lies inside a form or a zip does not.
    """
    offset, start = _superblock(file) or (0, b"")
    place = _BASE_ADDRESS.get(start[8:9], 12)
    return offset > 0 and int.from_bytes(start[place : place + 8], "little") == offset


def _sandboxed_kind(file: IO[bytes], head: bytes) -> Kind | None:
    if _superblock(file):
        return "MATLAB v7.3" if head.startswith(b"MATLAB 7.") else "HDF5"
    if (head.startswith(b"MATLAB") and not is_tar(head)) or head[124:128] in _MAT5:
        return "MATLAB"
    return None


def _read_form(file: IO[bytes], workspace: Workspace) -> Container:
    """One file, or several whose variables are merged. A bare array takes its part's name.

    So `delays` is an array if its part is a file, and else the name of a variable. A JSON list of
    `frequencies` is both: it labels a response as a variable does, and evaluates paths.
    """
    files, fields = [], dict[str, Any]()
    for name, part in read_parts(file, workspace):
        if name not in _ALWAYS_TEXT and (container := _read_file(part, workspace)):
            files.append((name, container))
            if name == "frequencies" and isinstance(container.variables.get(UNNAMED), list):
                fields[name] = container.variables[UNNAMED]
        elif part.seek(0, io.SEEK_END) <= FIELD_BYTES and name not in fields:
            fields[name] = _head(part).decode(errors="replace")
        else:
            raise UnreadableError(f"The form's part {name!r} is repeated, or in no known format.")
    variables = {}
    for part_name, container in files:
        for name, value in container.variables.items():
            if (key := name or part_name) in variables:
                raise InvalidInputError(f"The form gives {key!r} more than once.")
            variables[key] = value
    formats = " and ".join(dict.fromkeys(container.format for _, container in files))
    return Container(formats, variables, any(x.matlab for _, x in files), fields)
