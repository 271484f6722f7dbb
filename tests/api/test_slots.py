"""Slots, gains and effective SINR over HTTP, against the formulas on the rebuilt channels."""

import io
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

from csistore.channel import sample_arrays
from tests.support import reference
from tests.support.data import CONDITIONS, ROOT, code_blocks, complex_json, load, noise, npz
from tests.support.files import mat
from tests.support.rays import uncalibrated
from tests.support.service import environment, refused
from tests.support.slots import DOWNLINK, random_query, stored_serving

# One station's links are plane waves, and the others' are coded as cores.
ARRAYS = uncalibrated(sample_arrays(users=5, stations=3, tx=8, clusters=3, rays=3), [0, 2])
SHAPE = ARRAYS["channels"].shape
NOISE = 1e-13
REQUESTS = {
    "groupwise": {"conditions": CONDITIONS, "max_sinr_error": 0.05, "scope": "full_load"},
    "shared": {"ranks": {"rx": 3, "tx": 6, "path": 5}, "model": "shared"},
    "individual": {"max_link_error": 0.1, "model": "individual"},
}
NETWORKS, FORMS = ["source", *REQUESTS], ["json", "npz", "mat"]


def as_json(value):
    array = np.asarray(value)
    if array.dtype.kind == "c":
        return complex_json(array)
    return (np.where(np.isinf(array), None, array) if array.dtype.kind == "f" else array).tolist()


def body(form, query):
    if form == "json":
        return json.dumps({name: as_json(value) for name, value in query.items()})
    if form == "npz":
        return npz(**query)
    return mat(**{k: x if isinstance(x, str) else np.asarray(x) * 1.0 for k, x in query.items()})


def ask(service, path, form, query):
    """The query goes in that form, and its answer comes in it."""
    response = service.call("POST", path, content=body(form, query), params={"format": form})
    readers = {"json": json.loads, "npz": load, "mat": lambda x: scipy.io.loadmat(io.BytesIO(x))}
    return {name: np.asarray(x) for name, x in readers[form](response.content).items()}


@pytest.fixture(scope="module")
def networks(service):
    """The path of each, its rebuilt arrays and its serving map."""
    dataset = service.upload(**ARRAYS)
    paths = {name: service.compress(dataset, **request) for name, request in REQUESTS.items()}
    serving = service.call("GET", dataset).json()["serving"]
    return {
        name: (path, ARRAYS | {"channels": service.tensors(path, *SHAPE[:2])}, serving)
        for name, path in (paths | {"source": dataset}).items()
    }


def in_dbm(query):
    with np.errstate(divide="ignore"):
        levels = {f"{k}_dbm": 10 * np.log10(x) + 30 for k, x in query.items() if "_power" in k}
    return {name: x for name, x in query.items() if "_power" not in name} | levels


BOOK = noise(3, 8, 2) / 4
ALONE = {
    "powers": {"stream_power": np.arange(40.0).reshape(2, 2, 5, 2) % 3},
    "a power for each time": {"stream_power": np.reshape([2.0, 0], (2, 1, 1, 1))},
    "a power for each user": {"stream_power": np.arange(5.0).reshape(1, 1, 5, 1), "streams": 2},
    "a power for each stream": {"stream_power": np.reshape([0, 2.0], (1, 1, 1, 2))},
    "noises": {"noise_power": NOISE * np.arange(1, 6)},
    **{precoder: {"precoder": precoder, "streams": 2} for precoder in DOWNLINK[:-1]},
    "regularization": {"precoder": "rzf", "regularization": 50 * NOISE},
    "zero forcing": {"precoder": "rzf_antennas", "regularization": 0},
    "one beam": {"precoder": "codebook", "codebook": BOOK[:1, :, :1]},
    "codebook": {
        "precoder": "codebook",
        "codebook": BOOK,
        "codebook_index": np.reshape([2, 1], (1, 2, 1)),
    },
    "stale": {"csi_times": [-0.01, 0]},
    "subband": {"csi_frequencies": 2e6},
    "uplink": {"direction": "uplink", "noise_power": NOISE * np.arange(1, 4)},
    "no interference": {"interference": "none"},
}


