"""Channel files as other programs lay them out, made here."""

import io
import json

import h5py
import numpy as np
import scipy.io

from tests.support.data import complex_json, noise, npy, npz

X = noise(3, 2, 4, 8, 6, seed=11)
DELAYS = np.random.default_rng(1).uniform(0, 1e-6, (3, 2, 6)).astype(np.float32)
COUNTS = np.array([[6, 3], [1, 0], [5, 6]])
PRESENT = np.arange(6) < COUNTS[..., None]
RAGGED = X * PRESENT[:, :, None, None]


def matlab_shape(array):
    """At least two axes, and no trailing ones of length 1 beyond those."""
    array = np.atleast_2d(array)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def mat(compress=True, **variables):
    saved = {k: matlab_shape(x) if isinstance(x, np.ndarray) else x for k, x in variables.items()}
    scipy.io.savemat(file := io.BytesIO(), saved, do_compression=compress)
    return file.getvalue()


def hdf5(fill=None, userblock=0, **datasets):
    with h5py.File(file := io.BytesIO(), "w", userblock_size=userblock) as root:
        root.update(datasets)
        if fill:
            fill(root)
    return file.getvalue()


def mat73(**variables):
    def save(group, name, value):
        if isinstance(value, dict):
            for field, inner in value.items():
                save(group.require_group(name), field, inner)
            return group[name]
        stored = matlab_shape(value).T
        if value.dtype == object:
            store = group.file.require_group("#refs#")
            references = [save(store, str(len(store)), cell).ref for cell in stored.flat]
            stored = np.array(references, h5py.ref_dtype).reshape(stored.shape)
        elif value.dtype.kind == "c":
            stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
        group[name] = stored if value.size else np.zeros(2, np.uint64)
        group[name].attrs["MATLAB_class"] = np.bytes_("cell" if value.dtype == object else "single")
        if not value.size:
            group[name].attrs["MATLAB_empty"] = np.uint8(1)
        return group[name]

    data = hdf5(lambda root: [save(root, *pair) for pair in variables.items()], userblock=512)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + data[128:]


def cells(array, counts=COUNTS):
    """Each link with only its own paths; [] for a link with none."""
    result = np.empty(counts.shape, object)
    for pair, count in np.ndenumerate(counts):
        result[pair] = matlab_shape(array[pair][..., :count]) if count else np.zeros((0, 0))
    return result


def struct_array(**fields):
    result = np.empty(COUNTS.shape, [(name, object) for name in fields])
    for name, values in fields.items():
        result[name] = values
    return result


def quadriga_mat():
    variables = {
        "ChannelDims": np.array([3, 2, 1, 1]),
        "Order": np.arange(1, 101) * (np.arange(100) < 6),
    }
    for (user, station), count in np.ndenumerate(COUNTS):
        prefix = f"channel_{1 + user + 3 * station:05}_"
        variables[f"{prefix}Name"] = "link"
        if count:
            variables[f"{prefix}Coeffs"] = X[user, station, ..., :count]
            variables[f"{prefix}Delays"] = DELAYS[user, station, :count, None]
    return mat(**variables)


def quadriga_lib(*snapshots):
    """Channels are numbered as written, and delays are given for each antenna pair."""
    order, datasets = np.zeros((3, 2), np.uint32), {}
    for number, pair in enumerate(np.argwhere(COUNTS)[::-1], 1):
        order[*pair], paths = number, slice(COUNTS[*pair])
        for index, x in enumerate(snapshots):
            group, link = (
                f"channel_{number}/" + f"Snap_{index}/" * (len(snapshots) > 1),
                x[*pair][..., paths].T,
            )
            delay = np.broadcast_to(DELAYS[*pair][paths, None, None], link.shape)
            datasets |= {
                f"{group}coeff_re": link.real,
                f"{group}coeff_im": link.imag,
                f"{group}delay": delay,
            }
    return hdf5(ChannelDims=[3, 2, 1, 1], Order=order.ravel("F"), **datasets)


def form(**parts):
    lines = [
        b'--edge\r\nContent-Disposition: form-data; name="%s"\r\n\r\n%s\r\n' % (name.encode(), body)
        for name, body in parts.items()
    ]
    return b"".join(lines) + b"--edge--\r\n"


def sionna(x):
    """(user, station, rx, tx, path) -> (user, rx, station, tx, path, snapshot)"""
    return x.swapaxes(1, 2)[..., None]


TAU = np.where(PRESENT, DELAYS, -1)
TAU_BY_ANTENNA = np.broadcast_to(TAU[:, None, :, None], (3, 4, 2, 8, 6))
LEFT, RIGHT = noise(3, 2, 6, 4, 1, seed=1), noise(3, 2, 6, 1, 8, seed=2)
PRODUCT = np.moveaxis(LEFT @ RIGHT, 2, -1)
HALVES = np.stack([sionna(RAGGED).real, sionna(RAGGED).imag])

