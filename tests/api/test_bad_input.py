import json
import pickle

import numpy as np
import pytest

from tests.support.data import noise, npy, npz
from tests.support.service import refused

X = noise(2, 2, 2, 4, 3)
LINK = X[0, 0]
SHAPE = {"users": 2, "stations": 2, "rx_antennas": 2, "tx_antennas": 4, "paths": 3}
RANKS = {"rx": 1, "tx": 2, "path": 2}


def spoiled(array, value):
    array = array.astype(complex)
    array.flat[-1] = value
    return array


def flipped(data):
    return data[:300] + bytes([data[300] ^ 1]) + data[301:]


@pytest.fixture(scope="module")
def places(service):
    empty = service.call("POST", "/v1/datasets", 201, json=SHAPE).headers["location"]
    service.call("PUT", f"{empty}/links/0/0", content=npy(LINK))
    compression = service.compress(service.upload(channels=X), ranks=RANKS)
    return {"open": empty, "whole": service.upload(channels=X), "done": compression}


IMPORT, PUT = "POST /v1/datasets/import", "PUT {open}/links/0/0"
COMPRESS, SINR = "POST {whole}/compressions", "POST {done}/sinr"

CASES = {
    "nan in the last link": (IMPORT, npy(spoiled(X, np.nan)), 422, "User 1, station 1"),
    "infinity": (PUT, npy(spoiled(LINK, np.inf)), 422, "infinity"),
    "overflows complex64": (PUT, npy(spoiled(LINK, 1e60)), 422, "single precision"),
    "underflows complex64": (PUT, npy(LINK.astype(complex) * 1e-60), 422, "single precision"),
    "nan delay": (PUT, npz(channel=LINK, delays=[0, np.nan, 0]), 422, "delays"),
    "complex delays": (PUT, npz(channel=LINK, delays=[0, 1j, 0]), 422, "real"),
    "too few delays": (IMPORT, npz(channels=X, delays=np.zeros((2, 2, 2))), 422, "delays"),
    "too few axes": (IMPORT, npy(X[0]), 422, "axes"),
    "an empty axis": (IMPORT, npy(X[:0]), 422, "user"),
    "wrong antennas": (PUT, npy(LINK.swapaxes(0, 1)), 422, "rx 2, tx 4"),
    "too many paths": (PUT, npy(noise(2, 4, 4)), 422, "at most 3"),
    "text": (PUT, npy(np.full((2, 4, 3), "a")), 422, "dtype"),
    "booleans": (PUT, npy(LINK != 0), 422, "dtype"),
    "object array": (PUT, npy(np.array([{}])), 400, "pickled"),
    "object member": (IMPORT, npz(channels=np.array([{}])), 400, "pickled"),
    "pickle": (IMPORT, pickle.dumps(X), 400, "pickle"),
    "truncated npy": (IMPORT, npy(X)[:-5], 400, "truncated"),
    "truncated header": (IMPORT, npy(X)[:30], 400, "truncated"),
    "truncated npz": (IMPORT, npz(channels=X)[:-40], 400, "truncated"),
    "flipped bit": (IMPORT, flipped(npz(channels=X)), 400, "corrupt"),
    "two arrays in one npy": (IMPORT, npy(X) * 2, 400, "after"),
    "empty body": (IMPORT, b"", 400, "empty"),
    "ragged json": (PUT, {"channel": [[[1, 2]], [[1]]]}, 422, "equal length"),
    "misspelt variable": (IMPORT, npz(channels=X, servng=[0, 1]), 422, "servng"),
    "unknown upload field": (PUT, {"channel": LINK.real.tolist(), "gain": 2}, 422, "gain"),
    "unknown parameter": (IMPORT + "?axis=rx", npy(X), 422, "axis"),
    "unknown axis": (IMPORT + "?axes=a,b,c,d,e", npy(X), 422, "'a'"),
    "serving out of range": (IMPORT, npz(channels=X, serving=[0, 2]), 422, "0 to 1"),
    "fractional serving": (IMPORT, npz(channels=X, serving=[0, 0.5]), 422, "serving"),
    "user out of range": ("PUT {open}/links/2/0", npy(LINK), 422, "0 to 1"),
    "negative station": ("GET {done}/links/0/-1", b"", 422, "station"),
    "no users": ("POST /v1/datasets", SHAPE | {"users": 0}, 422, "users"),
    "short serving": ("POST /v1/datasets", SHAPE | {"serving": [0]}, 422, "each of the 2"),
    "unknown data set field": ("POST /v1/datasets", SHAPE | {"cells": 2}, 422, "cells: unknown"),
    "rank above antennas": (COMPRESS, {"ranks": RANKS | {"tx": 5}}, 422, "ranks.tx"),
    "rank zero": (COMPRESS, {"ranks": RANKS | {"path": 0}}, 422, "ranks.path"),
    "unknown model": (COMPRESS, {"ranks": RANKS, "model": "cp"}, 422, "groupwise"),
    "streams above ranks": (
        COMPRESS,
        {"ranks": RANKS, "conditions": {"noise_power": 1, "streams": 2}},
        422,
        "ranks",
    ),
    "query streams above ranks": (SINR, {"noise_power": 1, "streams": 2}, 422, "ranks"),
    "streams above antennas": (
        "POST {whole}/sinr",
        {"noise_power": 1, "streams": 3},
        422,
        "antennas",
    ),
    "no noise": (SINR, {}, 422, "noise_power"),
    "zero noise": (SINR, {"noise_power": 0}, 422, "noise_power"),
    "negative noise": (SINR, {"noise_power": -94}, 422, "noise_power"),
    "nan noise": (SINR, {"noise_power": float("nan")}, 422, "finite"),
    "true for a number": (SINR, {"noise_power": True}, 422, "noise_power"),
    "two noises": (SINR, {"noise_power": 1, "noise_power_dbm": 1}, 422, "not both"),
    "a field twice": (SINR, b'{"noise_power": 1, "noise_power": 2}', 422, "more than once"),
    "unknown query field": (SINR, {"noise_power": 1, "stream": 1}, 422, "stream: unknown"),
    "a user twice": (SINR, {"noise_power": 1, "users": [1, 1]}, 422, "more than once"),
    "powers for nobody": (SINR, {"noise_power": [1, 2], "users": []}, 422, "noise_power"),
    "an empty serving map": (SINR, {"noise_power": 1, "serving": []}, 422, "serving"),
    "no beta for a user": (SINR, {"noise_power": 1, "eesm_beta": []}, 422, "eesm_beta"),
    "unknown user": (SINR, {"noise_power": 1, "users": [2]}, 422, "0 to 1"),
    "times without dopplers": (SINR, {"noise_power": 1, "times": [1]}, 422, "dopplers"),
    "frequencies without delays": ("POST {whole}/channels", {"frequencies": [1]}, 422, "delays"),
    "wrong coefficients": (SINR, npz(noise_power=1, coefficients=X[0]), 422, "coefficients"),
    "nan coefficients": (
        SINR,
        npz(noise_power=1, coefficients=np.full((1, 2, 2, 3), np.nan)),
        422,
        "NaN",
    ),
    "broken json": (SINR, b'{"noise_power": ', 400, "JSON"),
    "unknown format": (SINR + "?format=csv", {"noise_power": 1}, 422, "npz"),
    "unknown data set": ("GET /v1/datasets/none", b"", 404, "none"),
    "unknown route": ("GET /v2", b"", 404, "/docs"),
}


@pytest.mark.parametrize(("route", "body", "status", "cause"), CASES.values(), ids=CASES)
def test_bad_input_is_refused_by_name_and_changes_nothing(
    service, places, route, body, status, cause
):
    def state():
        paths = places["open"], places["whole"], "/v1/compressions?limit=1", "/v1/datasets?limit=1"
        return service.files(), [service.call("GET", path).json() for path in paths]

    before = state()
    content = body if isinstance(body, bytes) else json.dumps(body)
    refused(service.http.request(*route.format(**places).split(), content=content), status, cause)
    assert state() == before
