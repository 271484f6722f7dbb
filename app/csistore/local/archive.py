"""An archive with the query methods of a compression."""

import operator
import os
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any, Self

from csistore.client.queries import Answer, Queries
from csistore.errors import ConflictError, InvalidInputError
from csistore.local.opened import Identity, Opened, forget, reopened


def open(path: str | os.PathLike[str], *, cores: int | None = None) -> "Archive":
    """Open an exported compression for queries in this process.

        with csistore.open("drop.zarr.zip") as archive:
            sinr = archive.sinr(frequencies=[0, 15e3])

    It is verified in full first, as an import is. The variables CSISTORE_CACHE_BYTES and
    CSISTORE_MAX_... bound its memory and its queries, as they do those of a service.

    Args:
        path: The zip, or the folder that it was unzipped into.
        cores: How many threads compute. By default CSISTORE_CORES, or all that the process may use.

    Raises:
        UnreadableError: With the cause, if it is damaged, of a newer version, or no archive.
        TooLargeError: If it is past one of the limits.
        OSError: If the path cannot be read.
    """
    if cores is not None and (not hasattr(cores, "__index__") or cores < 1):
        raise InvalidInputError(f"cores must be a whole number from 1 up, but is {cores!r}.")
    return Archive(Opened(Path(path).absolute(), cores and operator.index(cores)))


class Archive(Queries):
    """A compressed network in this process, from `csistore.open`.

    Its queries have the keywords, defaults, answers, warnings and errors of a `Compression`.
    Threads may share it, and so may forked processes, which also share what it has decoded. A
    pickle holds only its path.

    Attributes:
        path: The zip or the folder.
        info: What a compression's `info` has apart from its job: `request`, `report` and
            `warnings`. It adds `format_version`, and `dataset` with the network's shape, `serving`,
            `frequencies` and `times`.
    """

    def __init__(self, opened: Opened) -> None:
        self._opened: Opened | None = opened
        self.path, self.info = opened.identity.path, opened.info()

    def __repr__(self) -> str:
        return f"Archive({os.fspath(self.path)!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._while_open().identity,)

    @property
    def report(self) -> dict[str, Any]:
        """Its bytes, ranks and errors."""
        return deepcopy(dict(self.info["report"]))

    @property
    def warnings(self) -> list[str]:
        """What was assumed and could be wrong."""
        return list(self.info["warnings"])

    def close(self) -> None:
        """Free its file, its threads and its memory, once no query or copy needs them."""
        if (opened := self._opened) is not None:
            self._opened = None
            forget(opened)

    def _answer(self, question: str, fields: dict[str, Any], arrays: Sequence[str]) -> Answer:
        found = self._while_open().answer(question, fields)
        return Answer([found[name] for name in arrays], found.get("warnings", []))

    def _default_conditions(self) -> dict[str, Any]:
        return self.info["request"]["conditions"] or {}

    def _while_open(self) -> Opened:
        if (opened := self._opened) is None:
            raise ConflictError(f"The archive {self.path} is closed. Open it again.")
        return opened


def _unpickled(identity: Identity) -> Archive:
    return Archive(reopened(identity))
