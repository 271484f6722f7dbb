"""Drops as samples: what is uploaded of them, and their channels at chosen samples."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from benchmarks.drops import BLOCKS, Drop
from benchmarks.exact import Array

INTERVAL = 1e-3  # seconds between snapshots, as sionna_drop.py draws them


class Channels(Protocol):
    def at(self, user: int, station: int, samples: Array, frequency: float) -> Array:
        """(sample, rx, tx). In a series, samples are snapshots, and all are at `frequency`."""


class Response(dict[tuple[int, int], Array]):
    """The link of each (user, station) at the frequencies BLOCKS, as (frequency, rx, tx)."""

    samples = len(BLOCKS)

    @classmethod
    def of(cls, drop: Drop) -> "Response":
        def evaluated(pair: tuple[int, int]) -> Array:
            phases = np.exp(-2j * np.pi * np.outer(BLOCKS, drop.link(*pair)["delays"]))
            return np.tensordot(phases.astype(np.complex64), drop.slices(*pair), 1)

        return cls({pair: evaluated(pair) for pair in drop.pairs})

    def at(self, user: int, station: int, samples: Array, frequency: float) -> Array:
        return self[user, station][samples]

    @staticmethod
    def fields(power: Array, frequency: float, picks: dict[str, Array]) -> dict[str, Any]:
        """Those of a query whose trials are at the samples `picks`, by prefix: "" or "csi_"."""
        instants = {f"{prefix}frequencies": BLOCKS[numbers] for prefix, numbers in picks.items()}
        return {"stream_power": power[None]} | instants


@dataclass(frozen=True)
class Series:
    """A drop whose links are (rx, tx, path, snapshot)."""

    drop: Drop

    @property
    def samples(self) -> int:
        return int(self.drop.arrays["channels"].shape[-1])

    def at(self, user: int, station: int, samples: Array, frequency: float) -> Array:
        link = self.drop.link(user, station)
        phases = np.exp(-2j * np.pi * frequency * link["delays"].astype(float))
        summed = phases.astype(np.complex64) @ link["channels"]  # (rx, tx, snapshot)
        return np.asarray(summed.transpose(2, 0, 1)[samples])

    @staticmethod
    def fields(power: Array, frequency: float, picks: dict[str, Array]) -> dict[str, Any]:
        """As for a `Response`."""
        instants = {f"{prefix}times": INTERVAL * numbers for prefix, numbers in picks.items()}
        return {"stream_power": power[:, None], "frequencies": [frequency]} | instants
