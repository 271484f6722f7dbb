"""What a user would keep without csistore: the tensors in zstd, or the list of ray parameters."""

from dataclasses import dataclass

import numpy as np
from numcodecs import Blosc

from benchmarks.baseline import DenseBaseline
from benchmarks.drops import BLOCKS, Drop
from csistore.channel import Shape
from csistore.store import block_format
from tests.support.data import CONDITIONS
from tests.support.reference import sinr_error

MAX_SINR_ERROR = 0.01


def best_file(bench, name):
    """The name and the bytes of the smallest such file."""
    drop = bench.drop(name)
    if "dopplers" in drop.arrays:
        return {"name": "ray list", "bytes": ray_list_bytes(bench, name)}
    rounded = Rounded(drop.folder, drop.users, drop.stations)
    if full_load_error(bench, drop, rounded) <= MAX_SINR_ERROR:
        return {"name": "float16", "bytes": tensor_bytes(bench, drop, lambda x: halves(x)[0])}
    return {"name": "complex64", "bytes": tensor_bytes(bench, drop, lambda x: x.view(np.float32))}


def halves(slices):
    """Real and imaginary parts in float16, and the scale that keeps them from underflowing."""
    parts = np.ascontiguousarray(slices).view(np.float32)
    scale = np.abs(parts).max() or np.float32(1)
    return (parts / scale).astype(np.float16), scale


@dataclass(frozen=True)
class Rounded(Drop):
    """A drop as it comes back from float16."""

    def slices(self, user, station):
        parts, scale = halves(super().slices(user, station))
        return (parts.astype(np.float32) * scale).view(np.complex64)


def full_load_error(bench, drop, rounded):
    def sinr(of):
        dense = DenseBaseline(of, bench.threads)
        return np.array([dense.full_load(f, 0, **CONDITIONS) for f in BLOCKS[::34]])

    return sinr_error(sinr(drop), sinr(rounded))


def tensor_bytes(bench, drop, convert):
    """Each user's links, converted, with their bytes shuffled and in zstd; and all delays."""
    codec = Blosc("zstd", 5, Blosc.SHUFFLE)

    def of_user(user):
        links = (np.ascontiguousarray(drop.slices(user, k)) for k in range(drop.shape[1]))
        return len(codec.encode(np.array([convert(link) for link in links])))

    delays = len(codec.encode(drop.arrays["delays"].astype(np.float32)))
    return delays + sum(bench.threads.map(of_user, range(drop.shape[0])))


def ray_list_bytes(bench, name):
    """Eight float32 a ray in zstd: an amplitude, a phase, four angles, a delay and a Doppler.

    The drops have no such list, so it is worked out from the plane waves of the stored source.
    """
    shape, columns = Shape(*bench.drop(name).shape), []
    for file in sorted(bench.folder_of(bench.source(name).handle).rglob("*.block")):
        station = int(file.name.split("-")[1])
        for group in block_format.decode(file.read_bytes(), station, shape).links.rays:
            waves, _, _, delays, dopplers = group.of_users(np.unique(group.users))
            gain = waves.gains[:, 0, 0]
            columns.append([np.abs(gain), np.angle(gain), *waves.steps.T, delays, dopplers])
    rays = np.concatenate(columns, 1, dtype=np.float32)  # (parameter, ray)
    if rays.shape[1] != (count := ray_count(bench.drop(name))):
        raise RuntimeError(f"Only {rays.shape[1]} of {count} rays are stored as plane waves.")
    return len(Blosc("zstd", 9).encode(rays))


def ray_count(drop):
    """Without the empty paths that pad a link."""
    if "left" in drop.arrays:
        return np.count_nonzero(drop.arrays["left"].any((3, 4)))
    return np.count_nonzero(drop.arrays["channels"].any((2, 3)))
