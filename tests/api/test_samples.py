"""Frequency responses and time series: from a file, link by link and appended."""

import re

import numpy as np
import pytest

from tests.support import reference
from tests.support.data import CONDITIONS, noise, npz
from tests.support.series import FREQUENCIES, moving, response, snapshot, stored_channels
from tests.support.service import refused

SIZES = {"users": 3, "stations": 2, "rx_antennas": 2, "tx_antennas": 8}
PAIRS = list(np.ndindex(3, 2))
PATHS = moving(70, users=3, rx=2, tx=8)  # two segments
KINDS = {
    "response": response(snapshot(PATHS, 0), FREQUENCIES[::4]),
    "response series": response(PATHS, FREQUENCIES[::4]),
    "path series": PATHS,
}
SERIES = ["response series", "path series"]


def close(found, expected, error=1e-4):
    assert found.shape == expected.shape
    assert np.linalg.norm(found - expected) <= error * np.linalg.norm(expected)


def during(arrays, start, stop):
    cut = {name: arrays[name][..., start:stop] for name in ("channels", "times")}
    return arrays | cut


def without(arrays, name):
    return {key: x for key, x in arrays.items() if key != name}


def create(service, arrays, **fields):
    hertz = arrays.get("frequencies")
    third = {"paths": 3} if hertz is None else {"frequencies": hertz.tolist()}
    return service.call("POST", "/v1/datasets", 201, json=SIZES | third | fields).headers[
        "location"
    ]


def empty(service, arrays):
    return create(service, arrays, snapshot_interval=1e-3, snapshots=0)


def put(service, dataset, pair, arrays, **params):
    link = {name: arrays[name][pair] for name in ("channels", "delays") if name in arrays}
    path = "{}/links/{}/{}".format(dataset, *pair)
    return service.http.put(path, content=npz(**link), params=params)


def append(service, dataset, arrays, **options):
    return service.http.post(f"{dataset}/snapshots", content=npz(**arrays), **options)


def from_a_file(service, arrays):
    return service.upload(**arrays)


def link_by_link(service, arrays):
    times = {"times": arrays["times"].tolist()} if "times" in arrays else {}
    dataset = create(service, arrays, **times)
    for pair in PAIRS:
        for start, stop in [(30, 70), (0, 30)] if times else []:
            run = during(arrays, start, stop)
            put(service, dataset, pair, run, first_snapshot=start).raise_for_status()
        assert times or put(service, dataset, pair, arrays).is_success
    return dataset


def appended(service, arrays):
    """Singly and in batches, with and without times, and as room for links."""
    dataset = empty(service, arrays)
    first = during(arrays, 0, 1)
    for part in first, during(arrays, 1, 61), without(during(arrays, 61, 66), "times"):
        append(service, dataset, part).raise_for_status()
    one = without(arrays, "times") | {"channels": arrays["channels"][..., 66]}
    append(service, dataset, one).raise_for_status()
    service.call("POST", f"{dataset}/snapshots", json={"times": arrays["times"][67]})
    view = service.call("POST", f"{dataset}/snapshots", json={"snapshots": 2}).json()
    assert (view["snapshots"], view["missing_count"]) == (70, 6)
    for pair in PAIRS:
        put(service, dataset, pair, during(arrays, 67, 70), first_snapshot=67).raise_for_status()
    return dataset


def instants(arrays):
    times = arrays["times"][[66, 0, 63, 64, 69]].tolist() if "times" in arrays else [0]
    return {"times": times, "frequencies": FREQUENCIES[[8, 0, 36]].tolist()}


WAYS = [(kind, way) for kind in KINDS for way in (from_a_file, link_by_link)]


@pytest.mark.parametrize(("kind", "way"), WAYS + [(kind, appended) for kind in SERIES])
def test_each_kind_answers_with_its_samples_however_it_came(service, kind, way):
    arrays = KINDS[kind]
    dataset, query, x = way(service, arrays), instants(arrays), arrays["channels"]
    view = service.call("GET", dataset).json()
    assert (view["missing_count"], view["warnings"], view["paths"]) == (0, [], x.shape[4])
    assert view["snapshots"] == len(arrays.get("times", [0]))
    for name in "times", "frequencies":
        assert view[name] == (pytest.approx(arrays[name]) if name in arrays else None)
    close(service.tensors(dataset, 3, 2), x)
    truth = stored_channels(arrays, **query)
    close(service.array("POST", f"{dataset}/channels", json=query), truth)
    close(service.array("POST", f"{dataset}/gains", json=query), (abs(truth) ** 2).mean((4, 5)))
    expected = reference.query_sinr(
        arrays, view["serving"], at=stored_channels, **query, **CONDITIONS
    )
    np.testing.assert_allclose(service.sinr(dataset, **query, **CONDITIONS), expected, rtol=2e-3)
    compression = service.compress(dataset, max_link_error=0.01)
    close(service.tensors(compression, 3, 2), x, 0.01)
    close(service.array("POST", f"{compression}/channels", json=query), truth, 0.03)


