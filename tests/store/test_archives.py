"""The verifier of archives names each kind of damage, also where every checksum was made right."""

import io
import json
import struct
import zipfile

import numpy as np
import pytest

from csistore.errors import TooLargeError, UnreadableError
from tests.support.archives import (
    OLD,
    members,
    old_archive,
    resealed,
    verify,
    with_crc,
    with_items,
    with_value,
    zipped,
)
from tests.support.data import npz

CORES, WAVES, SERIES = "1 cores", "2 waves", "2 path series"
LINK = 0, 0


def assert_refused(archive, words):
    with pytest.raises(UnreadableError, match=words):
        verify(archive)


@pytest.mark.parametrize("name", OLD)
def test_what_the_releases_exported_is_sound(name):
    found = verify(old_archive(name))
    assert found.format_version == int(name[0])
    assert (found.request["scope"] is None) == (found.request["conditions"] is None)


@pytest.mark.parametrize("separator", ["/", "\\"])
def test_an_archive_that_was_zipped_again_by_hand_is_the_same(exported, separator):
    files = {f"my drop.zarr/{name}": content for name, content in members(exported).items()}
    files |= {"my drop.zarr/": b"", "my drop.zarr/.DS_Store": b"?", "__MACOSX/._zarr.json": b"?"}
    files = {name.replace("/", separator): content for name, content in files.items()}
    again = verify(zipped(files, zipfile.ZIP_DEFLATED))
    assert again.network.files == verify(exported).network.files


@pytest.mark.parametrize(
    "name",
    [
        "../codes/c/0/0",
        "/etc/zarr.json",
        "codes/../../zarr.json",
        "..\\codes\\c\\0\\0",
        "codes/c/0/0\n",
        "codes/c/0/00",
        "codes/c/2/0",
        "codes/c/0/1",
        "serving/c/1",
        "notes/zarr.json",
        "notes.txt",
    ],
)
def test_a_file_of_another_name_is_refused(name):
    files = members(old_archive(CORES))
    assert_refused(zipped(files | {name: files["codes/c/0/0"]}), "no part of one|does not fit")


def test_a_zip_with_a_file_twice_or_another_method_is_refused():
    with zipfile.ZipFile(file := io.BytesIO(old_archive(CORES)), "a") as archive:  # noqa: SIM117
        with pytest.warns(UserWarning, match="Duplicate"):
            archive.writestr("serving/c/0", b"")
    assert_refused(file.getvalue(), "'serving/c/0' twice")
    assert_refused(zipped(members(old_archive(CORES)), zipfile.ZIP_LZMA), "neither stored nor")


def test_other_files_are_no_archives():
    foreign = zipped({"zarr.json": b'{"zarr_format": 3, "node_type": "group"}', "H/c/0": b""})
    for other in b"", b"\x93NUMPY", npz(channels=np.ones(3)), foreign:
        assert_refused(other, "no archive of csistore")
    assert_refused(old_archive(CORES)[:-30], "truncated")
    assert_refused(zipped({"drop.zarr.zip": old_archive(CORES)}), "'drop.zarr.zip'. Unpack it")


def test_any_file_that_is_missing_altered_or_swapped_is_named(exported):
    files = members(exported)
    for name in files.keys() - {"zarr.json"}:
        assert_refused(zipped({x: files[x] for x in files if x != name}), name)
        assert_refused(zipped(files | {name: files[name] + b" "}), name)
    swapped = {"codes/c/0/0": files["codes/c/1/0"], "codes/c/1/0": files["codes/c/0/0"]}
    assert_refused(zipped(files | swapped), "codes/c/0/0 is not the file that was exported")
    assert_refused(resealed(files | swapped), "station 0 fails its checksum")
    document = files["zarr.json"].replace(b'"max_link_error": 0.1', b'"max_link_error": 0.2')
    assert_refused(zipped(files | {"zarr.json": document}), "fail their checksum")


def test_an_old_archive_that_lacks_a_file_is_refused():
    """It has no list of its files, and Zarr would read a missing chunk as zeros."""
    files = members(old_archive(CORES))
    for name in files.keys() - {"zarr.json"}:
        assert_refused(zipped({x: files[x] for x in files if x != name}), "missing")


