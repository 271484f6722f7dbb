"""Paths in Sionna's layout, against the uploaded arrays and the channel route."""

import io

import numpy as np
import pytest
import scipy.io

from csistore import Client
from csistore.channel import sample_arrays
from csistore.errors import UnverifiedWarning
from tests.support.data import CONDITIONS, from_json, load
from tests.support.series import moving, response
from tests.support.service import Service, refused

RAYS = sample_arrays(3, 2, 8, 16, clusters=2, rays=3)
RAYS["channels"][1, 0] = RAYS["channels"][2, 1, :, :, 4] = 0
SERIES = moving(70, users=3, rx=2, tx=4)  # two segments
BOUND = {"max_link_error": 0.01}


def ask(service, path, **query):
    return load(service.call("POST", f"{path}/paths?format=npz", json=query).content)


def as_sionna(x):
    """(user, station, rx, tx, path, time) -> (batch, user, rx, station, tx, path, time)"""
    return x.swapaxes(1, 2)[None]


def assert_close(found, expected, tolerance=1e-5):
    assert found.shape == expected.shape
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


def assert_gives_the_channels(service, path, **query):
    paths, frequencies = ask(service, path, **query), [0, 3e6]
    phases = np.exp(-2j * np.pi * paths["tau"][0, ..., None] * frequencies)
    h = service.array("POST", f"{path}/channels", json=query | {"frequencies": frequencies})
    assert_close(np.einsum("umknpt,ukpf->tfukmn", paths["a"][0], phases), h)


@pytest.fixture(scope="module")
def rays(service):
    return service.upload(**RAYS)


def test_one_snapshot_turns_by_its_dopplers(service, rays):
    times = [0.02, 0, -0.001]
    turning = np.exp(2j * np.pi * RAYS["dopplers"][..., None] * times)[:, :, None, None]
    expected = as_sionna(RAYS["channels"][..., None] * turning)
    found = ask(service, rays, times=times)
    assert_close(found["a"], expected)
    filled = RAYS["channels"].any((2, 3))
    np.testing.assert_array_equal(found["tau"], (RAYS["delays"] * filled)[None])
    np.testing.assert_array_equal(found["dopplers"], (RAYS["dopplers"] * filled)[None])
    part = ask(service, rays, users=[2, 0, 2], stations=1)
    assert_close(part["a"], expected[:, [2, 0, 2], :, 1:][..., 1:2])
    np.testing.assert_array_equal(part["tau"], found["tau"][:, [2, 0, 2], 1:])
    job = service.compress(rays, **BOUND)
    assert_close(ask(service, job, times=times)["a"], expected, 0.01)
    assert_gives_the_channels(service, job, times=times, users=[1, 2])


def test_every_format_holds_the_same_paths(service, rays):
    expected, plain = ask(service, rays), service.call("POST", f"{rays}/paths").json()
    mat = scipy.io.loadmat(io.BytesIO(service.call("POST", f"{rays}/paths?format=mat").content))
    for a, tau in (from_json(plain["a"]), plain["tau"]), (mat["a"], mat["tau"]):
        np.testing.assert_array_equal(a.astype(np.complex64), expected["a"], strict=True)
        np.testing.assert_array_equal(tau, expected["tau"])
    for dopplers in plain["dopplers"], mat["dopplers"]:
        np.testing.assert_array_equal(dopplers, expected["dopplers"], strict=True)


def test_a_series_gives_its_snapshots_in_the_order_asked(service):
    dataset, numbers = service.upload(**SERIES), [69, 3, 64, 3, 63]
    times, expected = SERIES["times"][numbers].tolist(), as_sionna(SERIES["channels"])
    assert_close(ask(service, dataset)["a"], expected[..., :1])
    job = service.compress(dataset, **BOUND)
    for path, tolerance in (dataset, 1e-5), (job, 0.02):
        assert_close(ask(service, path, times=times)["a"], expected[..., numbers], tolerance)
        assert_gives_the_channels(service, path, times=times)
    refused(service.http.post(f"{job}/paths", json={"times": 0.5004}), 422, "0.5 and 0.501 s")


def test_delays_must_agree_only_where_a_path_is_not_empty(service):
    drops = [sample_arrays(3, 2, 8, 16, 2, 3, seed=seed)["channels"] for seed in range(3)]
    x, delays = np.stack(drops, -1), RAYS["delays"][..., None].repeat(3, -1)
    x[0, 0, :, :, 2, 1] = x[1, 1, ..., 0] = delays[0, 0, 2, 1] = 0
    delays[2, 1, 5, 2] += 1e-9
    dataset = service.upload(channels=x, delays=delays, dopplers=RAYS["dopplers"], times=[0, 1, 2])
    for path in dataset, service.compress(dataset, max_link_error=1e-4):
        found = ask(service, path, times=[0, 1])
        assert_close(found["a"], as_sionna(x[..., :2]), 2e-4)
        np.testing.assert_array_equal(found["tau"][0], RAYS["delays"])
        assert_gives_the_channels(service, path, times=[1.99, 2.002])
        moved = service.http.post(f"{path}/paths", json={"times": [1, 2]})
        refused(moved, 422, "delays differ", "path 5", "station 1 to user 2")


@pytest.mark.parametrize(
    ("arrays", "query", "words"),
    [
        (response(moving(2)), {}, "frequency responses, which has no paths"),
        ({"channels": RAYS["channels"]}, {}, "tau needs delays"),
        ({x: RAYS[x] for x in ("channels", "delays")}, {"times": 0.1}, "need dopplers"),
        (RAYS, {"stations": 2}, "out of range"),
        (RAYS, {"frequencies": 0}, "frequencies"),
    ],
    ids=["response", "no delays", "no dopplers", "no such station", "unknown field"],
)
def test_what_has_no_such_paths_is_refused(service, arrays, query, words):
    refused(service.http.post(f"{service.upload(**arrays)}/paths", json=query), 422, words)


def test_the_warnings_are_those_of_channels(service, rays):
    job = service.compress(rays, conditions=CONDITIONS, scope="full_load")
    for path, count in (rays, 1), (job, 2):
        ours, theirs = (
            service.call("POST", f"{path}/{question}", json={"times": 1e4}).json()["warnings"]
            for question in ("paths", "channels")
        )
        assert (ours, len(ours)) == (theirs, count)


def test_the_python_client_gives_both_arrays_and_warns(service, rays):
    with Client(service.url) as client, pytest.warns(UnverifiedWarning, match="coherence"):
        a, tau = client.dataset(rays.rpartition("/")[2]).paths(times=np.array([0, 1e4]), users=[2])
    expected = ask(service, rays, times=[0, 1e4], users=[2])
    np.testing.assert_array_equal(a, expected["a"])
    np.testing.assert_array_equal(tau, expected["tau"])


def test_the_read_key_may_ask_within_the_limits(tmp_path):
    settings = {"api_key": "w" * 32, "read_api_key": "r" * 32}
    limits = {"max_response_bytes": 100_000, "max_query_work": 5 * 10**4}
    with Service(tmp_path, "--workers", "0", **settings, **limits) as service:
        path = f"{service.upload(**RAYS)}/paths?format=npz"
        service.http.headers["Authorization"] = f"Bearer {settings['read_api_key']}"
        service.call("POST", path, json={"users": 0})
        many = {"users": 0, "times": [0] * 9}
        refused(service.http.post(path, json=many), 413, "MAX_RESPONSE_BYTES")
        refused(service.http.post(path), 413, "MAX_QUERY_WORK")
