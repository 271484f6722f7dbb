"""Formats in which channels are saved but not read, each with what to save instead."""

import json
import re

PYTORCH = (
    "The file is PyTorch's, from torch.save, and holds a pickle, which is never loaded. Save it "
    'as .npz: numpy.savez("drop.npz", channels=tensor.detach().cpu().numpy()).'
)
TABLE = "A table has no axes: load it, give it the channels' shape, and save it with numpy.savez."
TAR = "The file is a tar archive. Unpack it, and send the file that has the channels."

FIELD_BYTES = 1024  # the longest text field of a form

_SAVE = "Load it, and save its arrays with numpy.savez, or with save -v7 in MATLAB."
_SAVE_IN_OCTAVE = "Save it with save -v7, or QuaDRiGa's channel objects with mat_save."
_PACKED = {
    rb"7z\xbc\xaf\x27\x1c": "7z",
    rb"Rar!\x1a\x07": "rar",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bzip2 (.bz2)",
    rb"\xfd7zXZ\0": "xz",
    rb"\x5d\0\0..\xff{8}": "lzma",
    rb"\x28\xb5\x2f\xfd": "Zstandard (.zst)",
}
_ARRAYS = {
    rb"CDF[\1\2\5]": "netCDF classic",
    rb"\x0e\x03\x13\x01": "HDF4",
    rb"PAR1[\x00-\x1f]": "Parquet",
    rb"[\0\x0a\x14\x1e\x28\x32]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}[A-Za-z]": "MATLAB v4",
}
_REFUSALS = {
    rb"\x80.(\x95.{8})?\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19": PYTORCH,
    rb"\x80|\(dp[01]\n|cnumpy[\w.]*\n": "The body is a pickle, which is never loaded. "
    "Use numpy.savez.",
    rb"\x1f\x8b": "The body is compressed with gzip. Unpack it first; Octave needs save -v7.",
    rb"# Created by Octave": f"The file is in Octave's text format. {_SAVE_IN_OCTAVE}",
    rb"Octave-1-": f"The file is in Octave's own binary format. {_SAVE_IN_OCTAVE}",
    rb"version https://git-lfs": "The file is a Git LFS pointer. Fetch its data with git lfs pull.",
    rb"(?i)\s*<(!doctype html|html|\?xml)": "The file is a web page or XML, and holds no arrays.",
    rb"(```|//|/\*)[^\n]*\n\s*[{\[]": "The JSON starts with a comment or a code fence. Remove it.",
    **{x: f"The file is packed with {name}. Unpack it first." for x, name in _PACKED.items()},
    **{x: f"The file is in the {name} format. {_SAVE}" for x, name in _ARRAYS.items()},
}

_NUMBER = r"[(\"]*[-+]?(?:\.?\d[-+.\deijEIJ]*+|nan|NaN)[)\"]*"
_ROW = re.compile(rf"(?:^|[,;\t ]){_NUMBER}(?:$|[,;\t ])")


def is_tar(head: bytes) -> bool:
    """Whether a file that starts so is a tar archive."""
    return head[257:263] in (b"ustar\0", b"ustar ")


def refusal_for(head: bytes) -> str | None:
    """What to say of a file that starts so, if its format is known."""
    for signature, refusal in _REFUSALS.items():
        if re.match(signature, head, re.DOTALL):
            return refusal
    return f"The file is CSV or other text of numbers. {TABLE}" if _is_table(head) else None


def _is_table(head: bytes) -> bool:
    """Lines of text with numbers, or one line too long for a form's field."""
    text = head.decode(json.detect_encoding(head), errors="ignore")
    if re.search(r"[\0-\x08\x0e-\x19]", text):
        return False
    rows = [line for line in text.splitlines() if _ROW.search(line)]
    return len(rows) > 1 or (bool(rows) and len(head) > FIELD_BYTES)