@pytest.fixture(scope="module")
def stored(service):
    dataset = service.upload(**KINDS["response series"])
    return dataset, service.compress(dataset, max_link_error=1e-3)


def test_queries_default_to_the_first_samples(service, stored):
    first = KINDS["response series"]["channels"][None, None, ..., 0, 0]
    for path in stored:
        close(service.array("POST", f"{path}/channels", json={}), first, 0.01)


def test_a_link_route_gives_one_snapshot(service, stored):
    for path in stored:
        found = service.call("GET", f"{path}/links/2/1?snapshot=65").json()["channel"]
        channel = np.array(found["real"]) + 1j * np.array(found["imag"])
        close(channel, KINDS["response series"]["channels"][2, 1, ..., 65], 0.01)
        refused(service.http.get(f"{path}/links/2/1?snapshot=70"), 422, "0 to 69")


@pytest.mark.parametrize("question", ["sinr", "gains", "channels"])
def test_a_sample_that_is_not_stored_is_refused_with_the_nearest(service, stored, question):
    for path in stored:
        for query, nearest in (
            ({"times": 0.5105}, "0.51 and 0.511 s"),
            ({"frequencies": 1e6}, "0 and 1440000 Hz"),
        ):
            fields = query | (CONDITIONS if question == "sinr" else {})
            refused(service.http.post(f"{path}/{question}", json=fields), 422, nearest)


def test_a_query_decodes_only_the_segments_that_it_asks_for(service):
    def decoded():
        metrics = service.call("GET", "/metrics").text
        return float(re.search(r'cache_lookups_total{result="miss"} (\S+)', metrics)[1])

    arrays = moving(200, users=2, stations=1, rx=1, tx=4)
    dataset = service.upload(**arrays)
    for path in dataset, service.compress(dataset, max_link_error=0.1):
        for snapshots, segments in ([130, 191], 1), ([128], 0), ([5, 150, 199], 2):
            before = decoded()
            service.sinr(path, times=arrays["times"][snapshots].tolist(), noise_power=1)
            assert decoded() - before == segments


@pytest.mark.parametrize("kind", SERIES)
def test_gaps_are_missing_until_a_compression_takes_them_as_silent(service, kind):
    arrays = KINDS[kind]
    dataset, x = create(service, arrays, times=arrays["times"].tolist()), arrays["channels"].copy()
    for pair in PAIRS[:4]:
        put(service, dataset, pair, arrays).raise_for_status()
    for start, stop in (3, 10), (20, 22):
        put(service, dataset, (2, 0), during(arrays, start, stop), first_snapshot=start)
    x[2, 1] = x[2, 0, ..., :3] = x[2, 0, ..., 10:20] = x[2, 0, ..., 22:] = 0
    assert service.call("GET", dataset).json()["missing_links"] == [[2, 0], [2, 1]]
    refused(service.http.post(f"{dataset}/gains", json={}), 409, "2 links are missing")
    request = {"max_link_error": 0.01}
    refused(service.http.post(f"{dataset}/compressions", json=request), 409, "missing_links")
    compression = service.compress(dataset, **request, missing_links="zero")
    truth = stored_channels(arrays | {"channels": x}, **instants(arrays))
    for path in dataset, compression:
        close(service.tensors(path, 3, 2)[2], x[2], 0.01)
        gains = service.array("POST", f"{path}/gains", json=instants(arrays))
        close(gains, (abs(truth) ** 2).mean((4, 5)), 0.03)


def test_an_append_with_a_key_happens_once_and_queries_follow_it(service):
    dataset, key = empty(service, PATHS), {"Idempotency-Key": "snapshots 0 and 1"}
    refused(service.http.post(f"{dataset}/gains", json={}), 409, "no snapshots")
    part = without(during(PATHS, 0, 2), "times")
    for _ in range(2):
        assert append(service, dataset, part, headers=key).json()["times"] == [0, 1e-3]
    close(service.tensors(dataset, 3, 2), part["channels"])
    service.sinr(dataset, noise_power=1)
    later = without(during(PATHS, 2, 3), "times")
    refused(append(service, dataset, later, headers=key), 422, "different request")
    view = append(service, dataset, later, params={"snapshot_interval": 0.5}).json()
    assert view["times"] == pytest.approx([0, 1e-3, 0.501])
    gains = service.array("POST", f"{dataset}/gains", json={"times": 0.501})
    close(gains[0, 0], (abs(later["channels"].sum((4, 5))) ** 2).mean((2, 3)))
    service.compress(dataset, max_link_error=0.1)
    assert append(service, dataset, part, headers=key).json()["snapshots"] == 3
    refused(append(service, dataset, part), 409, "sealed")


