from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support import reference
from tests.support.data import (
    CLUSTERS,
    CONDITIONS,
    EXPECTED,
    complex_json,
    from_json,
    load,
    noise,
    npy,
    npz,
)
from tests.support.service import Service, refused

FULL = {"rx": 4, "tx": 32, "path": 24}
LOW = {"rx": 3, "tx": 12, "path": 8}


def test_a_sionna_drop_survives_a_restart_and_gives_sionnas_sinr(tmp_path):
    expected = load(EXPECTED)
    query = {name: expected[name].tolist() for name in ("frequencies", "streams", "noise_power")}
    with Service(tmp_path) as service:
        created = service.call("POST", "/v1/datasets/import", 201, content=CLUSTERS.read_bytes())
        dataset = created.headers["location"]
        compression = service.compress(dataset, ranks=FULL, weighting="uniform")
        service.restart()
        for path in dataset, compression:
            answer = service.call("POST", f"{path}/sinr", json=query).json()
            np.testing.assert_allclose(answer["sinr"], expected["sinr"], rtol=1e-3)
            np.testing.assert_allclose(
                answer["sinr_db"], 10 * np.log10(expected["sinr"]), atol=5e-3
            )
            assert (answer["users"], answer["warnings"]) == (list(range(6)), [])
    assert service.process.returncode == 0
    assert "Warning" not in service.log.read_text()


@pytest.mark.parametrize("model", ["groupwise", "shared", "individual"])
def test_links_channels_sinr_and_the_report_agree(service, clusters, model):
    compression = service.compress(service.upload(**clusters), ranks=LOW, model=model)
    rebuilt, frequencies = service.tensors(compression, 6, 3), [0, 5e6]
    h = reference.channels(rebuilt, reference.coefficients(clusters["delays"], 0, 0, frequencies))
    query = {"frequencies": frequencies, "users": [4, 1], "stations": [2]}
    found = service.array("POST", f"{compression}/channels", json=query)
    np.testing.assert_allclose(
        found, h[:, :, [4, 1]][:, :, :, [2]], atol=1e-5 * np.abs(found).max()
    )
    question = CONDITIONS | {"users": [5, 0, 2, 3], "serving": [0, 0, 0, 1, 2, 1]}
    found = service.sinr(compression, frequencies=frequencies, **question)
    np.testing.assert_allclose(found, reference.sinr(h, **question), rtol=1e-3)
    errors = reference.link_errors(clusters["channels"], rebuilt)
    assert service.report(compression)["max_link_error"] == pytest.approx(errors.max(), rel=1e-3)
    header = service.call("GET", f"{compression}/links/2/1").headers["x-relative-error"]
    assert float(header) == pytest.approx(errors[2, 1], rel=1e-3)


def test_scaling_channels_and_noise_changes_no_sinr(service, clusters):
    answers = []
    for scale in 1, 1e-12, 1e6:
        dataset = service.upload(
            **clusters | {"channels": clusters["channels"] * np.float32(scale)}
        )
        conditions = CONDITIONS | {"noise_power": CONDITIONS["noise_power"] * scale**2}
        compression = service.compress(dataset, ranks=LOW, conditions=conditions)
        answers.append([service.sinr(path, **conditions) for path in (dataset, compression)])
    np.testing.assert_allclose(answers[1:], answers[:1] * 2, rtol=1e-3)


def test_links_go_up_in_parallel_in_any_format_and_may_be_repeated(service):
    x = noise(3, 2, 2, 4, 5)
    x[1, 1] *= 9
    x[2, 0, :, :, 3:] = 0
    shape = {"users": 3, "stations": 2, "rx_antennas": 2, "tx_antennas": 4, "paths": 5}
    dataset = service.call("POST", "/v1/datasets", 201, json=shape).headers["location"]
    service.call("PUT", f"{dataset}/links/0/0", content=npy(noise(2, 4, 5, seed=9)))
    assert service.call("GET", dataset).json()["missing_links"] == [
        [0, 1],
        [1, 0],
        [1, 1],
        [2, 0],
        [2, 1],
    ]
    bodies = {pair: {"content": npy(x[pair])} for pair in np.ndindex(3, 2)} | {
        (0, 1): {"content": npz(channel=x[0, 1])},
        (1, 0): {"json": {"channel": complex_json(x[1, 0])}},
        (2, 0): {"content": npy(x[2, 0, :, :, :3])},
    }
    with ThreadPoolExecutor(6) as threads:
        list(
            threads.map(
                lambda p: service.call("PUT", f"{dataset}/links/{p[0]}/{p[1]}", **bodies[p]), bodies
            )
        )
    np.testing.assert_array_equal(service.tensors(dataset, 3, 2), x)
    view = service.call("GET", dataset).json()
    assert view["serving"] == (np.abs(x) ** 2).sum((2, 3, 4)).argmax(1).tolist()
    files = list((service.folder / "sources" / view["id"]).iterdir())
    assert (len(files), sum(file.stat().st_size for file in files)) == (6, view["bytes"])


