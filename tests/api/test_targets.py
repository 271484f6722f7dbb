import json

import numpy as np
import pytest

from tests.support import reference
from tests.support.data import CONDITIONS, RAYS, dense_rays, load


@pytest.fixture(scope="module")
def compression(service, clusters):
    return service.compress(service.upload(**clusters), conditions=CONDITIONS)


def test_conditions_alone_give_one_percent(service, compression):
    job = service.call("GET", compression).json()
    assert (job["request"]["max_sinr_error"], job["request"]["weighting"]) == (0.01, "sinr")
    assert job["report"]["sinr_error"]["mean"] < 0.01
    files = (service.folder / compression.removeprefix("/v1/")).rglob("*")
    size = sum(file.stat().st_size for file in files if file.is_file())
    assert job["report"]["bytes"] == size
    assert job["report"]["byte_ratio"] == 6 * 3 * 4 * 32 * 24 * 8 / size


def test_the_reported_error_is_that_of_the_stored_data(service, compression, clusters):
    x, reported = clusters["channels"], service.report(compression)["sinr_error"]
    c = reference.random_coefficients(x.shape, reported["draws"], reported["seed"])
    exact, found = (
        reference.sinr(reference.channels(t, c), clusters["serving"], **CONDITIONS)
        for t in (x, service.tensors(compression, 6, 3))
    )
    assert reported["mean"] == pytest.approx(reference.sinr_error(exact, found), rel=1e-3)


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({}, None),
        ({"noise_power": 1e-12}, None),
        ({"users": [5, 4, 3, 2, 1, 0], "serving": [0, 0, 1, 1, 2, 2]}, None),
        ({"noise_power": 1e-15}, "noise_power"),
        ({"stream_power": 10}, "noise_power"),
        ({"streams": 4}, "streams"),
        ({"streams": 1}, "streams"),
        ({"users": [0, 2]}, "schedule"),
        ({"serving": [1, 0, 1, 1, 2, 2]}, "serving"),
        ({"interference": "first_user"}, "interference"),
    ],
)
def test_a_query_outside_the_verified_conditions_is_answered_with_a_warning(
    service, compression, change, word
):
    response = service.call("POST", f"{compression}/sinr", json=CONDITIONS | change)
    warnings = response.json()["warnings"]
    assert [word in warning for warning in warnings] == ([True] if word else [])
    assert json.loads(response.headers.get("x-warnings", "[]")) == warnings


def test_a_dropped_link_says_so(service, clusters):
    x = clusters["channels"].copy()
    x[0, 2] *= 1e-6
    compression = service.compress(
        service.upload(**clusters | {"channels": x}), conditions=CONDITIONS
    )
    assert service.call("GET", f"{compression}/links/0/2").headers["x-relative-error"] == "1"
    assert not service.array("GET", f"{compression}/links/0/2").any()
    assert "max_link_error" in service.call("POST", f"{compression}/channels").json()["warnings"][0]


def test_dense_rays_are_stored_as_their_path_factors(service):
    dense = dense_rays(RAYS)
    datasets = service.upload(**dense), service.upload(**load(RAYS))
    query = CONDITIONS | {"times": [0, 0.01], "frequencies": [0, 4e6]}
    np.testing.assert_allclose(*(service.sinr(path, **query) for path in datasets), rtol=1e-3)
    sizes = [service.call("GET", path).json()["bytes"] for path in datasets]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.02)
    assert sizes[0] < dense["channels"].nbytes / 3
    assert reference.link_errors(dense["channels"], service.tensors(datasets[0], 3, 3)).max() < 1e-6