@pytest.mark.parametrize("field", ALONE)
def test_each_field_alone_follows_the_formulas(service, networks, field):
    query = {"noise_power": NOISE, "times": [0, 0.01], "frequencies": [0, 4e6]} | ALONE[field]
    implied = {"streams": query["codebook"].shape[2]} if "codebook" in query else {}
    for name, form in zip(NETWORKS, ["json", "mat", "npz", "json"], strict=True):
        path, arrays, serving = networks[name]
        found = ask(service, f"{path}/sinr", form, query)["sinr"]
        expected = reference.query_sinr(arrays, serving, **query, **implied)
        assert found.shape == expected.shape
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", NETWORKS)
def test_fields_in_random_combinations_follow_the_formulas(service, networks, name, form):
    path, arrays, serving = networks[name]
    rng = np.random.default_rng([NETWORKS.index(name), FORMS.index(form)])
    for turn in range(4 if form == "mat" else 16):  # a MATLAB body costs a process
        query = random_query(rng, SHAPE, NOISE, most_streams=2)
        beta = rng.uniform(1, 30, len(query["users"]) if turn % 3 else ())
        sent = (in_dbm(query) if turn % 2 else query) | {"eesm_beta": beta}
        answer = ask(service, f"{path}/sinr", form, sent)
        expected = reference.query_sinr(arrays, **stored_serving(query, serving))
        on = np.broadcast_to(query["stream_power"] > 0, expected.shape)
        effective = reference.effective_sinr(expected, on, beta)
        assert answer["sinr"].shape == expected.shape
        np.testing.assert_allclose(answer["sinr"], expected, rtol=1e-3, atol=1e-7)
        np.testing.assert_allclose(answer["effective_sinr"], effective, rtol=1e-3, atol=1e-7)
        np.testing.assert_array_equal(answer["users"].ravel(), query["users"])


@pytest.mark.parametrize(("name", "form"), list(zip(NETWORKS, [*FORMS, "json"], strict=True)))
def test_gains_are_the_mean_power_of_the_rebuilt_channels(service, networks, name, form):
    path, arrays, _ = networks[name]
    instants = {"times": [0, 0.01], "frequencies": [0, 3e6, 7e6]}
    c = reference.coefficients(ARRAYS["delays"], ARRAYS["dopplers"], **instants)
    expected = (np.abs(reference.channels(arrays["channels"], c)) ** 2).mean((-2, -1))
    answer = ask(service, f"{path}/gains", form, instants | {"users": [4, 0], "stations": [2]})
    np.testing.assert_allclose(answer["gains"], expected[:, :, [4, 0]][..., [2]], rtol=1e-3)
    assert answer["stations"].ravel().tolist() == [2]
    whole = service.array("POST", f"{path}/gains")
    np.testing.assert_allclose(whole, expected[:1, :1], rtol=1e-3)


