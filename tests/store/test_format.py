import io
import itertools
import shutil
import struct
import zipfile

import numpy as np
import pytest
import xarray
import zarr

from csistore.channel import Runner, from_arrays, sample_arrays
from csistore.settings import Settings
from csistore.sinr import Conditions
from csistore.store import compressions
from csistore.store.arrays import Ragged, RowReader, RowWriter
from csistore.store.objects import Folder
from csistore.store.reader import Compressed
from csistore.store.store import open_store
from csistore.store.writer import GroupWriter
from csistore.tucker import Ranks, Request
from csistore.tucker.pipeline import compress_into
from tests.support.data import CONDITIONS, RAYS, ROOT, code_blocks, load, noise, tensors
from tests.support.rays import plane_waves, uncalibrated
from tests.support.series import moving, rebuilt, response, snapshot

pytestmark = pytest.mark.slow

RANKS = {"rx": 3, "tx": 12, "path": 8}
TARGET = {"conditions": CONDITIONS, "scope": "full_load"}
REQUESTS = [
    {"ranks": RANKS},
    {"ranks": RANKS, "model": "individual"},
    TARGET,
    TARGET | {"model": "shared", "max_sinr_error": 0.2},
    {"max_link_error": 0.3, "model": "individual"},
    TARGET | {"max_sinr_error": 1e-9},
]


@pytest.fixture(scope="module")
def page():
    """What the code on the format page defines."""
    exec(code_blocks("docs/format.md", "python")[0], names := {})
    return names


def test_the_format_page_decodes_every_stored_form(page, service, tmp_path):
    rays = uncalibrated(load(RAYS))
    rays["left"][0, 1] = 0
    rays["left"][1, 2, 3:] = 0
    rays["right"][2, 0] = rays["right"][2, 0, :1]  # all paths leave alike, which suits a path basis
    rays["left"][2, 0] = rays["left"][2, 0, 1] * 10
    dataset, forms = service.upload(**rays), set()
    for number, request in enumerate(REQUESTS):
        compression, archive = service.compress(dataset, **request), tmp_path / f"{number}.zip"
        archive.write_bytes(service.call("GET", f"{compression}/archive").content)
        group = page["open_archive"](archive)
        h = service.array(
            "POST", f"{compression}/channels", json={"times": 0.01, "frequencies": 3e6}
        )[0, 0]
        for station in range(3):
            for user, (x, delays, dopplers) in enumerate(page["station_links"](group, station)):
                found, expected = (
                    x @ np.exp(2j * np.pi * (dopplers * 0.01 - 3e6 * delays)),
                    h[user, station],
                )
                np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
        assert group.attrs["report"] == service.report(compression)
        group.store.close()
        with zipfile.ZipFile(archive) as members:
            members.extractall(folder := tmp_path / str(number))
        opened = xarray.open_zarr(folder, consolidated=False, chunks=None)
        assert opened["serving"].values.tolist() == [0, 1, 2]
        kind = xarray.where(
            opened.slice_rank > 0,
            "factors",
            xarray.where(opened.path_rank < opened.path_count, "mixed", "dense"),
        )
        kept = (opened.path_count > 0).values
        forms |= set(
            zip(kind.values[kept].tolist(), opened.quantised.values[kept].tolist(), strict=True)
        )
    assert forms == {
        (kind, quantised) for kind in ("dense", "mixed", "factors") for quantised in (0, 1)
    }


def decoded(page, group, segments=1):
    """Channels, delays and Dopplers, each with (user, station) in front."""
    stations = range(group.attrs["shape"]["stations"])
    parts = [
        [list(page["station_links"](group, station, segment)) for station in stations]
        for segment in range(segments)
    ]
    return [
        np.concatenate(
            [[[x[n] for x in column] for column in part] for part in parts], -1
        ).swapaxes(0, 1)
        for n in range(3)
    ]


def assert_same_links(found, expected):
    axes = tuple(range(2, found.ndim))
    assert found.shape == expected.shape
    assert (abs(found - expected).max(axes) <= 1e-4 * abs(expected).max(axes)).all()


# Every place of the polarisation, and none: (polarisations, rows, columns), and their order.
ARRAYS = [((1, 2, 3), (0, 1, 2)), *(((2, 2, 3), x) for x in [(0, 1, 2), (1, 0, 2), (1, 2, 0)])]


