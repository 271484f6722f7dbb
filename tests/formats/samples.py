"""Files in the further formats, made here, and a way to read them without a server."""

import io
import tempfile
import warnings
import zipfile
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import safetensors.numpy
import scipy.sparse
import zarr

from csistore.formats.containers.detection import read_container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Choices, read_drop
from csistore.limits import Limits
from tests.support.data import npy, npz
from tests.support.files import DELAYS, RAGGED, X, cells, hdf5, mat, mat73

WHOLE = np.round(100 * X)
FLAT = X[..., :1] * (X[..., :1].real > 0)
FLAT[1, 1] = 0


def read(body, limits=None, **choices):
    """The channels as (user, station, rx, tx, path), and the links."""
    with Workspace(Limits(**limits or {})) as workspace:
        (file := workspace.file()).write(body)
        drop = read_drop(read_container(file, workspace), Choices(**choices), workspace)
        links = [drop.link(*pair) for pair in np.ndindex(drop.shape[:2])]
        return np.reshape([link.tensor(drop.shape.paths) for link in links], drop.shape), links


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def zarr_zip(arrays, version=3, folder="", attributes=None, **options):
    """The name "" makes an array without a group."""
    with tempfile.TemporaryDirectory() as root, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, data in arrays.items():
            zarr.create_array(
                root, name=name, data=data, zarr_format=version, attributes=attributes, **options
            )
        files = sorted(path for path in Path(root).rglob("*") if path.is_file())
        return zipped({f"{folder}{path.relative_to(root)}": path.read_bytes() for path in files})


def records(x, names, dtype):
    result = np.empty(x.shape, [(name, dtype) for name in sorted(names)])
    result[names[0]], result[names[1]] = x.real, x.imag
    return result


def filtered(options):
    return hdf5(lambda root: root.create_dataset("channels", data=X, chunks=X.shape, **options))


def vector(items):
    return np.fromiter(items, object).reshape(1, -1)


def deepmimo_users(station, timed=True):
    for channel, delays in zip(cells(X)[:, station], cells(DELAYS)[:, station], strict=True):
        common = {"channel": channel, "loc": np.ones(3), "path_params": {"ToA": delays}}
        yield common | ({"ToA": delays} if timed else {})


def deepmimo(timed=True, **others):
    stations = ({"user": vector(deepmimo_users(station, timed))} for station in range(2))
    return mat(DeepMIMO_dataset=vector(stations), **others)


def v73(**variables):
    """As `mat73`, with structs and sparse matrices in cells."""

    def save(group, name, value):
        if isinstance(value, dict):
            for field, inner in value.items():
                save(group.require_group(name), field, inner)
        elif scipy.sparse.issparse(value):
            parts = {"jc": value.indptr.astype(np.uint64)}
            if value.nnz:
                parts["ir"] = value.indices.astype(np.uint64)
                parts["data"] = records(value.data, ("real", "imag"), "f8")
            group.create_group(name).update(parts)
            group[name].attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif value.dtype == object:
            store = group.file.require_group("#refs#")
            items = [save(store, f"{next(numbers)}", cell).ref for cell in value.T.flat]
            group[name] = np.array(items, h5py.ref_dtype).reshape(value.T.shape)
        else:
            with h5py.File(io.BytesIO(mat73(value=value))) as source:
                source.copy("value", group, name)
        return group[name]

    numbers = iter(range(10**6))
    data = hdf5(lambda root: [save(root, *pair) for pair in variables.items()], userblock=512)
    return mat73()[:128] + data[128:]


def sparse_cells():
    links = (scipy.sparse.csc_matrix(x.astype(complex)) for x in FLAT.reshape(6, 4, 8))
    return vector(links).reshape(3, 2)


_STATIONS = vector({"user": vector(deepmimo_users(station))} for station in range(2))
_TIMED = {"channels": X, "delays": DELAYS}

# For each name: the body, the right reading, and whether it gives DELAYS.
FURTHER = {
    "amplitude and phase": (npz(H_amp=abs(X), H_phase=np.angle(X), delays=DELAYS), X, True),
    "records in npy": (npy(records(WHOLE, "IQ", ">i2")), WHOLE, False),
    "records in npz": (npz(H=records(X, ("real", "imag"), "f4")), X, False),
    "records in hdf5": (hdf5(H=records(WHOLE, "iq", "i4")), WHOLE, False),
    "sparse cells": (mat(compress=False, H=sparse_cells()), FLAT, False),
    "sparse cells in v7.3": (v73(H=sparse_cells()), FLAT, False),
    "deepmimo": (deepmimo(compress=False), RAGGED, True),
    "deepmimo in v7.3": (v73(dataset=_STATIONS), RAGGED, True),
    "blosc2": (filtered(hdf5plugin.Blosc2()), X, False),
    "zstandard": (filtered(hdf5plugin.Zstd()), X, False),
    "lz4": (filtered(hdf5plugin.LZ4()), X, False),
    "bitshuffle": (filtered(hdf5plugin.Bitshuffle()), X, False),
    "bzip2": (filtered(hdf5plugin.BZip2()), X, False),
    "safetensors": (safetensors.numpy.save(_TIMED, {"by": "hand"}), X, True),
    "zarr 2": (zarr_zip(_TIMED, 2, order="F"), X, True),
    "zarr 3": (zarr_zip({f"run/{name}": x for name, x in _TIMED.items()}), X, True),
    "zarr in a folder": (zarr_zip(_TIMED, folder="out/drop.zarr/"), X, True),
    "zarr in shards": (
        zarr_zip({"": RAGGED}, chunks=(1, 1, 4, 8, 3), shards=(2, 2, 4, 8, 6)),
        RAGGED,
        False,
    ),
}
