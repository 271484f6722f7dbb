"""Delays and Dopplers that differ between antenna pairs: each answer says how far off it is."""

import io
import json
import re
import zipfile

import numpy as np
import pytest

from tests.support.data import ROOT, load, noise, npz
from tests.support.service import about_the_data

FILES = ROOT / "tests/data/files"
SHAPE = users, stations, rx, tx, paths = 2, 2, 4, 16, 12
RANKS = {"rx": rx, "tx": tx, "path": paths}
X = noise(*SHAPE)
QUERIES = {"sinr": {"noise_power": 1}, "gains": {}, "channels": {}}


def by_antenna(mean, deviation, shape=SHAPE):
    """Values about a mean of each path's own, from which they differ by `deviation` in rms."""
    rng = np.random.default_rng(1)
    offsets = rng.standard_normal(shape)
    means = mean * rng.uniform(1, 2, (*shape[:2], 1, 1, *shape[4:]))
    return means + deviation * (offsets - offsets.mean((2, 3), keepdims=True))


def warned(service, path, question="channels", **query):
    answer = service.call("POST", f"{path}/{question}", json=QUERIES.get(question, {}) | query)
    return answer.json()["warnings"]


def figure(service, path, question="channels", **query):
    (warning,) = warned(service, path, question, **query)
    return float(re.search(r"off by about ([\d.]+)%", warning)[1]) / 100


def worst_error(found, truth):
    """Of channels (..., rx, tx)."""
    norms = [np.linalg.norm(x, axis=(-2, -1)) for x in (found - truth, truth)]
    return (norms[0] / norms[1]).max()


def test_quadrigas_default_output_says_how_far_off_it_is(service):
    body = (FILES / "spherical_waves.mat").read_bytes()
    truth = load(FILES / "spherical_waves.truth.npz")
    created = service.call("POST", "/v1/datasets/import", 201, content=body)
    path, hertz = created.headers["location"], truth["frequencies"].tolist()
    assert any("averaged" in text for text in created.json()["warnings"])
    found = service.array("POST", f"{path}/channels", json={"frequencies": hertz})[0]
    error = worst_error(found, truth["response"])
    assert error > 0.02
    assert figure(service, path, frequencies=hertz) == pytest.approx(error, rel=0.3)
    assert warned(service, path) == []

    exact = service.call(
        "POST", "/v1/datasets/import", 201, content=body, params={"frequencies": hertz}
    )
    assert warned(service, exact.headers["location"], frequencies=hertz) == []


@pytest.mark.parametrize(
    ("hertz", "seconds"), [(1e6, 0), (-5e7, 0), (0, 0.002), (0, -0.05), (2e7, 0.001)]
)
def test_the_figure_is_near_the_true_error(service, hertz, seconds):
    delays, dopplers = by_antenna(1e-6, 3e-10), by_antenna(50, 0.2)
    path = service.upload(channels=X, delays=delays, dopplers=dopplers)
    query = {"frequencies": [hertz], "times": [seconds]}
    truth = (X * np.exp(2j * np.pi * (dopplers * seconds - delays * hertz))).sum(-1)
    error = worst_error(service.array("POST", f"{path}/channels", json=query), truth)
    assert figure(service, path, **query) == pytest.approx(error, rel=0.2)


def test_a_weak_path_counts_by_its_power_and_an_empty_one_not_at_all(service):
    x, delays = X.copy(), by_antenna(1e-6, 0)
    x[..., 0] *= 1e-3
    x[..., 1] = 0
    delays[..., :2] = by_antenna(1e-6, 5e-9)[..., :2] * [1, 1e6]
    path = service.upload(channels=x, delays=delays)
    assert warned(service, path, frequencies=[5e7]) == []
    truth = (x * np.exp(-2j * np.pi * delays * 5e7)).sum(-1)
    found = service.array("POST", f"{path}/channels", json={"frequencies": [5e7]})
    assert worst_error(found, truth) < 1e-3


