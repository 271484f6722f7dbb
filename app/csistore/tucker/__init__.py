"""Groupwise Tucker compression. Usable on arrays in memory:

>>> from csistore.channel import from_arrays, sample_arrays
>>> from csistore.tucker import Ranks, Request, compress
>>> source = from_arrays(**sample_arrays(users=4, stations=2))
>>> compressed, report = compress(source, Request(ranks=Ranks(rx=4, tx=32, path=16)))
>>> round(report.storage_ratio, 2)
3.68
"""

from csistore.tucker.pipeline import Report, compress
from csistore.tucker.request import Ranks, Request, storage_ratio

__all__ = ["Ranks", "Report", "Request", "compress", "storage_ratio"]
