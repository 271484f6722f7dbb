import io
import struct
import zipfile

import numpy as np
import pytest
import xarray

from csistore.store.arrays import Ragged, RowReader, RowWriter
from csistore.store.objects import Folder
from tests.support.data import CONDITIONS, RAYS, code_blocks, load

RANKS = {"rx": 3, "tx": 12, "path": 8}
REQUESTS = [
    {"ranks": RANKS},
    {"ranks": RANKS, "model": "individual"},
    {"conditions": CONDITIONS},
    {"conditions": CONDITIONS, "model": "shared", "max_sinr_error": 0.2},
    {"max_link_error": 0.3, "model": "individual"},
    {"conditions": CONDITIONS, "max_sinr_error": 1e-9},
]


def test_the_format_page_decodes_every_stored_form(service, tmp_path):
    page = {}
    exec(code_blocks("docs/format.md", "python")[0], page)
    rays = load(RAYS)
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