@pytest.mark.parametrize(
    ("kind", "changes", "words"),
    [
        (CORES, {("serving", 1): 2}, "user 1 the station 2"),
        (CORES, {("serving", 1): -1}, "user 1 the station -1"),
        (CORES, {("link_error", LINK): np.nan}, "link_error holds NaN"),
        (CORES, {("path_count", LINK): 7}, "path_count that is out of range"),
        (CORES, {("path_rank", LINK): -1}, "path_rank that is out of range"),
        (CORES, {("tx_rank", (2, 1)): 16}, "station 1 to user 2 has a tx_rank"),
        (CORES, {("quantised", LINK): 0}, "links need .* values"),
        (CORES, {("paths", (0, 0)): 2**32 - 1}, "paths, owners or timing"),
        (CORES, {("paths", (0, 1)): 0}, "lists a path twice"),
        (CORES, {("delays", (0, 1)): np.inf}, "delays that are NaN"),
        (CORES, {("exponents", (0, 0)): 30_000}, "NaN, infinity or a value past"),
        ("1 fixed ranks", {("values", (0, 0)): np.nan}, "NaN, infinity or a value past"),
        ("1 fixed ranks", {("rx_basis", (0, 0, 0)): 2}, "a basis holds"),
        (WAVES, {("tx_ports", LINK): 12}, "port code that does not fit"),
        (WAVES, {("rx_ports", LINK): 0}, "port code that does not fit"),
        (WAVES, {("exponents", (0, 0)): 30_000}, "NaN, infinity or a value past"),
        (WAVES, {("tx_rank", LINK): 7}, "ranks that its plane waves cannot have"),
        (WAVES, {("slice_rank", LINK): 3}, "ranks that its plane waves cannot have"),
        (SERIES, {("owners", (0, 0)): 4}, "paths, owners or timing"),
        (SERIES, {("snapshots", LINK): 63}, "lacks snapshots"),
        (SERIES, {("times", 3): -1}, "times must ascend"),
        (SERIES, {("dopplers", (0, 0)): np.nan}, "lacks the delays or Dopplers"),
        ("2 response series", {("frequencies", 0): np.nan}, "frequencies holds NaN"),
    ],
)
def test_an_item_that_cannot_be_right_is_named(kind, changes, words):
    assert_refused(with_items(old_archive(kind), changes), words)


@pytest.mark.parametrize("basis", ["rx_basis", "tx_basis"])
def test_a_link_whose_basis_is_all_zeros_is_zeros(basis):
    network = verify(with_items(old_archive("1 fixed ranks"), {(basis, 0): 0})).network
    tensor = network.antenna_link(*LINK).tensor(network.shape.paths)
    np.testing.assert_array_equal(tensor, np.zeros(network.shape[2:], np.complex64), strict=True)


def test_a_changed_item_passes_only_with_its_links_checksum():
    changes = {("codes", (1, 0)): 77}
    verify(with_items(old_archive(CORES), changes))
    stale = with_items(old_archive(CORES), changes, link_checksums=False)
    assert_refused(stale, "station 1 fails its checksum")


@pytest.mark.parametrize(
    ("file", "place", "value", "words"),
    [
        ("", "attributes.csistore_format", 4, "format version 4.*Upgrade"),
        ("", "attributes.csistore_format", 3.0, "csistore_format is 3.0"),
        ("", "attributes.shape.users", 4, r"has the shape \(3"),
        ("", "attributes.shape.rx", 0, "shape.rx"),
        ("", "attributes.segment_length", 2, "segment_length"),
        ("", "attributes.report.max_link_error", float("inf"), "report.max_link_error"),
        ("", "attributes.report.objective", [], "no objective"),
        ("", "attributes.request.max_link_error", 2, "request is impossible"),
        ("", "attributes.export.dataset.name", "\0", "NUL"),
        ("", "attributes.export.warnings", [{"text": "\x1b[2J", "changes_answers": True}], "print"),
        ("serving/", "codecs.1", {"name": "numcodecs.pickle"}, "codecs of csistore"),
        ("serving/", "data_type", "int64", "codecs of csistore"),
        ("codes/", "shape.1", 10, "codes, but it has 10"),
    ],
)
def test_metadata_that_cannot_be_right_is_named(exported, file, place, value, words):
    assert_refused(with_value(exported, f"{file}zarr.json", place, value), words)


@pytest.mark.parametrize("at", [4, 12], ids=["decompressed", "compressed"])
def test_a_chunk_that_misstates_its_size_never_reaches_blosc(exported, at):
    files = members(exported)
    chunk = bytearray(files["serving/c/0"][:-4])
    struct.pack_into("<I", chunk, at, 1 << 30)
    assert_refused(resealed(files | {"serving/c/0": with_crc(bytes(chunk))}), "wrong size")


def test_an_index_that_points_outside_its_shard_is_refused(exported):
    files = members(exported)
    shard = files["codes/c/0/0"]
    index = with_crc(struct.pack("<QQ", 8, len(shard)) + shard[-244:-4])
    assert_refused(resealed(files | {"codes/c/0/0": shard[:-260] + index}), "points outside")


@pytest.mark.parametrize(
    "limit",
    [
        {"max_links": 5},
        {"max_antennas": 7},
        {"max_paths": 3},
        {"max_snapshots": 65},
        {"max_variables": 10},
        {"max_json_bytes": 1000},
        {"max_decoded_bytes": 10_000},
    ],
    ids=str,
)
def test_the_limits_of_uploads_hold(limit):
    with pytest.raises(TooLargeError, match=next(iter(limit)).upper()):
        verify(old_archive(SERIES), **limit)


def test_tables_that_would_expand_past_the_limit_are_never_read():
    """Five million links in 30 kB. Their chunks would be refused, so this comes before them."""
    files, users = members(old_archive(SERIES)), 2_500_000
    for name in [name for name in files if name.endswith("zarr.json")]:
        document = json.loads(files[name])
        if name == "zarr.json":
            document["attributes"]["shape"]["users"] = users
        elif document["dimension_names"][0] in ("user", "rx_group"):
            document["shape"][0] = document["chunk_grid"]["configuration"]["chunk_shape"][0] = users
        files[name] = json.dumps(document).encode()
    with pytest.raises(TooLargeError, match="MAX_EXPANSION"):
        verify(zipped(files))
