"""Drops as samples: what is uploaded of them, and their channels at chosen samples."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from benchmarks.bench import THREADS, Bench, Drop
from benchmarks.exact import Array
from benchmarks.speed import FREQUENCIES
from tests.support.data import npz
from tests.support.service import Service

GRID = np.array(FREQUENCIES)
INTERVAL = 1e-3  # seconds between snapshots, as sionna_drop.py draws them
TOP_SPEED = 14  # m/s


class Channels(Protocol):
    def at(self, user: int, station: int, samples: Array, frequency: float) -> Array:
        """(sample, rx, tx). In a series, samples are snapshots, and all are at `frequency`."""


@dataclass(frozen=True)
class Response:
    """A drop of paths at the frequencies of GRID. A link is made whenever it is asked for."""

    drop: Drop

    def fields(self) -> dict[str, Any]:
        return {"frequencies": GRID.tolist()}

    def link(self, user: int, station: int) -> dict[str, Array]:
        channel = self.at(user, station, np.arange(len(GRID))).transpose(1, 2, 0)
        return {"channel": np.ascontiguousarray(channel)}

    def at(self, user: int, station: int, samples: Array, frequency: float = 0) -> Array:
        link = self.drop.link(user, station)
        phases = np.exp(-2j * np.pi * np.outer(GRID[samples], link["delays"].astype(float)))
        return np.tensordot(phases.astype(np.complex64), link["channel"], (1, 2))


@dataclass(frozen=True)
class Series:
    """The first `count` snapshots of a drop whose channels are (rx, tx, path, snapshot)."""

    drop: Drop
    count: int

    def fields(self) -> dict[str, Any]:
        paths = self.drop.shape[4]
        return {"paths": paths, "times": (INTERVAL * np.arange(self.count)).tolist()}

    def link(self, user: int, station: int) -> dict[str, Array]:
        link = self.drop.link(user, station)
        return link | {"channel": link["channel"][..., : self.count]}

    def at(self, user: int, station: int, samples: Array, frequency: float) -> Array:
        link = self.drop.link(user, station)
        phases = np.exp(-2j * np.pi * frequency * link["delays"].astype(float))
        summed = phases.astype(np.complex64) @ link["channel"]  # (rx, tx, snapshot)
        return np.asarray(summed.transpose(2, 0, 1)[samples])


@dataclass(frozen=True)
class Snapshot:
    """One snapshot of such a drop, as an ordinary data set of paths."""

    drop: Drop
    number: int

    def fields(self) -> dict[str, Any]:
        return {"paths": self.drop.shape[4]}

    def link(self, user: int, station: int) -> dict[str, Array]:
        link = self.drop.link(user, station)
        return link | {"channel": link["channel"][..., self.number]}


class Moving(Drop):
    """A folder whose channels have a last axis of snapshots."""

    @classmethod
    def drawn(cls, bench: Bench, name: str, **options: int) -> "Moving":
        folder = bench.work / f"{name}-1{'-quick' * bench.quick}"
        if not (folder / "serving.npy").exists():
            flags = (f"--{option}={value}" for option, value in options.items())
            bench.sionna("sionna_drop.py", folder, *flags, f"--max-speed={TOP_SPEED}")
        return cls.whole(folder)

    def slices(self, user: int, station: int) -> Array:
        """Those of the first snapshot."""
        return np.asarray(self.link(user, station)["channel"][..., 0].transpose(2, 0, 1))

    def description(self) -> str:
        users, stations, rx, tx, paths = self.shape
        speeds = np.loadtxt(self.folder / "speeds.txt")
        return (
            f"{stations} stations and {users} users at {speeds.min():.1f} to {speeds.max():.1f} "
            f"m/s (median {np.median(speeds):.1f}), {rx} x {tx} x {paths}"
        )


def upload_samples(service: Service, samples: Response | Series | Snapshot) -> str:
    drop, names = samples.drop, ("users", "stations", "rx_antennas", "tx_antennas")
    fields = dict(zip(names, drop.shape, strict=False)) | {"serving": drop.serving.tolist()}
    created = service.call("POST", "/v1/datasets", 201, json=fields | samples.fields())
    dataset: str = created.headers["location"]

    def put(pair: tuple[int, int]) -> None:
        body = npz(**samples.link(*pair))
        service.call("PUT", f"{dataset}/links/{pair[0]}/{pair[1]}", content=body)

    with ThreadPoolExecutor(THREADS) as threads:
        list(threads.map(put, drop.pairs))
    return dataset


def source_bytes(service: Service, dataset: str) -> int:
    """Its files on disk."""
    files = (service.folder / "sources" / dataset.rpartition("/")[2]).rglob("*")
    return sum(file.stat().st_size for file in files if file.is_file())
