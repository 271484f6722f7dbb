"""Getting the arrays out of a file, or saying what the file is."""

import bz2
import io
import json
import lzma
import pickle
import tarfile
import zipfile

import numcodecs
import numpy as np
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse

from csistore.errors import InvalidInputError, TooLargeError, UnreadableError, without_paths
from csistore.formats.containers.detection import read_container
from csistore.formats.containers.workspace import Workspace
from tests.formats.samples import FURTHER, deepmimo, read, records, v73, vector, zarr_zip, zipped
from tests.support.data import ROOT, npy
from tests.support.files import DELAYS, PRESENT, X, form, hdf5, mat

FILES = ROOT / "tests" / "data" / "files"
VAST = scipy.sparse.csc_matrix(([1j], ([0], [0])), shape=(10**7, 100))


@pytest.mark.parametrize(
    "name",
    [
        *("halves_Hr_Hi.mat", "halves_imaginary.h5", "amp_phase.mat", "iq_int16_ri.h5"),
        *("iq_int16_struct.npy", "deepmimo_matlab.mat", "sparse_cells.mat", "blosc.h5"),
    ],
)
def test_a_users_file_reads_as_its_author_meant(name):
    truth = np.load((FILES / name).with_suffix(".truth.npy"))
    found, _ = read((FILES / name).read_bytes())
    assert found.shape == truth.shape
    np.testing.assert_allclose(found, truth, atol=2e-6 * abs(truth).max())


@pytest.mark.parametrize(("body", "truth", "timed"), FURTHER.values(), ids=FURTHER)
def test_a_further_format_is_read(body, truth, timed):
    found, links = read(body)
    np.testing.assert_allclose(found, truth, atol=2e-6 * abs(truth).max())
    if timed:
        np.testing.assert_array_equal(links[1].delays[:3], DELAYS[0, 1][PRESENT[0, 1]])


def test_deepmimos_subcarriers_do_not_get_the_delays_of_its_rays():
    assert read(deepmimo(timed=False), variable="DeepMIMO_dataset")[1][0].delays is None


def test_deepmimos_first_version_has_no_rx_axis():
    users = vector({"channel": x, "loc": np.ones(3)} for x in X[:, 0, 0])
    found, _ = read(mat(DeepMIMO_dataset=vector([{"user": users}])))
    np.testing.assert_array_equal(found, X[:, :1, :1])


def safetensors_of(data, **entry):
    header = json.dumps({"H": {"data_offsets": [0, len(data)], **entry}}).encode()
    return len(header).to_bytes(8, "little") + header + data


def test_bfloat16_is_widened():
    body = safetensors_of(bytes.fromhex("803f 20c0"), dtype="BF16", shape=[1, 1, 1, 2, 1])
    assert read(body)[0].ravel().tolist() == [1, -2.5]


@pytest.mark.parametrize("length", [0x80, ord("{"), ord("["), 0x2D2D])
def test_the_length_of_a_safetensors_header_is_not_taken_for_a_signature(length):
    body = safetensors.numpy.save({"H": X})
    header = body[8 : -X.nbytes].rstrip().ljust(length)
    assert (read(length.to_bytes(8, "little") + header + X.tobytes())[0] == X).all()


@pytest.mark.parametrize(
    "body",
    [
        mat(H=X, S=VAST),
        mat(H=X, S=VAST[:4, :4]),
        deepmimo(H=X),
        hdf5(H=X, samples=records(X.ravel(), "iq", "i2")),
    ],
    ids=["a vast sparse matrix", "a sparse matrix", "deepmimo", "records"],
)
def test_an_ordinary_tensor_is_still_found_beside(body):
    assert (read(body)[0] == X).all()


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def tar(file):
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("MATLAB/drop.mat"))


def netcdf(file):
    dataset = scipy.io.netcdf_file(file, "w")
    dataset.createDimension("path", 2)
    dataset.flush()
    dataset.fp = io.BytesIO()


def unknown_filter(root):
    options = {"compression": 32999, "allow_unknown_filter": True}
    dataset = root.create_dataset("H", X.shape, X.dtype, chunks=X.shape, **options)
    dataset.id.write_direct_chunk((0,) * 5, b"packed")