def test_values_that_all_antennas_share_leave_no_trace(service):
    path = service.upload(channels=X, delays=by_antenna(1e-6, 0), dopplers=by_antenna(50, 0))
    assert service.call("GET", path).json()["warnings"] == []
    assert warned(service, path, frequencies=[3e8], times=[0.5]) == []
    assert warned(service, path, "paths") == []


def test_every_answer_is_judged_and_a_compression_outlasts_its_source(service):
    source = service.upload(
        channels=X, delays=by_antenna(1e-6, 1e-10), dopplers=by_antenna(50, 0.1)
    )
    job = service.compress(source, ranks=RANKS)

    def check(path):
        for question in QUERIES:
            assert warned(service, path, question) == []
            assert warned(service, path, question, frequencies=[0, 1e6]) == []
            assert warned(service, path, question, times=[1e-3]) == []
            for query in {"frequencies": [0, -1e7]}, {"times": [0.01]}:
                assert figure(service, path, question, **query) == pytest.approx(6.3e-3, rel=0.1)
        for query in {"csi_frequencies": 1e7}, {"csi_times": -0.01}:
            assert figure(service, path, "sinr", **query) == pytest.approx(6.3e-3, rel=0.1)
        (both,) = warned(service, path, frequencies=[1e6], times=[1e-3])
        assert "parameter frequencies" in both
        assert "a snapshot for each time" in both
        of_times, of_tau = warned(service, path, "paths", times=[0.01])
        assert "dopplers" in of_times
        assert warned(service, path, "paths") == [of_tau]

    check(source)
    service.call("DELETE", f"{source}/source", 204)
    check(job)
    with zipfile.ZipFile(io.BytesIO(service.call("GET", f"{job}/archive").content)) as archive:
        said = json.loads(archive.read("zarr.json"))["attributes"]["averaging"]
    assert (said["delays"], said["dopplers"]) == pytest.approx((1e-10, 0.1), rel=0.1, abs=0)
    assert len(said["warnings"]) == 2
    assert about_the_data(service.call("GET", job).json()["warnings"]) == said["warnings"]


def test_the_figure_follows_the_links_that_are_put_and_replaced(service):
    shape = {"users": 2, "stations": 1, "rx_antennas": rx, "tx_antennas": tx, "paths": paths}
    path = service.call("POST", "/v1/datasets", 201, json=shape).headers["location"]

    def put(user, deviation):
        body = npz(channel=X[user, 0], delays=by_antenna(1e-6, deviation)[user, 0])
        return service.call("PUT", f"{path}/links/{user}/0", content=body).json()["warnings"]

    assert len(put(0, 4e-10)) == len(put(1, 1e-10)) == 1
    assert figure(service, path, frequencies=[1e7]) == pytest.approx(0.025, rel=0.1)
    assert put(0, 0) == []
    assert figure(service, path, frequencies=[1e7]) == pytest.approx(0.0063, rel=0.1)
    put(1, 0)
    assert warned(service, path, frequencies=[1e7]) == []
    assert service.call("GET", path).json()["warnings"] == []


def test_appended_snapshots_count_and_times_run_from_the_nearest(service):
    def snapshots(deviation, times):
        shape = (*SHAPE, 2)
        timing = {
            "delays": by_antenna(1e-6, deviation * 1e-9, shape),
            "dopplers": by_antenna(50, deviation, shape),
        }
        return {"channels": noise(*shape), "times": times, **timing}

    path = service.upload(**snapshots(0, [100.0, 101.0]))
    assert warned(service, path, frequencies=[1e7], times=[100.01]) == []
    service.call("POST", f"{path}/snapshots", content=npz(**snapshots(0.1, [102.0, 103.0])))
    assert warned(service, path, times=[100, 103]) == []
    for query in {"times": [102.01]}, {"times": [103], "frequencies": [1e7]}:
        assert figure(service, path, **query) == pytest.approx(6.3e-3, rel=0.1)