def waves(rx, tx):
    """Two users and two stations, with an empty path and a silent link."""
    x = np.moveaxis(plane_waves(rx, tx, 24, seed=0).reshape(2, 2, 6, *sizes(rx, tx)), 2, -1)
    x[0, 0, ..., 2] = x[1, 1] = 0
    return {"channels": x.astype(np.complex64)}


def sizes(*arrays):
    return [int(np.prod(shape)) for shape, _ in arrays]


def test_the_format_page_decodes_the_files_of_a_source(page, service):
    forms, places = set(), set()
    for rx, tx in itertools.pairwise([*ARRAYS, ARRAYS[0]]):
        x = waves(rx, tx)["channels"]
        x[0, 1, ..., 1] = noise(*sizes(rx, tx))
        x[1, 0, ..., 4] *= noise(x.shape[3])  # still of low rank
        folder = service.folder / "sources" / service.upload(channels=x).rpartition("/")[2]
        found = np.zeros_like(x)
        for file in folder.rglob("*.block"):
            for user, link in page["source_links"](file, *x.shape[2:]).items():
                found[user, int(file.name.split("-")[1])] = link
            arrays = page["source_arrays"](file)
            forms |= {name for name in ("core", "right", "gains") if arrays[name].size}
            places |= set(arrays["ray_groups"].reshape(-1, 3)[:, 1:].ravel() % 4)
        assert_same_links(found, x)
    assert (forms, places) == ({"core", "right", "gains"}, {0, 1, 2, 3})


def test_the_format_page_decodes_a_source_whose_values_are_deflated(page, service):
    x, delays = noise(200, 1, 1, 8, 1), np.random.default_rng(0).random((200, 1, 1)) * 1e-6
    dataset = service.upload(channels=x, delays=delays)
    (file,) = (service.folder / "sources" / dataset.rpartition("/")[2]).rglob("*.block")
    assert np.fromfile(file, "<u4", 3)[2] > 0
    np.testing.assert_array_equal(list(page["source_links"](file, 1, 8, 1).values()), x[:, 0])
    np.testing.assert_array_equal(page["source_arrays"](file)["delays"], delays.ravel())


BOUND = {"max_link_error": 0.01}
# Five streams from two rays are deficient, so those links stay unrounded.
UNROUNDED = {"conditions": Conditions(0.1, streams=5), "scope": "full_load"}


@pytest.mark.parametrize(
    ("rx", "tx", "cores", "fields"),
    [
        (0, 1, [], BOUND),
        (2, 3, [], BOUND),
        (3, 0, [], UNROUNDED),
        (1, 2, [1], BOUND | {"max_link_error": 0.2}),
        (1, 2, [1], BOUND | {"model": "shared"}),
        (3, 2, [1], BOUND | {"model": "individual"}),
    ],
)
def test_the_format_page_decodes_plane_waves(page, tmp_path, rx, tx, cores, fields):
    """`cores` are the stations whose links are no plane waves."""
    arrays = uncalibrated(waves(ARRAYS[rx], ARRAYS[tx]), cores)
    if fields is UNROUNDED:
        arrays["channels"][..., 2:] = 0
    writer, request = GroupWriter(Folder(tmp_path), "group/"), Request(**fields)
    network, _ = compress_into(writer, from_arrays(**arrays), request, Runner())
    group = zarr.open_group(tmp_path / "group", mode="r")
    assert_same_links(decoded(page, group)[0], tensors(network))
    as_waves, kept = group["tx_ports"][:] > 0, group["path_count"][:] > 0
    assert as_waves[:, 0].all()
    np.testing.assert_array_equal(as_waves, kept & [True, not cores])
    assert group["quantised"][:][as_waves].all() == (fields is not UNROUNDED)
    assert ("tx_basis_codes" in group) == bool(cores and request.model != "individual")


