"""The answer to a query for CSI reports."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from csistore.client.keywords import Array


@dataclass(frozen=True, eq=False)
class CsiReports(Mapping[str, Any]):
    """What the users report. A field is an attribute and a key: `x.rank` is `x["rank"]`.

    Attributes:
        rank: (time, user).
        pmi: (time, subband, user, 4): i11, i12, i13 and i2, each from 0.
        rate: bit/s/Hz over all streams, (time, subband, user).
        effective_sinr: 2^(rate / rank) - 1, linear, (time, subband, user).
        users: The number of each user on those axes, (user,).
        warnings: The texts of the warnings that the query issued.
        cqi: How many of `cqi_thresholds_db` the effective SINR reaches, (time, subband, user).
            Without thresholds it is None, and no key.
    """

    rank: Array
    pmi: Array
    rate: Array
    effective_sinr: Array
    users: Array
    warnings: list[str]
    cqi: Array | None = None

    def __getitem__(self, name: str) -> Any:
        if (value := vars(self).get(name)) is None:
            raise KeyError(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return (name for name, value in vars(self).items() if value is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)
