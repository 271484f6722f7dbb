"""What a compression reports of each use, and what it tells those who leave its scope."""

import json

import numpy as np
import pytest

from tests.support.data import CONDITIONS, noise
from tests.support.service import refused

pytestmark = pytest.mark.slow

SCHEDULED = ["full_load", "one_per_cell", "light_load", "multi_user"]
OTHERS = ["codebook", "handover", "uplink"]

QUERIES = {
    "full_load": {},
    "one_per_cell": {"users": [0, 2, 4], "streams": 1, "csi_frequencies": 1e6},
    "light_load": {"users": [3], "stream_power": 0.1},
    "multi_user": {"users": [0, 1, 4], "precoder": "rzf"},
    "codebook": {"precoder": "codebook", "codebook": [np.eye(32, 2).tolist()]},
    "handover": {"serving": [1, 0, 1, 1, 2, 2]},
    "uplink": {"direction": "uplink"},
}


@pytest.fixture(scope="module")
def full_load(service, clusters):
    return service.compress(service.upload(**clusters), conditions=CONDITIONS, scope="full_load")


def warnings_of(service, compression, change):
    response = service.call("POST", f"{compression}/sinr", json=CONDITIONS | change)
    warnings = response.json()["warnings"]
    assert json.loads(response.headers.get("x-warnings", "[]")) == warnings
    return warnings


def test_the_report_has_every_use_and_those_in_scope_meet_the_target(service, scheduled):
    job = service.call("GET", scheduled).json()
    uses = job["report"]["uses"]
    assert job["request"]["scope"] == "scheduled"
    assert [(name, x["in_scope"]) for name, x in uses.items()] == [
        (name, name in SCHEDULED) for name in SCHEDULED + OTHERS
    ]
    assert all(x["streams"] and 0 < x["p99_db"] <= x["max_db"] for x in uses.values())
    assert all(0 < uses[name]["mean"] < uses[name]["bound"] <= 0.01 for name in SCHEDULED)
    assert uses["full_load"]["mean"] >= job["report"]["sinr_error"]["mean"]


@pytest.mark.parametrize("use", QUERIES)
def test_only_a_query_outside_the_scope_gets_the_measured_error_and_the_remedy(
    service, scheduled, full_load, use
):
    for compression, covered in (scheduled, SCHEDULED), (full_load, ["full_load"]):
        warnings = warnings_of(service, compression, QUERIES[use])
        assert len(warnings) == (use not in covered)
        measured = service.report(compression)["uses"][use]
        remedy = f"Compress with scope '{'scheduled' if use in SCHEDULED else 'any'}'"
        for words in f"'{use}'", f"{measured['mean']:.1%}", f"{measured['max_db']:.2f} dB", remedy:
            assert all(words in warning for warning in warnings)


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"noise_power": 1e-12}, None),
        ({"users": [5, 4, 3, 2, 1, 0], "serving": [0, 0, 1, 1, 2, 2]}, None),
        ({"streams": 1}, None),
        ({"interference": "none"}, None),
        ({"streams": 4, "stream_power": [[[[1, 1, 0, 0]]]]}, None),
        ({"serving": [1, 0, 1, 1, 2, 2], "users": [1, 2]}, None),
        ({"noise_power": 1e-15}, "noise_power"),
        ({"noise_power": [1e-12] * 5 + [1e-15]}, "noise_power"),
        ({"stream_power": [[[[1, 10]]]]}, "noise_power"),
        ({"streams": 4}, "streams"),
    ],
)
def test_only_harder_conditions_give_a_warning(service, scheduled, change, word):
    warnings = warnings_of(service, scheduled, change)
    assert [word in warning for warning in warnings] == ([True] if word else [])


def test_scope_any_warns_only_past_the_third_strongest_station(service):
    x = noise(2, 4, 1, 2, 2) * np.reshape([1, 0.3, 0.1, 0.01], (4, 1, 1, 1))
    dataset, conditions = service.upload(channels=x), {"noise_power": 0.1, "streams": 1}
    compression = service.compress(dataset, conditions=conditions, scope="any", max_sinr_error=0.1)
    beam = {"precoder": "codebook", "codebook": [[[1], [0]]]}
    for change in beam, {"direction": "uplink"}, {"serving": [1, 2]}:
        assert warnings_of(service, compression, conditions | change) == []
    assert "third" in warnings_of(service, compression, conditions | {"serving": [3, 0]})[-1]
    assert "x-warnings" not in service.call("DELETE", f"{dataset}/source", 204).headers


def test_deleting_a_source_names_the_uses_that_nothing_covers(service):
    dataset = service.upload(channels=noise(2, 2, 1, 2, 2))
    job = service.compress(dataset, conditions={"noise_power": 1}, scope="full_load")
    (warning,) = json.loads(service.call("DELETE", f"{dataset}/source", 204).headers["x-warnings"])
    assert [use for use in QUERIES if use not in warning] == ["full_load"]
    assert f"uplink ({service.report(job)['uses']['uplink']['mean']:.1%}" in warning


def test_the_nonempty_ratio_leaves_out_zero_padding(service):
    x = noise(2, 2, 2, 4, 8)
    x[..., 2:] = x[1, 0] = 0
    report = service.report(service.compress(service.upload(channels=x), max_link_error=0.1))
    assert report["byte_ratio"] == x.nbytes / report["bytes"]
    assert report["nonempty_byte_ratio"] == 8 * np.count_nonzero(x) / report["bytes"]
    assert report["uses"] is None


def test_a_scope_must_be_known_and_have_conditions(service):
    path = service.upload(channels=noise(1, 1, 1, 1, 1)) + "/compressions"
    unknown = {"conditions": {"noise_power": 1}, "scope": "all"}
    refused(service.http.post(path, json=unknown), 422, "scope", "scheduled")
    bare = {"max_link_error": 0.1, "scope": "any"}
    refused(service.http.post(path, json=bare), 422, "scope", "conditions")