def test_the_format_page_decodes_the_groups_of_version_1(page, tmp_path):
    shutil.unpack_archive(ROOT / "tests/data/store-1.zip", tmp_path)
    with open_store(Settings(data_dir=tmp_path / "data")) as store:
        jobs = [compressions.find(store, x.id) for x in compressions.page(store)[0]]
        done = [job for job in jobs if job.status == "done"]
        assert len(done) > 2
        for job in done:
            group = zarr.open_group(tmp_path / "data" / job.group, mode="r")
            assert group.attrs["csistore_format"] == 1
            network = Compressed(store.objects, job.group, job.files)
            assert_same_links(decoded(page, group)[0], rebuilt(network))


def two_segments():
    arrays = moving(66, users=2, rx=3, tx=8)
    arrays["channels"][0, 1, ..., 64:] = arrays["channels"][1, 0, :, :, 1] = 0
    return arrays


def changing_rays():
    """Path factors, whose delays and Dopplers are new at each snapshot."""
    drops = [sample_arrays(2, 2, 8, 16, 2, 3, seed=seed) for seed in range(3)]
    names = "channels", "delays", "dopplers"
    return {x: np.stack([drop[x] for drop in drops], -1) for x in names} | {"times": np.arange(3)}


SAMPLED = {  # with a table that shows the form which the case is for
    "response": (lambda: response(snapshot(two_segments(), 65)), "path_rank"),
    "response series": (lambda: response(two_segments()), "slice_count"),
    "path series": (two_segments, "slice_count"),
    "changing rays": (changing_rays, "slice_rank"),
}


@pytest.mark.parametrize("kind", SAMPLED)
def test_the_format_page_decodes_every_sampled_kind(page, tmp_path, kind):
    arrays, table = SAMPLED[kind][0](), SAMPLED[kind][1]
    requests = [
        Request(max_link_error=0.01),
        Request(max_link_error=0.01, model="individual"),
        Request(ranks=Ranks(2, 6, 2), max_sweeps=1),
    ]
    for number, request in enumerate(requests):
        writer = GroupWriter(Folder(tmp_path), f"{number}/")
        network, _ = compress_into(writer, from_arrays(**arrays), request, Runner())
        group = zarr.open_group(tmp_path / str(number), mode="r")
        x, *timing = decoded(page, group, network.sampling.segments)
        assert_same_links(x, rebuilt(network))
        for name, found in zip(("delays", "dopplers"), timing, strict=True):
            if name in arrays:
                given = np.broadcast_to(arrays[name].reshape(*found.shape[:3], -1), found.shape)
                np.testing.assert_array_equal(found[x.any((2, 3))], given[x.any((2, 3))])
        for name in "frequencies", "times":
            np.testing.assert_array_equal(
                group[name][:] if name in group else [], arrays.get(name, [])
            )
        opened = xarray.open_zarr(tmp_path / str(number), consolidated=False, chunks=None)
        if request.max_link_error:
            assert opened[table].any()
            assert np.linalg.norm(x - arrays["channels"]) < 0.01 * np.linalg.norm(x)


def test_the_archive_states_each_size_before_its_file(service):
    """tensorstore reads no zip whose sizes follow the data, which bit 3 of the flags announces."""
    compression = service.compress(service.upload(**load(RAYS)), ranks=RANKS)
    data = service.call("GET", f"{compression}/archive").content
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        assert (archive.testzip(), "zarr.json" in archive.namelist()) == (None, True)
        for member in archive.infolist():
            flags, crc, size = struct.unpack_from("<6xH6xII", data, member.header_offset)
            assert (flags, member.flag_bits, crc, size) == (0, 0, member.CRC, member.file_size)


@pytest.mark.parametrize("seed", range(3))
def test_rows_read_back_across_chunks_and_shards_in_any_order(tmp_path, seed):
    ragged, store = Ragged("row", "item", "<i4", chunk=4, level=1), Folder(tmp_path).zarr_store("")
    rng = np.random.default_rng(seed)
    row = rng.integers(0, 2, 301, np.int32) * (np.arange(301) // 70 != 1)
    writer = RowWriter(store, ragged, 1)
    for part in np.split(row, np.sort(rng.integers(0, 301, 6))):
        writer.append(part)
    reader = RowReader(ragged.declare(store, 2, writer.flush()), ragged, "", 1)
    for start, stop in np.sort(rng.integers(0, 302, (40, 2))).tolist():
        np.testing.assert_array_equal(reader.read(start, stop), row[start:stop])
