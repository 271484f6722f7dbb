"""Queries on an exported archive in the caller's own process, with no service.

with csistore.open("drop.zarr.zip") as archive:
    sinr = archive.sinr(frequencies=[0, 15e3])    # (time, frequency, user, stream)
"""

from csistore.local.archive import Archive, open

__all__ = ["Archive", "open"]
