"""Many links in one request, and what a data set's view says about large networks."""

import numpy as np

from tests.support.data import noise, npz
from tests.support.service import refused


def create(service, users, stations, **others):
    shape = {"users": users, "stations": stations, "rx_antennas": 2, "tx_antennas": 3, "paths": 4}
    return service.call("POST", "/v1/datasets", 201, json=shape | others)


def test_rectangles_of_links_fill_a_data_set_and_its_view_says_what_is_left(service):
    def put(x, user, station, **others):
        place = {"first_user": user, "first_station": station}
        return service.http.put(f"{dataset}/links", params=place | others, content=npz(channels=x))

    x, dataset = noise(6, 3, 2, 3, 4), create(service, 6, 3).headers["location"]
    answer = put(x[1:4, 1:], 1, 1).json()
    view = service.call("GET", dataset).json()
    assert answer == {"user": 1, "station": 1, "bytes": view["bytes"], "warnings": []}
    assert view["missing_runs"] == [[0, 0, 6], [1, 0, 1], [1, 4, 2], [2, 0, 1], [2, 4, 2]]
    assert view["missing_links"][:5] == [[0, 0], [0, 1], [0, 2], [1, 0], [2, 0]]

    refused(put(x[1:4], 4, 0), 422, "first_user 4", "0 to 5")
    assert service.call("GET", dataset).json() == view
    for station, user, count in view["missing_runs"]:
        own = x[user : user + count, station : station + 1].transpose(4, 3, 2, 1, 0)
        put(own, user, station, axes="path,tx,rx,station,user").raise_for_status()
    np.testing.assert_array_equal(service.tensors(dataset, 6, 3), x)
    view = service.call("GET", dataset).json()
    assert (view["missing_count"], view["missing_runs"]) == (0, [])
    assert view["serving"] == (np.abs(x) ** 2).sum((2, 3, 4)).argmax(1).tolist()


def test_five_million_links_are_declared_and_one_more_is_refused(service):
    view = create(service, 1_000_000, 5).json()
    assert (view["missing_count"], len(view["missing_links"])) == (5_000_000, 100_000)
    assert view["missing_runs"] == [[station, 0, 1_000_000] for station in range(5)]
    assert "5000000 links are missing" in service.call("GET", "/").text
    service.call("DELETE", f"/v1/datasets/{view['id']}", 204)
    shape = {"users": 5_000_001, "stations": 1, "rx_antennas": 1, "tx_antennas": 1, "paths": 1}
    refused(service.http.post("/v1/datasets", json=shape), 413, "MAX_LINKS", "another data set")


def test_a_repeated_append_names_its_own_first_snapshot(service):
    def append(key, count):
        options = {"json": {"snapshots": count}, "headers": {"Idempotency-Key": f"{dataset} {key}"}}
        view = service.call("POST", f"{dataset}/snapshots", **options).json()
        return view["first_snapshot"], view["snapshots"]

    dataset = create(service, 1, 1, snapshots=2, snapshot_interval=0.1).headers["location"]
    assert [append("a", 3), append("b", 4), append("a", 3)] == [(2, 5), (5, 9), (2, 9)]
    assert service.call("GET", dataset).json()["first_snapshot"] is None
