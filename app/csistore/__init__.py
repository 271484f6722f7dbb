"""Compressed massive-MIMO channels, and SINR computed on them.

`Client` talks to the service, and `csistore.open` queries an exported archive without one.
`csistore.channel` and `csistore.tucker` work on arrays in memory.
"""

import os
from typing import TYPE_CHECKING, Any

from csistore.errors import CsiStoreError
from csistore.version import __version__

if TYPE_CHECKING:
    from csistore.client import Client, Compression, CsiReports, Dataset, subarray_port_map
    from csistore.local import Archive

# `open` is left out, or `from csistore import *` would hide the built-in function.
__all__ = [
    "Client",
    "Compression",
    "CsiReports",
    "CsiStoreError",
    "Dataset",
    "__version__",
    "subarray_port_map",
]


def open(path: str | os.PathLike[str], *, cores: int | None = None) -> "Archive":
    """Open an exported compression, and answer its queries in this process.

        with csistore.open("drop.zarr.zip") as archive:
            sinr = archive.sinr(frequencies=[0, 15e3])

    Args:
        path: The zip, or the folder that it was unzipped into.
        cores: How many threads compute. By default CSISTORE_CORES, or all that the process may use.

    Returns:
        An `Archive`, which has the query methods of a `Compression`.

    Raises:
        SetupError: If only csistore-client is installed, or on Windows.
        UnreadableError: If it is damaged, of a newer version, or no archive.
        TooLargeError: If it is past one of the limits, which are those of a service.
        OSError: If the path cannot be read.
    """
    from csistore.installation import needs_full_package

    with needs_full_package("csistore.open"):
        import csistore.local

    return csistore.local.open(path, cores=cores)


def __getattr__(name: str) -> Any:
    """The client is loaded on first use, so that the numerics do not load httpx."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from csistore import client

    return getattr(client, name)