def test_times_and_own_coefficients_follow_the_channel_model(service):
    x, rng = noise(2, 2, 2, 3, 4), np.random.default_rng(0)
    delays, dopplers = rng.uniform(0, 1e-6, (2, 2, 4)), rng.uniform(-90, 90, (2, 2, 4))
    dataset = service.upload(channels=x, delays=delays, dopplers=dopplers)
    times, frequencies = [0, 0.004, 7.5], [1e6, -2e7]
    expected = reference.channels(x, reference.coefficients(delays, dopplers, times, frequencies))
    gains = reference.coefficients(delays, dopplers, times, 0)[:, 0]
    for path in dataset, service.compress(dataset, ranks={"rx": 2, "tx": 3, "path": 4}):
        for body in (
            {"json": {"times": times, "frequencies": frequencies}},
            {"json": {"coefficients": complex_json(gains), "frequencies": frequencies}},
            {"content": npz(coefficients=gains, frequencies=frequencies)},
        ):
            answer = service.call("POST", f"{path}/channels", **body).json()
            np.testing.assert_allclose(from_json(answer["channels"]), expected, atol=1e-5)


def test_formats_and_units_give_the_same_answer(service, clusters):
    path = service.upload(**clusters) + "/sinr"
    watts = {"noise_power": 1e-13, "stream_power": 0.1}
    expected = service.call("POST", path, json=watts).json()["sinr"]
    dbm = service.call("POST", path, json={"noise_power_dbm": -100, "stream_power_dbm": 20}).json()
    np.testing.assert_allclose(dbm["sinr"], expected, rtol=1e-9)
    accept = {"Accept": "application/json;q=0.5, application/x-npz"}
    binary = load(service.call("POST", path, content=npz(**watts), headers=accept).content)
    assert list(binary) == ["sinr", "sinr_db", "users", "warnings"]
    np.testing.assert_array_equal(binary["sinr"], expected)


def silent_user():
    x = noise(3, 3, 2, 4, 3)
    x[1] = x[:, 2] = 0  # user 1 hears nothing, and cell 2 is empty
    return x


@pytest.mark.parametrize(
    "x",
    [
        silent_user(),
        np.zeros((2, 2, 2, 2, 2)),
        noise(2, 2, 1, 1, 3),
        noise(2, 1, 2, 4, 1),
        np.ones((2, 2, 3, 3, 3)),
    ],
    ids=["silent user", "all zero", "one antenna", "one path", "rank one"],
)
def test_degenerate_networks_are_ordinary(service, x):
    conditions = {"noise_power": 0.1, "streams": min(2, *x.shape[2:4])}
    dataset = service.upload(channels=x)
    serving = service.call("GET", dataset).json()["serving"]
    expected = reference.sinr(x.sum(-1).astype(complex), serving, **conditions)
    ranks = dict(zip(("rx", "tx", "path"), x.shape[2:], strict=True))
    for path in dataset, service.compress(dataset, ranks=ranks, conditions=conditions):
        answer = service.call("POST", f"{path}/sinr", json=conditions).json()
        np.testing.assert_allclose(answer["sinr"][0][0], expected, rtol=1e-3)
        np.testing.assert_array_equal(np.equal(answer["sinr_db"][0][0], None), expected == 0)


def test_the_life_of_a_data_set(tmp_path):
    shape = {"users": 2, "stations": 1, "rx_antennas": 2, "tx_antennas": 4, "paths": 3}
    request, link = {"ranks": {"rx": 2, "tx": 2, "path": 2}}, npy(noise(2, 4, 3))
    with Service(tmp_path) as service:
        http = service.http
        dataset = service.call("POST", "/v1/datasets", 201, json=shape).headers["location"]
        service.call("PUT", f"{dataset}/links/0/0", content=link)
        refused(http.post(f"{dataset}/compressions", json=request), 409, "missing", "user 1")
        refused(http.post(f"{dataset}/sinr", json={"noise_power": 1}), 409, "missing")
        refused(http.get(f"{dataset}/links/1/0"), 409, "missing")
        refused(http.delete(f"{dataset}/source"), 409, "only copy")
        compression = service.compress(dataset, missing_links="zero", **request)
        refused(http.put(f"{dataset}/links/1/0", content=link), 409, "sealed")
        before = service.sinr(compression, noise_power=1)
        assert before[0, 0, 0, 0] > before[0, 0, 1, 0] == 0

        service.call("DELETE", f"{dataset}/source", 204)
        assert (
            sum(x.stat().st_size for x in service.files()) == service.report(compression)["bytes"]
        )
        refused(http.post(f"{dataset}/sinr", json={"noise_power": 1}), 409, "deleted")
        refused(http.post(f"{dataset}/compressions", json=request), 409, "deleted")
        np.testing.assert_array_equal(service.sinr(compression, noise_power=1), before)

        service.upload(channels=noise(1, 1, 1, 1, 1))
        page = http.get("/v1/datasets", params={"limit": 1, "offset": 1}).json()
        assert (page["total"], [x["state"] for x in page["items"]]) == (2, ["source_deleted"])
        assert http.get("/v1/compressions", params={"status": "done"}).json()["total"] == 1
        service.call("DELETE", dataset, 204)
        refused(http.post(f"{compression}/sinr", json={"noise_power": 1}), 404, "no compression")
        assert len(service.files()) == 1
