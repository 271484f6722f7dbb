"""Values that are probably in another unit are answered with a warning."""

import json

import numpy as np
import pytest

from tests.support.data import ROOT, load, npz
from tests.support.service import about_the_data, refused

PLAIN = load(ROOT / "tests/api/plain.npz")
DOPPLERS = np.linspace(-160, 100, 30).reshape(3, 2, 5)  # as of cars at 3.5 GHz
RANKS = {"rx": 2, "tx": 8, "path": 5}


@pytest.fixture(scope="module")
def dataset(service):
    return service.upload(**PLAIN, dopplers=DOPPLERS)


@pytest.fixture(scope="module", params=["source", "compression"])
def network(request, service, dataset):
    return dataset if request.param == "source" else service.compress(dataset, ranks=RANKS)


def warnings(service, path, question="sinr", **query):
    if question == "sinr" and "noise_power_dbm" not in query:
        query["noise_power"] = 1e-13
    answer = service.call("POST", f"{path}/{question}", json=query)
    assert json.loads(answer.headers.get("x-warnings", "[]")) == answer.json()["warnings"]
    return answer.json()["warnings"]


@pytest.mark.parametrize("question", ["sinr", "gains", "channels"])
@pytest.mark.parametrize(
    ("query", "words"),
    [
        ({"frequencies": 3.5e9}, "frequencies holds 3.5e+09 Hz, which looks like a carrier"),
        ({"frequencies": [7e8, 7.1e8]}, "carrier"),
        ({"frequencies": [0, 28e9]}, "carrier"),
        ({"times": [0, 10]}, "times holds 10 s, far past the channel's coherence time of 0.0026 s"),
        ({"times": -3600}, "coherence"),
    ],
)
def test_every_query_warns_of_carriers_and_late_times(service, network, question, query, words):
    (warning,) = warnings(service, network, question, **query)
    assert words in warning


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ({"csi_frequencies": 3.5e9}, "csi_frequencies holds 3.5e+09"),
        ({"csi_times": 100}, "csi_times holds 100"),
        ({"noise_power_dbm": 1e-13}, "Give watts as noise_power."),
        ({"noise_power_dbm": [1e-13, 2e-13, 1e-13]}, "Give watts as noise_power."),
        ({"stream_power_dbm": [[[[1e-3], [None], [1e-3]]]]}, "Give watts as stream_power."),
    ],
)
def test_a_slot_warns_of_its_own_fields(service, network, query, words):
    (warning,) = warnings(service, network, **query)
    assert words in warning


@pytest.mark.parametrize(
    "query",
    [
        {"times": [0, 4000 * 0.5e-3], "csi_times": 1.9},
        {"frequencies": [-1e9, 1e9]},
        {"frequencies": 4e8},
        {"noise_power_dbm": -100, "stream_power_dbm": 0},
        {"noise_power_dbm": 0.5, "stream_power_dbm": 46},
    ],
    ids=str,
)
def test_ordinary_runs_have_no_warning(service, network, query):
    assert warnings(service, network, **query) == []


def test_a_short_run_has_no_warning_at_any_speed(service):
    satellite = service.upload(**PLAIN, dopplers=DOPPLERS + 4e4)
    assert warnings(service, satellite, times=0.5) == []


def test_coherence_follows_the_links_that_are_stored_now(service):
    def put(doppler):
        link = {name: x[0, 0] for name, x in PLAIN.items()}
        service.call("PUT", f"{path}/links/0/0", content=npz(**link, dopplers=np.full(5, doppler)))
        return len(warnings(service, path, "gains", times=10))

    path = service.upload(**PLAIN, dopplers=DOPPLERS / 100)
    assert [put(1), put(-500), put(1)] == [0, 1, 0]


def test_a_compression_warns_of_watts_given_as_dbm(service, dataset):
    job = service.compress(dataset, ranks=RANKS, conditions={"noise_power_dbm": 1e-13})
    (warning,) = about_the_data(service.call("GET", job).json()["warnings"])
    assert "noise_power_dbm holds 1e-13" in warning
    assert warnings(service, job, "gains") == []


@pytest.mark.parametrize("field", ["noise_power", "stream_power"])
@pytest.mark.parametrize("level", [-100, "-100", [-100]])
def test_negative_watts_point_to_dbm(service, dataset, field, level):
    fields = {"noise_power": 1} | {field: level}
    for route, body in ("sinr", fields), ("compressions", {"conditions": fields}):
        refused(service.http.post(f"{dataset}/{route}", json=body), 422, f"use {field}_dbm")


@pytest.mark.parametrize("field", ["noise_power_dbm", "stream_power_dbm", "stream_power"])
def test_a_wrong_shape_names_the_field_as_it_was_given(service, dataset, field):
    answer = service.http.post(f"{dataset}/sinr", json={"noise_power_dbm": -90} | {field: [1, 2]})
    refused(answer, 422, f"{field} has the shape (2,)")


def test_enumerated_values_may_be_in_any_case(service, dataset):
    for query in {"precoder": "RZF", "interference": ["First_User"]}, {"direction": "UPLINK"}:
        lower = json.loads(json.dumps(query).lower())
        found, expected = (service.sinr(dataset, noise_power=1, **x) for x in (query, lower))
        np.testing.assert_array_equal(found, expected)
    request = {"model": "Shared", "weighting": "UNIFORM", "missing_links": "Zero"}
    request["scope"] = "FULL_LOAD"
    job = service.call("GET", service.compress(dataset, ranks=RANKS, **request)).json()
    assert all(job["request"][name] == value.lower() for name, value in request.items())
    listed = service.call("GET", "/v1/compressions?status=DONE").json()["items"]
    assert job["id"] in [each["id"] for each in listed]
    assert service.call("POST", f"{dataset}/gains?format=NPY").content.startswith(b"\x93NUMPY")
    options = {"domain": "Paths", "direction": "DownLink", "delay_unit": "S"}
    service.call("POST", "/v1/datasets/import", 201, params=options, content=npz(**PLAIN))
