"""The fields of a query out of files, by the best reader that this installation has.

The service's readers take the most formats, but need the full package, and do not load on Windows.
`portable_files` needs only NumPy, and gives the same fields for every file that it takes.
"""

from pathlib import Path
from typing import Any, Protocol


class Reader(Protocol):
    """What each of the two modules has."""

    def read_query(self, path: Path) -> dict[str, Any]:
        """All fields in a .npz, .mat or .json file."""

    def read_field(self, path: Path, name: str) -> Any:
        """The file's variable of that name, or its only one."""


def reader() -> Reader:
    """Loaded only when an option names a file, since the service's readers are slow to import."""
    try:
        from csistore.cli import service_files
    except ModuleNotFoundError:
        from csistore.cli import portable_files

        return portable_files
    return service_files
