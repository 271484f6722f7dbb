"""A compression, its archive imported into an empty service, and that archive opened here."""

import json
import shutil
import zipfile

import numpy as np
import pytest

from csistore import Client, local
from csistore.channel import sample_arrays
from tests.support import archives
from tests.support.data import ROOT, noise, npz
from tests.support.rays import city, uncalibrated
from tests.support.series import moving, response, snapshot
from tests.support.service import Service

pytestmark = pytest.mark.slow

NOISE = {"noise_power": 2.5e-14}
ROUTES = {"sinr", "channels", "gains", "paths", "link", "csi", "grants"}


def cores():
    """Five stations, so that a handover can go past a user's third strongest."""
    return uncalibrated(sample_arrays(5, 5, 2, 8, clusters=2, rays=2))


def assumed():
    """Delays that differ between antennas, and Dopplers whose largest is on a path of no power."""
    arrays = uncalibrated(sample_arrays(3, 2, 2, 8, clusters=2, rays=2))
    arrays["channels"][0, 0, ..., 1] *= 1e-6
    arrays["dopplers"][0, 0, 1] = 5000
    spread = 1e-9 * np.random.default_rng(0).random((3, 2, 2, 8, 1))
    return arrays | {"delays": arrays["delays"][:, :, None, None] + spread}


def tiny_links():
    x = 1e-6 * noise(300, 3, 1, 4, 1)
    x[::3, 1] = x[7] = 0
    return {"channels": x}


LINK_ERROR = {"max_link_error": 0.05}
KINDS = {  # the arrays, the request, and an array or a table that shows the form
    "cores": (cores, {"conditions": NOISE, "scope": "any", "max_sinr_error": 0.2}, "link_norm"),
    "assumed": (assumed, LINK_ERROR | {"model": "individual"}, "codes"),
    "plane waves": (lambda: sample_arrays(3, 2, 4, 16, 2, 3), LINK_ERROR, "tx_ports"),
    "city": (city, LINK_ERROR, "codes"),
    "path series": (lambda: moving(66, users=3, rx=2, tx=8), LINK_ERROR, "owners"),
    "response": (lambda: response(snapshot(moving(1, tx=8), 0)), LINK_ERROR, "frequencies"),
    "tiny links": (tiny_links, {"ranks": {"rx": 1, "tx": 3, "path": 1}}, "values"),
}


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("empty"), "--workers", "0") as service:
        yield service


def assert_travels(service, path, empty, tmp_path, same_dataset=True):
    """Gives the routes that answered, and all warnings."""
    (file := tmp_path / "drop.zip").write_bytes(service.call("GET", f"{path}/archive").content)
    return assert_same(service, path, file, empty, same_dataset)


def assert_same(service, path, file, empty, same_dataset):
    created = empty.call("POST", "/v1/compressions/import", 201, content=file.read_bytes())
    job, new_job = service.call("GET", path).json(), created.json()
    dataset = service.call("GET", f"/v1/datasets/{job['dataset_id']}").json()
    new_dataset = empty.call("GET", f"/v1/datasets/{new_job['dataset_id']}").json()
    assert (new_dataset["state"], new_dataset["missing_count"]) == ("source_deleted", 0)
    answered, warned = set(), []
    with Client(service.url) as first, Client(empty.url) as second, local.open(file) as opened:
        for name in "request", "report", "warnings":
            assert job[name] == new_job[name] == opened.info[name]
        unknown = () if same_dataset else ("name", "description", "snapshot_interval")
        for name, value in opened.info["dataset"].items():
            assert value == new_dataset[name]
            assert value == dataset[name] or name in unknown
        original, imported = first.compression(job["id"]), second.compression(new_job["id"])
        for method, keywords in archives.questions(dataset):
            arrays, texts = archives.outcome(original, method, keywords)
            for asked in imported, opened:
                own_arrays, own_texts = archives.outcome(asked, method, keywords)
                if same_dataset or keywords is not archives.LATE:
                    assert own_texts == texts, (asked, method, keywords)
                for ours, theirs in zip(own_arrays, arrays, strict=True):
                    np.testing.assert_array_equal(ours, theirs, strict=True)
            answered |= {method} if arrays else set()
            warned += [text for _, text, *_ in texts] if arrays else []
    empty.call("GET", "/")
    empty.call("DELETE", f"/v1/datasets/{new_job['dataset_id']}", 204)
    assert answered >= ROUTES - ({"paths"} if not dataset["has_delays"] else set())
    return " ".join(warned)


@pytest.mark.parametrize("kind", KINDS)
def test_an_archive_answers_as_its_compression(service, empty, tmp_path, kind):
    arrays, request, shown_by = KINDS[kind]
    created = service.call(
        "POST", "/v1/datasets/import?name=Städtchen", 201, content=npz(**arrays())
    )
    path = service.compress(created.headers["location"], **request)
    warned = assert_travels(service, path, empty, tmp_path)
    assert archives.arrays_of((tmp_path / "drop.zip").read_bytes())[shown_by].any()
    expected = {"cores": ["third strongest"], "assumed": ["were averaged", "reach 5000 Hz"]}
    assert all(words in warned for words in expected.get(kind, ()))


def test_what_an_upload_assumed_travels_and_outlasts_a_second_export(service, empty, tmp_path):
    body = (ROOT / "tests/data/files/dm_default_ofdm.npz").read_bytes()
    created = service.call("POST", "/v1/datasets/import", 201, content=body)
    path = service.compress(created.headers["location"], **LINK_ERROR)
    exported = service.call("GET", f"{path}/archive").content
    imported = empty.call("POST", "/v1/compressions/import", 201, content=exported)
    again = empty.call("GET", f"{imported.headers['location']}/archive").content
    assert archives.members(again) == archives.members(exported)
    (file := tmp_path / "drop.zip").write_bytes(again)
    repeated = service.call("POST", f"{path}/gains").json()["warnings"]
    assert set(repeated) & set(created.json()["warnings"])
    assert [text for _, text, _ in archives.outcome(local.open(file), "gains", {})[1]] == repeated


@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_an_old_archive_answers_as_the_store_that_it_came_from(empty, tmp_path, version):
    """And so does today's export of that store. Both give the SINR that the old release gave."""
    shutil.unpack_archive(ROOT / f"tests/data/store-{version}.zip", tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())
    with Service(tmp_path, "--workers", "0") as service:
        for name, id in archives.OLD.items():
            if name.startswith(version):
                path = f"/v1/compressions/{id}"
                (file := tmp_path / "old.zip").write_bytes(archives.old_archive(name))
                assert_same(service, path, file, empty, same_dataset=False)
                assert_travels(service, path, empty, tmp_path)
                with zipfile.ZipFile(file) as members:
                    members.extractall(tmp_path / id)
                opened = local.open(tmp_path / id)
                (sinr,), _ = archives.outcome(opened, "sinr", expected["question"])
                np.testing.assert_allclose(sinr, expected["sinr"][path], rtol=1e-3)
                assert opened.info["format_version"] == int(version)