CODEBOOK = {"precoder": "codebook", "codebook": BOOK}
GRID = "(time, frequency, user, stream) = (1, 1, 5, 1)"
BAD = {
    "negative power": ({"stream_power": -np.ones((1, 1, 5, 1))}, "stream_power", "-1"),
    "nan power": ({"stream_power": np.full((1, 1, 5, 1), np.nan)}, "stream_power", "nan"),
    "infinite power": ({"stream_power": np.full((1, 1, 5, 1), np.inf)}, "stream_power", "finite"),
    "complex power": ({"stream_power": np.full((1, 1, 5, 1), 1j)}, "stream_power", "real"),
    "nan level": ({"stream_power_dbm": np.full((1, 1, 5, 1), np.nan)}, "stream_power_dbm"),
    "powers of three axes": ({"stream_power": np.ones((1, 1, 5))}, "stream_power", GRID),
    "powers of four users": ({"stream_power": np.ones((1, 1, 4, 1))}, "stream_power", GRID),
    "levels of four users": ({"stream_power_dbm": np.ones((1, 1, 4, 1))}, "stream_power", GRID),
    "no powers": ({"stream_power": np.ones((1, 1, 5, 0))}, "stream_power", GRID),
    "powers of other streams": (
        {"stream_power": np.ones((1, 1, 5, 2)), "streams": 3},
        "stream_power",
        "(1, 1, 5, 3)",
    ),
    "streams above antennas": ({"stream_power": np.ones((1, 1, 1, 5))}, "streams", "at most 4"),
    "a noise of zero": ({"noise_power": [1, 1, 0, 1, 1]}, "noise_power", "positive"),
    "too few noises": ({"noise_power": [1, 1, 1]}, "noise_power", "5 users"),
    "users' noises in the uplink": (
        {"noise_power": [1] * 5, "direction": "uplink"},
        "noise_power",
        "3 stations",
    ),
    "unknown precoder": ({"precoder": "mmse"}, "precoder", "rzf_antennas"),
    "rzf in the uplink": ({"precoder": "rzf", "direction": "uplink"}, "precoder", "uplink"),
    "unknown direction": ({"direction": "sidelink"}, "direction", "uplink"),
    "negative alpha": ({"precoder": "rzf", "regularization": -1}, "regularization"),
    "alpha without rzf": ({"regularization": 1}, "regularization", "rzf"),
    "no codebook": ({"precoder": "codebook"}, "codebook", "(entry, transmit antenna, stream)"),
    "a codebook for svd": ({"codebook": BOOK}, "codebook", "precoder"),
    "codebook of other antennas": (CODEBOOK | {"codebook": BOOK[:, :7]}, "codebook", "(8, 2)"),
    "a station's codebook in the uplink": (CODEBOOK | {"direction": "uplink"}, "(4, 2)"),
    "nan codebook": (CODEBOOK | {"codebook": BOOK * np.nan}, "codebook", "NaN"),
    "no index": (CODEBOOK, "codebook_index", "(1, 1, 5)"),
    "index out of range": (CODEBOOK | {"codebook_index": 3}, "codebook_index", "0 to 2"),
    "negative index": (CODEBOOK | {"codebook_index": -1}, "codebook_index", "0 to 2"),
    "fractional index": (CODEBOOK | {"codebook_index": 0.5}, "codebook_index"),
    "index of one axis": (CODEBOOK | {"codebook_index": [0] * 5}, "codebook_index", "(1, 1, 5)"),
    "too many csi times": ({"csi_times": [0, 1]}, "csi_times", "(1,)"),
    "too many csi frequencies": ({"csi_frequencies": [0, 1]}, "csi_frequencies", "(1,)"),
    "beta of zero": ({"eesm_beta": 0}, "eesm_beta", "positive"),
    "too few betas": ({"eesm_beta": [1, 2]}, "eesm_beta", "5 users"),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_slot_is_refused_with_its_field_and_what_is_wanted(service, networks, case):
    change, *words = BAD[case]
    for name, form in ("source", "json"), ("groupwise", "npz"):
        content = body(form, {"noise_power": NOISE} | change)
        refused(service.http.post(f"{networks[name][0]}/sinr", content=content), 422, *words)


@pytest.mark.parametrize("form", FORMS)
def test_a_slot_in_which_nothing_is_sent_is_all_zero(service, networks, form):
    off = {"stream_power_dbm": np.full((1, 1, 1, 1), -np.inf)}
    for query in off, {"stream_power": 0, "precoder": "rzf"}:
        path, query = networks["groupwise"][0], query | {"noise_power": NOISE, "eesm_beta": 2}
        answer = ask(service, f"{path}/sinr", form, query)
        np.testing.assert_array_equal(answer["sinr"], np.zeros((1, 1, 5, 1)))
        np.testing.assert_array_equal(answer["effective_sinr"], np.zeros((1, 5)))
        assert answer["warnings"].size == 0


@pytest.mark.parametrize(
    "change",
    [
        {"precoder": "rzf", "regularization": 0},
        {"precoder": "rzf_antennas", "regularization": 0},
        {"precoder": "conjugate"},
        {"direction": "uplink"},
    ],
    ids=str,
)
def test_twins_an_empty_cell_and_streams_beyond_a_stations_rank_are_ordinary(service, change):
    x = noise(4, 2, 2, 4, 1)
    x[1] = x[0]
    arrays, serving = {"channels": x, "delays": np.zeros((4, 2, 1))}, [0] * 4
    dataset = service.upload(**arrays, serving=serving)
    query = {"noise_power": 0.01, "streams": 2} | change
    for path in dataset, service.compress(dataset, ranks={"rx": 2, "tx": 4, "path": 1}):
        expected = reference.query_sinr(arrays, serving, **query)
        np.testing.assert_allclose(service.sinr(path, **query), expected, rtol=1e-3)


def test_the_manuals_slot_prints_what_it_says(service):
    (code,) = code_blocks("docs/slots.md", "python")
    env = environment(url=service.url)
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=env, text=True)
    assert output == code.rpartition("# ")[2]
