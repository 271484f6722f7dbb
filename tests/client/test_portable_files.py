"""The shell's reader that needs only NumPy, against the service's readers and against SciPy."""

import io
import json
import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from csistore.cli import portable_files, query_files, service_files
from csistore.cli.mat_files import read_mat5
from csistore.errors import CsiStoreError, InvalidInputError, UnreadableError
from csistore.formats import fields
from tests.support.data import complex_json, noise, npz
from tests.support.files import mat, mat73
from tests.support.octave import octave

BOOK = noise(2, 4, 1)
QUERY = {
    "noise_power": 2.5e-14,
    "users": np.array([0, 2]),
    "precoder": "codebook",
    "codebook": BOOK,
    "stream_power": np.array([1, 0.5]).reshape(1, 1, 2, 1),
    "serving": np.zeros(0),
}


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


QUERIES = {
    "npz": npz(**QUERY),
    "mat -v7": mat(**QUERY),
    "mat -v6": mat(compress=False, **QUERY),
    "json": json.dumps({"users": [0, 2], "codebook": complex_json(BOOK)}).encode(),
    "json from PowerShell": json.dumps({"users": [0, 2]}).encode("utf-16"),
    "a pair of parts": npz(codebook_re=BOOK.real, codebook_im=BOOK.imag),
    "a struct of parts": mat(codebook={"real": BOOK.real[..., 0], "imag": BOOK.imag[..., 0]}),
    "time deltas": npz(times=np.array([0, 9], "m8[ms]")),
}
CODEBOOKS = {
    "npy": npy(np.asfortranarray(BOOK)),
    "the only variable": mat(W=BOOK),
    "among others": mat(codebook=BOOK, cells=np.array([1, "a"], object), s=scipy.sparse.eye(2)),
    "bare parts": npz(real=BOOK.real, imag=BOOK.imag),
    "bare json": json.dumps(complex_json(BOOK)).encode(),
}


@pytest.fixture
def saved(tmp_path):
    def saved(data):
        (tmp_path / "file").write_bytes(data)
        return tmp_path / "file"

    return saved


def assert_same(found, expected):
    assert type(found) is type(expected)
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_equal(found, expected)


def test_the_full_package_keeps_the_services_readers():
    assert query_files.reader() is service_files
    assert portable_files.AXES == fields._AXES


@pytest.mark.parametrize("kind", QUERIES)
def test_both_readers_give_the_same_query(saved, kind):
    path = saved(QUERIES[kind])
    found, expected = portable_files.read_query(path), service_files.read_query(path)
    assert found.keys() == expected.keys()
    for name in expected:
        assert_same(found[name], expected[name])


@pytest.mark.parametrize("kind", CODEBOOKS)
def test_both_readers_give_the_same_field(saved, kind):
    path = saved(CODEBOOKS[kind])
    assert_same(*(x.read_field(path, "codebook") for x in (portable_files, service_files)))


@pytest.mark.parametrize(
    ("data", "error", "words"),
    [
        (mat73(users=np.zeros(2)), UnreadableError, "saved with -v7 or -v6"),
        (b"# Created by Octave", UnreadableError, "saved with -v7 or -v6"),
        (b"", UnreadableError, "is not .npy"),
        (mat(users=np.zeros(9))[:-3], UnreadableError, "truncated"),
        (npy(np.array([{}])), UnreadableError, "Object arrays"),
        (npy(np.zeros(2)) * 2, UnreadableError, "bytes after its array"),
        (b'{"users": 1, "users": 2}', InvalidInputError, "'users' more than once"),
        (npz(a=1, b=2), InvalidInputError, "must hold users or just one array, but holds a, b"),
        (npz(users_re=[1], users_im=[1, 2]), InvalidInputError, "its imaginary part"),
        (npz(users=np.array([1], "m8[s]")), InvalidInputError, "users must be a plain array"),
        (mat(users=scipy.sparse.eye(2)), InvalidInputError, "users must be a plain array"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_it_cannot_read_is_refused_with_the_cause(saved, data, error, words):
    with pytest.raises(error, match=words):
        portable_files.read_field(saved(data), "users")


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["npz", "mat -v7", "mat -v6", "a struct of parts", "json"])
def test_a_damaged_file_never_gives_a_traceback(saved, kind):
    random, refused = np.random.default_rng(0), 0
    for _ in range(200):
        data = np.frombuffer(QUERIES[kind], np.uint8).copy()
        data[random.integers(len(data), size=2)] = random.choice([0, 1, 2, 4, 9, 14, 17, 255], 2)
        try:
            portable_files.read_query(saved(data.tobytes()))
        except CsiStoreError:
            refused += 1
    assert refused > 20


@given(
    arrays.arrays(
        st.sampled_from(["f8", "f4", "c16", "c8", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"]),
        arrays.array_shapes(min_dims=2, max_dims=4, min_side=0, max_side=3),
    ),
    st.booleans(),
)
def test_any_array_that_scipy_saves_comes_back(array, compress):
    scipy.io.savemat(file := io.BytesIO(), {"x": array, "s": {"y": array}}, do_compression=compress)
    found = read_mat5(file.getvalue())
    assert list(found) == ["x", "s.y"]
    for value in found.values():
        np.testing.assert_array_equal(value, array, strict=True)


@pytest.mark.parametrize(("order", "mark"), [("<", b"\0\1IM"), (">", b"\1\0MI")])
def test_doubles_that_matlab_packs_into_small_integers_are_doubles(order, mark):
    flags, shape = (6, 8, 6, 0), (5, 8, 1, 2)
    name = struct.pack(f"{order}I4s", 1 << 16 | 1, b"x")
    values = struct.pack(f"{order}I2h", 4 << 16 | 3, -300, 7)
    data = bytes(124) + mark + struct.pack(f"{order}10I", 14, 48, *flags, *shape) + name + values
    assert scipy.io.loadmat(io.BytesIO(b"MATLAB" + data[6:]))["x"].tolist() == [[-300, 7]]
    np.testing.assert_array_equal(read_mat5(data)["x"], [[-300.0, 7.0]], strict=True)


@pytest.mark.slow
def test_octaves_files_are_read(tmp_path):
    code = """
    codebook = reshape(1:8, 2, 4) * (1 + 2i); precoder = 'codebook'; users = int32([0; 2]);
    stream_power = single(0.5); serving = []; streams = 1;
    save -v6 six.mat; save -v7 seven.mat
    """
    octave(code, tmp_path)
    for name in "six.mat", "seven.mat":
        found = portable_files.read_query(tmp_path / name)
        book = np.arange(1, 9).reshape(2, 4, 1, order="F") * (1 + 2j)
        assert_same(found.pop("codebook"), book)
        assert_same(found.pop("stream_power"), np.full((1, 1, 1, 1), 0.5))
        rest = {"precoder": ["codebook"], "users": [[0], [2]], "serving": [], "streams": [[1]]}
        assert found == rest
