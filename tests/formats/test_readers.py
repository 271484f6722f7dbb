import io

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csistore.formats.containers import lazy
from csistore.formats.containers.detection import read_container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Choices, read_drop
from tests.support import reference
from tests.support.data import ROOT, noise, npy, npz
from tests.support.files import DELAYS, READABLE, X, cells, form, hdf5, mat, sionna
from tests.support.service import refused

OTHERS = ROOT.parent / "shared" / "files"


def post(service, body, query=""):
    return service.http.post(f"/v1/datasets/import?{query}", content=body)


def check_reading(service, response, truth):
    assert response.status_code == 201, response.text
    found = service.tensors(response.headers["location"], *truth.shape[:2])
    assert found.shape == truth.shape
    np.testing.assert_allclose(found, truth, atol=2e-6 * np.abs(truth).max())


@pytest.mark.parametrize(("body", "query", "truth", "timed"), READABLE.values(), ids=READABLE)
def test_a_file_reads_as_its_author_meant(service, body, query, truth, timed):
    check_reading(service, response := post(service, body, query), truth)
    assert response.json()["description"].startswith("Read as ")
    if timed:
        found = service.array(
            "POST", response.headers["location"] + "/channels", json={"frequencies": 7e6}
        )
        expected = reference.channels(truth, reference.coefficients(DELAYS, 0, 0, 7e6))
        np.testing.assert_allclose(found, expected, atol=1e-4)


def external_link(root):
    root["channels"] = h5py.ExternalLink("other.h5", "/channels")


def external_storage(root):
    root.create_dataset("channels", X.shape, X.dtype, external=[("other.bin", 0, X.nbytes)])


def virtual(root):
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[...] = h5py.VirtualSource("other.h5", "channels", X.shape)
    root.create_virtual_dataset("channels", layout)


def cases_of_different_sizes():
    cases = np.empty((1, 2), object)
    cases[0] = noise(16, 4), noise(32, 4)
    return mat(H=cases)


REFUSED = {
    "several candidates": (mat(H=X, G=X), "", ["H (3 x 2 x 4 x 8 x 6", "G (", "variable"]),
    "no candidate": (mat(fc=1.0), "", ["fc", "variable"]),
    "no such variable": (mat(H=X), "variable=G", ["'G'", "H ("]),
    "channels and factors": (npz(channels=X, left=X, right=X), "", ["left", "variable"]),
    "four axes": (npy(X[:, 0]), "", ["axes", "DeepMIMO"]),
    "four axes in matlab": (mat(H=X[:, 0]), "", ["axes"]),
    "too few names": (npy(X), "axes=user,rx,tx,path", ["does not fit"]),
    "several batches": (npz(a=np.stack([sionna(X)] * 3)), "", ["3 along", "parameter batch"]),
    "a snapshot that is not there": (npy(X), "snapshot=2", ["snapshot"]),
    "serving from 0 or 1": (mat(H=X, serving=np.array([1, 1, 1])), "", ["index_base"]),
    "separate cases": (cases_of_different_sizes(), "", ["separate cases", "variable"]),
    "a row of links": (mat(H=cells(X)[:, :1].T), "", ["users or stations", "axes"]),
    "unequal halves": (mat(H_re=X.real, H_im=X.imag[:2]), "", ["imaginary part"]),
    "a path with the padding delay": (
        npz(a=sionna(X), tau=-np.ones((3, 2, 6))),
        "",
        ["delays", "not empty"],
    ),
    "an external link": (hdf5(external_link), "", ["external link"]),
    "external storage": (hdf5(external_storage), "", ["external storage"]),
    "a virtual data set": (hdf5(virtual), "", ["virtual"]),
    "an unknown form field": (form(file=npy(X), colour=b"red"), "", ["colour"]),
}


@pytest.mark.parametrize(("body", "query", "words"), REFUSED.values(), ids=REFUSED)
def test_what_is_unclear_is_refused_with_the_way_out(service, body, query, words):
    refused(post(service, body, query), 422, *words)


@pytest.mark.parametrize("name", ["mat v6", "cells", "v7.3", "hdf5", "a form"])
def test_a_truncated_file_is_refused(service, name):
    refused(post(service, READABLE[name][0][:-50]), 400, "truncated")


