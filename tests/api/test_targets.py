import numpy as np
import pytest

from tests.support import reference
from tests.support.data import CONDITIONS, RAYS, dense_rays, load, noise
from tests.support.rays import uncalibrated


def test_conditions_alone_give_one_percent(service, scheduled):
    job = service.call("GET", scheduled).json()
    assert (job["request"]["max_sinr_error"], job["request"]["weighting"]) == (0.01, "sinr")
    assert job["report"]["sinr_error"]["mean"] < 0.01
    files = (service.folder / scheduled.removeprefix("/v1/")).rglob("*")
    size = sum(file.stat().st_size for file in files if file.is_file())
    assert job["report"]["bytes"] == size
    assert job["report"]["byte_ratio"] == 6 * 3 * 4 * 32 * 24 * 8 / size


def test_the_reported_error_is_that_of_the_stored_data(service, scheduled, clusters):
    x, reported = clusters["channels"], service.report(scheduled)["sinr_error"]
    c = reference.random_coefficients(x.shape, reported["draws"], reported["seed"])
    exact, found = (
        reference.sinr(reference.channels(t, c), clusters["serving"], **CONDITIONS)
        for t in (x, service.tensors(scheduled, 6, 3))
    )
    assert reported["mean"] == pytest.approx(reference.sinr_error(exact, found), rel=1e-3)


def test_a_dropped_link_says_so(service, clusters):
    x = clusters["channels"].copy()
    x[0, 2] *= 1e-6
    compression = service.compress(
        service.upload(**clusters | {"channels": x}), conditions=CONDITIONS, scope="full_load"
    )
    assert service.call("GET", f"{compression}/links/0/2").headers["x-relative-error"] == "1"
    assert not service.array("GET", f"{compression}/links/0/2").any()
    assert "max_link_error" in service.call("POST", f"{compression}/channels").json()["warnings"][0]
    gains = service.call("POST", f"{compression}/gains", json={"users": 0, "stations": 2}).json()
    assert gains["gains"] == [[[[0]]]]
    assert "1 dropped" in gains["warnings"][0]
    moved = CONDITIONS | {"serving": [2, 0, 1, 1, 2, 2]}
    answer = service.call("POST", f"{compression}/sinr", json=moved).json()
    assert answer["sinr"][0][0][0] == [0, 0]
    assert "dropped, first user 0 at station 2" in answer["warnings"][0]


def test_dense_rays_are_stored_as_their_path_factors(service):
    dense = uncalibrated(dense_rays(RAYS))
    datasets = service.upload(**dense), service.upload(**uncalibrated(load(RAYS)))
    query = CONDITIONS | {"times": [0, 0.01], "frequencies": [0, 4e6]}
    np.testing.assert_allclose(*(service.sinr(path, **query) for path in datasets), rtol=1e-3)
    sizes = [service.call("GET", path).json()["bytes"] for path in datasets]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.02)
    assert sizes[0] < dense["channels"].nbytes / 3
    assert reference.link_errors(dense["channels"], service.tensors(datasets[0], 3, 3)).max() < 1e-6


def test_a_compression_says_if_it_is_no_smaller_than_its_source(service, scheduled):
    compression = service.compress(
        service.upload(channels=noise(2, 1, 2, 2, 1)), max_link_error=0.1
    )
    view = service.call("GET", compression).json()
    assert view["report"]["bytes"] >= view["report"]["source_bytes"]
    (warning,) = view["warnings"]
    assert f"no smaller than its source: {view['report']['bytes']:,} bytes" in warning
    assert warning in service.call("GET", "/").text
    assert service.call("POST", f"{compression}/channels").json()["warnings"] == []
    assert service.call("GET", scheduled).json()["warnings"] == []
