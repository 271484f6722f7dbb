"""Compressed massive-MIMO channels, and SINR computed on them.

`Client` talks to the service. `csistore.channel` and `csistore.tucker` work on arrays in memory.
"""

from typing import TYPE_CHECKING, Any

from csistore.errors import CsiStoreError
from csistore.version import __version__

if TYPE_CHECKING:
    from csistore.client import Client, Compression, CsiReports, Dataset, subarray_port_map

__all__ = [
    "Client",
    "Compression",
    "CsiReports",
    "CsiStoreError",
    "Dataset",
    "__version__",
    "subarray_port_map",
]


def __getattr__(name: str) -> Any:
    """The client is loaded on first use, so that the numerics do not load httpx."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from csistore import client

    return getattr(client, name)
