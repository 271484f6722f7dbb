"""The networks that are measured, as files on disk."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from tests.support.data import load

BLOCKS = (np.arange(273) - 136) * 360e3  # hertz: the resource blocks of 100 MHz

# The options of sionna_drop.py, and those that --quick uses in their place.
OPTIONS = {
    "nr": "--users-per-cell 10 --rx 4 --tx 32",
    "clusters": "--users-per-cell 2 --rx 8 --tx 256",
    "rays-small": "--level ray --users-per-cell 5 --rx 8 --tx 256",
    "rays-large": "--level ray --users-per-cell 5 --rx 64 --tx 512",
    "moving": "--stations 7 --rx 4 --tx 64 --snapshots 100 --max-speed 14",
}
QUICK_OPTIONS = {
    "nr": "--stations 3 --users-per-cell 3 --rx 4 --tx 32",
    "clusters": "--stations 3 --rx 4 --tx 128",
    "rays-small": "--level ray --stations 3 --rx 4 --tx 32",
    "rays-large": "--level ray --stations 2 --rx 4 --tx 64",
    "moving": "--stations 2 --rx 4 --tx 16 --snapshots 8 --max-speed 14",
}
CITY = "Etoile"
HEADLINE = "nr", "clusters", "rays-small", CITY


@dataclass(frozen=True)
class Drop:
    """Some users and stations of a folder that sionna_drop.py wrote. Cells keep their own users."""

    folder: Path
    users: tuple
    stations: tuple

    @classmethod
    def whole(cls, folder):
        users, stations = np.load(folder / "delays.npy", mmap_mode="r").shape[:2]
        return cls(folder, tuple(range(users)), tuple(range(stations)))

    def cells(self, count):
        users = np.flatnonzero(np.load(self.folder / "serving.npy") < count)
        return Drop(self.folder, tuple(users.tolist()), tuple(range(count)))

    @cached_property
    def arrays(self):
        """Those of the whole folder, each of which starts with (user, station)."""
        paths = (path for path in self.folder.glob("*.npy") if path.stem != "serving")
        return {path.stem: np.asarray(np.load(path, mmap_mode="r")) for path in paths}

    @cached_property
    def serving(self):
        return np.load(self.folder / "serving.npy")[list(self.users)]

    @cached_property
    def shape(self):
        """Users, stations, rx, tx and paths."""
        paths, rx, tx = self.slices(0, 0).shape[:3]
        return len(self.users), len(self.stations), rx, tx, paths

    @property
    def dense_bytes(self):
        return 8 * math.prod(self.shape)

    @property
    def pairs(self):
        return list(np.ndindex(self.shape[:2]))

    def link(self, user, station):
        pair = self.users[user], self.stations[station]
        return {name: array[pair] for name, array in self.arrays.items()}

    def slices(self, user, station):
        """(path, rx, tx), and in a time series a last axis of snapshots."""
        link = self.link(user, station)
        if "left" in link:
            return link["left"] @ link["right"]
        return np.moveaxis(link["channels"], 2, 0)


class City(Drop):
    """A file from Sionna RT, in place of the folder. The strongest station serves."""

    @classmethod
    def whole(cls, file):
        users, stations = load(file)["tau"].shape[:2]
        return cls(file, tuple(range(users)), tuple(range(stations)))

    @cached_property
    def arrays(self):
        traced = load(self.folder)
        channels = traced["a"][..., 0].swapaxes(1, 2)  # (user, station, rx, tx, path)
        delays = traced["tau"].clip(0)  # Sionna RT gives -1 to the paths that only pad
        return {"channels": channels, "delays": delays, "dopplers": traced["doppler"]}

    @cached_property
    def serving(self):
        return (np.abs(self.arrays["channels"].astype(complex)) ** 2).sum((2, 3, 4)).argmax(1)