TABLE = "user;gain\r\n0;1,5\r\n1;-2e-3\r\n"
NAMED = {
    "torch": ((FILES / "torch_like.pt").read_bytes(), "PyTorch.*npz"),
    "old torch": (pickle.dumps(0x1950A86A20F9469CFC6C, 2), "PyTorch.*npz"),
    "pickle": (pickle.dumps(X), "pickle.*savez"),
    "pickle as text": (pickle.dumps(X, 0), "pickle.*savez"),
    "netcdf": (written(netcdf), "netCDF classic.*savez"),
    "matlab 4": (written(lambda x: scipy.io.savemat(x, {"H": np.eye(2)}, format="4")), "v4.*-v7"),
    "parquet": (b"PAR1\x15\x04\x15\x10PAR1", "Parquet.*savez"),
    "tar": (written(tar), "tar archive.*Unpack"),
    "7z": (b"7z\xbc\xaf\x27\x1c\0\4", "7z.*Unpack"),
    "rar": (b"Rar!\x1a\x07\x01\0", "rar.*Unpack"),
    "bz2": (bz2.compress(npy(X)), "bz2.*Unpack"),
    "xz": (lzma.compress(npy(X)), "xz.*Unpack"),
    "lzma": (lzma.compress(npy(X), lzma.FORMAT_ALONE), "lzma.*Unpack"),
    "csv": (TABLE.encode("utf-8-sig"), "CSV.*savez"),
    "csv in utf-16": (TABLE.encode("utf-16"), "CSV.*savez"),
    "csv in a form": (form(file=TABLE.encode()), "CSV.*savez"),
    "savetxt": (written(lambda file: np.savetxt(file, X.reshape(2, -1))), "CSV.*savez"),
    "json under a comment": (b"// drop\n[\n 1,\n 2\n]", "JSON starts with a comment"),
    "excel": (zipped({"xl/workbook.xml": "<x/>"}), "Excel.*savez"),
    "a zip": (zipped({"drop.mat": mat(H=X)}), "zip that holds 'drop.mat'.*Unpack"),
    "an hdf5 filter": (hdf5(unknown_filter), "'H'.*filter 32999.*gzip"),
    "pickle in zarr": (zarr_zip({"H": X}, 2, compressors=numcodecs.Pickle()), "codec 'pickle'"),
    "float8": (safetensors_of(b"\0", dtype="F8_E4M3", shape=[1]), "F8_E4M3.*float32"),
}


@pytest.mark.parametrize(("body", "words"), NAMED.values(), ids=NAMED)
def test_a_sound_file_that_is_not_read_is_named(body, words):
    with pytest.raises(UnreadableError, match=words) as refusal:
        read(body)
    assert "corrupt" not in str(refusal.value)
    assert "/" not in str(refusal.value)


def test_an_exported_compression_is_named(service):
    ranks = {"rx": 2, "tx": 2, "path": 2}
    compression = service.compress(service.upload(channels=X), ranks=ranks)
    with pytest.raises(UnreadableError, match=r"csistore exported.*/v1/compressions/import"):
        read(service.call("GET", f"{compression}/archive").content)


def test_other_records_are_described():
    with pytest.raises(InvalidInputError, match="records of x, y"):
        read(hdf5(H=records(X, "xy", "f4")))


@pytest.mark.parametrize(
    "words", ["can't open directory (/opt/my lab/plugin)", "No file: '/srv/lab'", "in ./lab/x"]
)
def test_a_librarys_message_loses_its_paths(words):
    shown = without_paths(OSError(f"I/O failed, {words}"))
    assert shown.startswith(f"OSError: I/O failed, {words[:3]}")
    assert "lab" not in shown


def test_a_chunk_under_a_damaged_name_is_not_taken_for_zeros():
    before, _, after = zarr_zip({"H": X}).rpartition(b"H/c/0")
    with pytest.raises(UnreadableError, match="corrupt"):
        read(before + b"H/b/0" + after)


def hollow_zarr():
    with zipfile.ZipFile(io.BytesIO(zarr_zip({"": X}))) as archive:
        document = json.loads(archive.read("zarr.json"))
    return zipped({"zarr.json": json.dumps(document | {"shape": [10**6, 2, 4, 8, 6]})})


@pytest.mark.parametrize(
    ("body", "limits", "limit"),
    [
        (mat(S=VAST), {}, "EXPANSION"),
        (v73(S=VAST), {}, "EXPANSION"),
        (hollow_zarr(), {}, "EXPANSION"),
        (FURTHER["zarr 2"][0], {"max_decoded_bytes": 1000}, "DECODED_BYTES"),
        (FURTHER["zarr 2"][0], {"max_variables": 1}, "VARIABLES"),
        (zarr_zip({"a/b/c/H": X}), {"max_nesting": 3}, "NESTING"),
        (FURTHER["safetensors"][0], {"max_decoded_bytes": 1000}, "DECODED_BYTES"),
        (FURTHER["safetensors"][0], {"max_variables": 1}, "VARIABLES"),
        (FURTHER["deepmimo"][0], {"max_nesting": 3}, "NESTING"),
        (FURTHER["deepmimo in v7.3"][0], {"max_variables": 5}, "VARIABLES"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_limits_hold(body, limits, limit):
    with pytest.raises(TooLargeError, match=f"CSISTORE_MAX_{limit}"):
        read(body, limits)


def test_a_forms_delays_are_a_file_or_a_name():
    parts = {"delays": b"tau", "dopplers": npy(DELAYS), "domain": b"[paths]"}
    with Workspace() as workspace:
        container = read_container(io.BytesIO(form(channels=npy(X), **parts)), workspace)
    assert container.fields == {"delays": "tau", "domain": "[paths]"}
    assert set(container.variables) == {"channels", "dopplers"}