def test_bad_input_changes_nothing(service):
    arrays = KINDS["response series"]
    dataset, later = service.upload(**during(arrays, 0, 4)), during(arrays, 4, 6)
    before = service.call("GET", dataset).json(), service.files()
    broken, two = later["channels"].copy(), during(arrays, 0, 2)
    broken[2, 1, 0, 0, 0, 1] = np.nan
    for bad, word in [
        (during(arrays, 3, 6), "must come after"),
        (later | {"times": later["times"][::-1]}, "ascend"),
        (later | {"channels": broken}, "NaN"),
        (later | {"channels": later["channels"][:2]}, "3 x 2"),
        (later | {"frequencies": 2 * later["frequencies"]}, "frequencies"),
        (without(later, "times"), "snapshot_interval"),
        ({"snapshots": 0}, "number of snapshots"),
        ({"times": [1, 2], "snapshots": 3}, "differs"),
    ]:
        refused(append(service, dataset, bad), 422, word)
    refused(put(service, dataset, (0, 0), two, first_snapshot=3), 422, "the data set has 4")
    refused(put(service, dataset, (0, 0), two), 409, "replaced together")
    elsewhere = npz(channels=arrays["channels"][0, 0, ..., :3], times=arrays["times"][1:4])
    refused(service.http.put(f"{dataset}/links/0/0", content=elsewhere), 422, "first_snapshot")
    assert (service.call("GET", dataset).json(), service.files()) == before


def test_only_a_time_series_takes_snapshots(service):
    dataset = create(service, arrays := KINDS["response"])
    refused(service.http.post(f"{dataset}/snapshots", json={"snapshots": 1}), 409, "no time series")
    refused(put(service, dataset, (0, 0), arrays, first_snapshot=1), 422, "no time series")


def test_only_a_response_has_frequencies_to_evaluate_at(service):
    refused(
        put(service, empty(service, PATHS), (0, 0), PATHS, evaluate=True), 422, "evaluate needs"
    )


@pytest.mark.parametrize(
    ("fields", "word"),
    [
        ({"frequencies": [0, 1], "paths": 3}, "paths differs"),
        ({"frequencies": [0, 1], "subcarrier_spacing": 1}, "not both"),
        ({"frequencies": [1, 1]}, "more than once"),
        ({"subcarrier_spacing": 15e3}, "paths"),
        ({"paths": 1, "snapshots": 2}, "snapshot_interval"),
        ({"paths": 1, "snapshot_interval": 1}, "snapshots"),
        ({"paths": 1, "snapshot_interval": 0, "snapshots": 2}, "greater than 0"),
        ({"paths": 1, "times": [1, 0]}, "ascend"),
    ],
)
def test_a_declaration_that_cannot_be_right_is_refused(service, fields, word):
    refused(service.http.post("/v1/datasets", json=SIZES | fields), 422, word)


def test_spacing_and_interval_count_from_zero(service):
    steps, x = {"subcarrier_spacing": 15e3, "snapshot_interval": 0.5}, noise(3, 2, 2, 8, 3, 2)
    params = steps | {"axes": "user,station,rx,tx,frequency,snapshot"}
    for view in (
        service.call("POST", "/v1/datasets/import", 201, content=npz(h=x), params=params),
        service.call(
            "POST", "/v1/datasets", 201, json=SIZES | steps | {"paths": 3, "snapshots": 2}
        ),
    ):
        assert (view.json()["frequencies"], view.json()["times"]) == ([0, 15e3, 30e3], [0, 0.5])
    page = " ".join(service.call("GET", "/").text.split())
    assert "3 frequencies from 0 to 30000 Hz, 2 snapshots from 0 to 0.5 s." in page


def test_measured_csi_keeps_its_link_error(service):
    arrays = response(snapshot(moving(1, users=200, stations=1, rx=1, tx=8), 0), FREQUENCIES[:16])
    x = arrays["channels"]
    x += 0.03 * abs(x).mean((2, 3, 4), keepdims=True) * noise(*x.shape)
    compression = service.compress(service.upload(**arrays), max_link_error=0.1)
    query = {"frequencies": arrays["frequencies"].tolist()}
    found = np.moveaxis(service.array("POST", f"{compression}/channels", json=query)[0], 0, -1)
    errors = np.linalg.norm((found - x).reshape(200, -1), axis=1)
    assert (errors <= 0.1 * np.linalg.norm(x.reshape(200, -1), axis=1)).all()
    assert service.report(compression)["bytes"] < x.nbytes / 3


def test_units_are_judged_by_the_stored_samples(service):
    def warnings(path, **query):
        return service.call("POST", f"{path}/gains", json=query).json()["warnings"]

    late = during(PATHS, 0, 2) | {"times": [3600, 3601], "dopplers": np.full((3, 2, 3), 160.0)}
    dataset = service.upload(**late)
    assert warnings(dataset, times=[3600, 3601.5]) == []
    (warning,) = warnings(dataset, times=[3601, 0])
    assert "3600 s from the nearest snapshot" in warning
    carriers = KINDS["response"] | {"frequencies": 5e8 + FREQUENCIES[::4]}
    found = warnings(service.upload(**carriers), frequencies=5e8)
    assert not any("subtract the carrier, so that 0" in text for text in found)
