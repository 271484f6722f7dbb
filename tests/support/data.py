"""Arrays and files for tests."""

import io
import re
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
CLUSTERS = ROOT / "examples" / "uma_clusters.npz"
EXPECTED = ROOT / "tests" / "data" / "uma_clusters.expected.npz"
RAYS = ROOT / "tests" / "data" / "uma_rays.npz"
UMI = ROOT / "tests" / "data" / "umi_clusters.npz"

CONDITIONS = {"noise_power": 10**-13.6, "streams": 2}


def load(file):
    with np.load(io.BytesIO(file) if isinstance(file, bytes) else file) as arrays:
        return dict(arrays)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def noise(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def complex_json(array):
    return {"real": array.real.tolist(), "imag": array.imag.tolist()}


def from_json(value):
    return np.array(value["real"]) + 1j * np.array(value["imag"])


def tensors(network):
    """(user, station, rx, tx, path)"""
    users, stations, *_, paths = network.shape
    return np.array(
        [[network.antenna_link(u, k).tensor(paths) for k in range(stations)] for u in range(users)]
    )


def dense_rays(file):
    """A drop of path factors, with `channels` in their place."""
    arrays = load(file)
    arrays["channels"] = np.moveaxis(arrays.pop("left") @ arrays.pop("right"), 2, -1)
    return arrays


def code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)
