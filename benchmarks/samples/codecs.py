"""General-purpose compressors, each on one link that is scaled to a tolerance of about 1."""

import io
from collections.abc import Callable
from typing import Any

import h5py
import hdf5plugin
import numpy as np

from benchmarks.exact import Array

# From real values (part, rx, tx, frequency), their bytes and what is decoded from those.
Codec = Callable[[Array], tuple[float, Array]]


def sz3(values: Array) -> tuple[float, Array]:
    return _as_rows(values, hdf5plugin.SZ3(absolute=0.5))


def zfp(values: Array) -> tuple[float, Array]:
    """ZFP stays far inside its tolerance: at 4, its error is about that of the others."""
    return _as_rows(values, hdf5plugin.Zfp(accuracy=4))


def blosc(values: Array) -> tuple[float, Array]:
    whole = np.rint(values)
    narrowest = np.min_scalar_type(-int(np.abs(whole).max()) - 1)
    packing = hdf5plugin.Blosc("zstd", 5, hdf5plugin.Blosc.BITSHUFFLE)
    size, decoded = _through(whole.astype(narrowest).swapaxes(2, 3), packing)
    return size, decoded.swapaxes(2, 3).astype(np.float32)


def rounding(values: Array) -> tuple[float, Array]:
    """A fast stand-in for searches, whose bytes are about the entropy of Gaussian values."""
    return values.size * np.log2(1 + 2 * np.pi * np.e * values.var()) / 16, np.rint(values)


CODECS: dict[str, Codec] = {"SZ3": sz3, "ZFP": zfp, "Blosc": blosc}


def _as_rows(values: Array, compression: Any) -> tuple[float, Array]:
    size, decoded = _through(values.reshape(-1, values.shape[-1]), compression)
    return size, decoded.reshape(values.shape)


def _through(array: Array, compression: Any) -> tuple[int, Array]:
    """The bytes of the chunk alone. With no chunk cache, reading it back decodes it."""
    with h5py.File(io.BytesIO(), "w", rdcc_nbytes=0) as file:
        stored = file.create_dataset("link", data=array, chunks=array.shape, **compression)
        return stored.id.get_storage_size(), stored[:]
