"""The results of a job's finished stages, kept for whoever takes the job over."""

import logging
import zipfile
from collections.abc import Sequence

from csistore.channel.linalg import Array
from csistore.formats.answers import encode
from csistore.formats.containers.npy import load_npz
from csistore.store.objects import Objects
from csistore.version import __version__

log = logging.getLogger(__name__)

# Raise this when a stage's result changes its meaning within a release. An attempt then starts
# afresh, and does not take up costs or a precision that were found on other trials.
_REVISION = 4


class Checkpoints:
    def __init__(self, objects: Objects, prefix: str) -> None:
        self._objects, self._prefix = objects, f"{prefix}{__version__}-{_REVISION}-"

    def save(self, name: str, arrays: Sequence[Array]) -> None:
        fields = {str(number): array for number, array in enumerate(arrays)}
        self._objects.put(f"{self._prefix}{name}.npz", b"".join(encode(fields, "npz")))

    def load(self, name: str) -> list[Array] | None:
        """None if there is none, or only a part of one."""
        try:
            arrays = load_npz(self._objects.get(f"{self._prefix}{name}.npz") or b"")
        except (zipfile.BadZipFile, ValueError, EOFError, RuntimeError):
            return None
        log.info("resumed from a checkpoint", extra={"checkpoint": name})
        return [array.copy() for array in arrays.values()]  # writable, like a computed result
