"""Answers are read into their arrays as they arrive."""

import io
import tracemalloc

import httpx
import numpy as np
import pytest

from csistore import errors
from csistore.client.answers import read_npy, read_npz
from csistore.formats.answers import encode
from tests.support.data import noise
from tests.support.files import mat, npz
from tests.support.octave import octave

ARRAYS = {
    "a": noise(2, 3, 5),
    "empty": np.zeros((1, 0, 2)),
    "fortran": np.asfortranarray(np.arange(6).reshape(2, 3)),
    "number": np.array(2.5),
    "warnings": np.array(["one", "ü"]),
}
X = noise(3, 2, 2, 4, 3)
DELAYS, DOPPLERS = np.random.default_rng(0).uniform(0, [[[[1e-6]]], [[[100]]]], (2, 3, 2, 3))


def arriving(body, piece=7):
    pieces = (body[start : start + piece] for start in range(0, len(body), piece))
    return httpx.Response(200, content=pieces, request=httpx.Request("GET", "http://127.0.0.1"))


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize("piece", [1, 7, 1 << 16])
def test_arrays_are_read_from_pieces_of_any_size(piece):
    for name, array in ARRAYS.items():
        found = [read_npy(arriving(npy(array), piece))]
        for body in npz(**ARRAYS), b"".join(encode(ARRAYS, "npz")):
            found.append(read_npz(arriving(body, piece))[name])
        for each in found:
            np.testing.assert_array_equal(each, array, strict=True)
            assert each.flags.writeable


@pytest.mark.parametrize(("read", "form"), [(read_npy, "npy"), (read_npz, "npz")])
def test_a_large_answer_is_held_once(read, form):
    array = np.ones(1 << 20)
    response = arriving(b"".join(encode({"a": array}, form)), 1 << 16)
    tracemalloc.start()
    try:
        read(response)
        assert array.nbytes < tracemalloc.get_traced_memory()[1] < 1.1 * array.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("read", "form"), [(read_npy, "npy"), (read_npz, "npz")])
def test_a_short_or_foreign_answer_is_an_error(read, form):
    with pytest.raises(errors.UnavailableError, match="cut short"):
        read(arriving(b"".join(encode({"a": np.ones(1000)}, form))[:4000]))
    with pytest.raises(errors.UnreadableError, match="proxy"):
        read(arriving(b"<html>Sign in</html>"))


def test_paths_give_their_dopplers_when_asked(client):
    dataset = client.upload(X, delays=DELAYS, dopplers=DOPPLERS)
    a, tau, dopplers = dataset.paths(users=[2, 0], dopplers=True)
    np.testing.assert_allclose(dopplers, DOPPLERS[None, [2, 0]], rtol=1e-6)
    np.testing.assert_allclose(tau, DELAYS[None, [2, 0]], rtol=1e-6)
    np.testing.assert_equal(dataset.paths(users=[2, 0]), (a, tau))


def test_octave_gets_paths_with_their_dopplers(service, tmp_path):
    (tmp_path / "in.mat").write_bytes(mat(H=X, tau=DELAYS, nu=DOPPLERS))
    code = """
    load in.mat
    dataset = csistore('upload', H, 'delays', tau, 'dopplers', nu);
    [a, delays, dopplers] = csistore('paths', dataset, 'users', [3 1]);
    assert(double(a), permute(H([3 1], :, :, :, :), [6 1 3 2 4 5]), 1e-4);
    assert(double(delays), shiftdim(tau([3 1], :, :), -1), -1e-6);
    assert(double(dopplers), shiftdim(nu([3 1], :, :), -1), -1e-6);
    assert(csistore('paths', dataset, 'users', [3 1]), a);
    """
    octave(code, tmp_path, url=service.url)