# For each name: the body, the query, the right reading, and whether it gives DELAYS.
READABLE = {
    "big-endian double": (npy(X.astype(">c16")), "", X, False),
    "fortran order": (npy(np.asfortranarray(X)), "", X, False),
    "real": (npy(X.real), "", X.real, False),
    "integers": (npy(X.real.astype(np.int16)), "", X.real.astype(np.int16), False),
    "npz": (npz(channels=X, delays=DELAYS, carrier=3.5e9), "", X, True),
    "json": (
        json.dumps({"channels": complex_json(X), "delays": DELAYS.tolist()}).encode(),
        "",
        X,
        True,
    ),
    "synonyms in any case": (
        npy(X.transpose(4, 1, 3, 0, 2)),
        "axes=Taps,BS,TX_ant,UE,rx",
        X,
        False,
    ),
    "an axis of parts": (
        npy(np.stack([X.real, X.imag], -1)),
        "axes=ue,bs,rx,tx,path,part",
        X,
        False,
    ),
    "path factors": (npz(left=LEFT, right=RIGHT, delays=DELAYS), "", PRODUCT, True),
    "path factors in matlab": (mat(left=LEFT, right=RIGHT), "", PRODUCT, False),
    "sionna": (npz(a=sionna(X)[None], tau=DELAYS[None]), "", X, True),
    "sionna batch": (
        npz(a=np.stack([sionna(2 * X), sionna(X)]), tau=np.stack([0 * DELAYS, DELAYS])),
        "batch=1",
        X,
        True,
    ),
    "sionna snapshot": (
        npz(a=np.concatenate([sionna(2 * X), sionna(X)], -1)[None], tau=DELAYS[None]),
        "snapshot=1",
        X,
        True,
    ),
    "sionna rt": (npz(a=sionna(RAGGED), tau=TAU), "", RAGGED, True),
    "sionna rt halves": (npz(a=HALVES, tau=TAU_BY_ANTENNA), "", RAGGED, True),
    "sionna rt without paths": (
        npz(a=sionna(X[..., :0]), tau=TAU[..., :0]),
        "",
        0 * X[..., :1],
        False,
    ),
    "deepmimo": (npy(X[:, 0]), "axes=user,rx,tx,path", X[:, :1], False),
    "deepmimo stations": (
        npz(
            arr_0=RAGGED[:, 0],
            arr_1=RAGGED[:, 1, ..., :6],
            delays=np.where(PRESENT, DELAYS, np.nan),
        ),
        "",
        RAGGED,
        True,
    ),
    "deepmimo ragged": (
        npz(arr_0=X[:, 0, ..., :4], arr_1=X[:, 1]),
        "",
        X * (np.arange(6) < [[[[4]]], [[[6]]]]),
        False,
    ),
    "mat v6": (mat(compress=False, H=X.astype(complex)), "", X, False),
    "a workspace": (mat(fc=3.5e9, note="UMa", H=X, tau=1e-7, places=np.ones((3, 3))), "", X, False),
    "a struct": (mat(drop={"H": X, "delays": DELAYS}), "", X, True),
    "a chosen variable": (mat(H=X, estimate=2 * X), "variable=H", X, False),
    "split": (mat(H_re=X.real, H_im=X.imag), "", X, False),
    "dropped axes": (mat(channels=X[..., :1, :1]), "", X[..., :1, :1], False),
    "dropped axes, named": (mat(H=X[..., :1]), "axes=user,station,rx,tx,path", X[..., :1], False),
    "path gains": (mat(pathGains=X[0, 0, :1].T[None]), "", X[:1, :1, :1], False),
    "taps": (mat(h=X[0, 0, 0, 0]), "axes=path", X[:1, :1, :1, :1], False),
    "cells": (mat(H=cells(X), delays=cells(DELAYS)), "", RAGGED, True),
    "cells by station": (mat(H=cells(X).T), "axes=bs,ue,rx,tx,path", RAGGED, False),
    "a row of cells": (mat(H=cells(X)[:, :1].T), "axes=user,rx,tx,path", RAGGED[:, :1], False),
    "one cell": (mat(H=cells(X)), "variable=H{1,1}&axes=rx,tx,path", X[:1, :1], False),
    "struct array": (mat(c=struct_array(coeff=cells(X), delay=cells(DELAYS))), "", RAGGED, True),
    "quadriga": (quadriga_mat(), "", RAGGED, True),
    "quadriga-lib": (quadriga_lib(X), "", RAGGED, True),
    "quadriga-lib snapshot": (quadriga_lib(2 * X, X), "snapshot=1", RAGGED, True),
    "v7.3": (mat73(H=X, delays=DELAYS), "", X, True),
    "v7.3 cells in a struct": (mat73(s={"H": cells(X)}), "", RAGGED, False),
    "hdf5": (hdf5(**{"run/channels": X, "run/delays": DELAYS}), "variable=/run/channels", X, True),
    "hdf5 halves": (hdf5(**{"H/real": X.real, "H/imag": X.imag}), "", X, False),
    "a form": (form(file=mat(H=X.T), axes=b"path,tx,rx,bs,ue"), "", X, False),
    "a form of arrays": (form(channels=npy(X), delays=npy(DELAYS)), "", X, True),
}