def test_octaves_text_format_is_named(service):
    refused(post(service, b"# Created by Octave 7.3.0\n# name: H\n"), 400, "-v7")


@pytest.mark.parametrize(
    ("serving", "query", "expected"),
    [
        ([0, 1, 1], "", [0, 1, 1]),
        ([1, 2, 2], "", [0, 1, 1]),
        ([1, 1, 1], "index_base=1", [0, 0, 0]),
        ([1, 1, 1], "index_base=0", [1, 1, 1]),
    ],
)
def test_matlab_serving_counts_from_where_it_must(service, serving, query, expected):
    assert (
        post(service, mat(H=X, serving=np.array(serving, float)), query).json()["serving"]
        == expected
    )


def test_single_links_come_in_the_same_formats(service):
    shape = {"users": 3, "stations": 2, "rx_antennas": 4, "tx_antennas": 8, "paths": 6}
    dataset = service.call("POST", "/v1/datasets", 201, json=shape).headers["location"]
    expected = X.copy()
    expected[0, 1, ..., 1:] = expected[2, 1] = 0
    uploads = [
        {"content": mat(H=X[0, 0])},
        {"content": mat(H=X[0, 1, ..., :1])},
        {"content": mat(pathGains=X[1, 0].T[None])},
        {"content": hdf5(h=X[1, 1].T), "params": {"axes": "path,tx,rx"}},
        {"files": {"file": ("misleading.mat", npy(X[2, 0]), "text/plain")}},
        {"content": npy(X[2, 1, ..., :0])},
    ]
    for (user, station), upload in zip(np.ndindex(3, 2), uploads, strict=True):
        service.call("PUT", f"{dataset}/links/{user}/{station}", **upload)
    np.testing.assert_array_equal(service.tensors(dataset, 3, 2), expected)


@given(st.permutations(range(6)), st.sampled_from("CF"), st.sampled_from([64, 200, 1000, 1 << 20]))
def test_any_axis_order_streams_through_slabs_of_any_size(order, layout, slab_bytes):
    names = np.array(["snapshot", "user", "station", "rx", "tx", "path"])
    stored = np.array(np.stack([2 * X, X]).transpose(order), order=layout)
    with pytest.MonkeyPatch.context() as patch, Workspace() as workspace:
        patch.setattr(lazy, "SLAB_BYTES", slab_bytes)
        container = read_container(io.BytesIO(npy(stored)), workspace)
        drop = read_drop(container, Choices(axes=",".join(names[order]), snapshot=1), workspace)
        for pair in np.ndindex(3, 2):
            np.testing.assert_array_equal(drop.link(*pair).tensor(6), X[pair])


# What other programs' files need to be told. The rest need nothing.
QUERIES = {
    "deepmimo_1bs": "axes=user,rx,tx,path",
    "matlab_v73_complex": "axes=path",
    "matlab_v7_isac_cell": "variable=H_total{3}&axes=tx,user",
    "matlab_v7_struct_taps": "variable=Channel.tapGain&axes=path",
}
UNCONFIRMED = "_5d", "_multivar", "_split"  # a bare H, whose order nothing confirms


def test_files_written_by_other_programs(service):
    if not (truths := sorted(OTHERS.glob("*.truth.npy"))):
        pytest.skip("other programs' files are not part of the project")
    for truth in truths:
        name = truth.name.removesuffix(".truth.npy")
        (file,) = (path for path in OTHERS.glob(f"{name}.*") if path != truth)
        if name in QUERIES:
            refused(post(service, file.read_bytes()), 422, "axes")
        response = post(service, file.read_bytes(), QUERIES.get(name, ""))
        if name == "oct_default_text":
            refused(response, 400, "-v7")
        else:
            check_reading(service, response, np.load(truth))
            if name.endswith(UNCONFIRMED):
                (warning,) = response.json()["warnings"]
                assert "3 users, 2 stations" in warning
                response = post(service, file.read_bytes(), "axes=user,station,rx,tx,path")
            has_delays_by_antenna = name == "qlib_uniform"
            warnings = response.json()["warnings"]
            assert ["averaged" in x for x in warnings] == [True] * has_delays_by_antenna, name
