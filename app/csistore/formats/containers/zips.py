"""What a zip holds: NumPy's arrays, Zarr, or something that is not read."""

import zipfile
import zlib
from typing import IO

from numpy.lib.format import MAGIC_PREFIX

from csistore.errors import UnreadableError
from csistore.formats.containers.unsupported import PYTORCH, TABLE

ZARR_DOCUMENTS = "zarr.json", ".zarray", ".zgroup"
ZIP_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    NotImplementedError,
    RuntimeError,
    ValueError,
    OverflowError,
)

_ENCRYPTED = 1  # a bit of a member's flags
_KNOWN_MEMBERS = {
    "data.pkl": PYTORCH,
    "workbook.xml": f"The file is an Excel workbook. {TABLE}",
}


def holds_zarr(file: IO[bytes]) -> bool:
    """False for an .npz. Any other zip is refused, with what it is."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            leaves = {member.filename.rpartition("/")[2] for member in members}
            if any(member.flag_bits & _ENCRYPTED for member in members):
                raise UnreadableError("The zip is encrypted. Unpack it, and send the file itself.")
            if leaves.intersection(ZARR_DOCUMENTS):
                return True
            others = [member.filename for member in members if not _is_npy(archive, member)]
    except UnreadableError:
        raise
    except ZIP_FAULTS as error:
        raise UnreadableError(f"The .npz or zip file is truncated or corrupt: {error}.") from error
    if not others:
        return False
    for leaf in leaves.intersection(_KNOWN_MEMBERS):
        raise UnreadableError(_KNOWN_MEMBERS[leaf])
    raise UnreadableError(
        f"The file is a zip that holds {', '.join(map(repr, others[:4]))}, so it is neither .npz "
        "nor Zarr. Unpack it, and send the file that has the channels."
    )


def _is_npy(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    if member.filename.endswith(".npy"):
        return True
    if member.header_offset < 0:
        raise zipfile.BadZipFile("a member starts before the file does")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return False
    with archive.open(member) as stream:
        return stream.read(len(MAGIC_PREFIX)) == MAGIC_PREFIX
