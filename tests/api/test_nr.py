"""CSI reports and grants over HTTP, against the float64 search and the float64 SINR."""

import io
import json
from functools import partial

import numpy as np
import pytest
import schemathesis
import scipy.io
from hypothesis import HealthCheck, Phase, given, settings

from csistore.channel import sample_arrays
from tests.support import reference, type1
from tests.support.data import complex_json, load, noise, npz
from tests.support.files import mat
from tests.support.series import FREQUENCIES, moving, response, stored_channels
from tests.support.service import Service, refused

FORMATS = "json", "npz", "mat"
HERTZ, SERVING, NOISE = FREQUENCIES[::8], [0, 1, 0, 1], 1e-12
PATHS = sample_arrays(users=4, stations=2, rx=4, tx=8, clusters=3, rays=2)
SERIES = moving(3, tx=8)

# For each kind of data set: its arrays, two times, and its channels at times and frequencies.
KINDS = {
    "paths": (PATHS, [0, 3e-3], reference.path_channels),
    "response": (response(PATHS, HERTZ), [0, 0], stored_channels),
    "series": (SERIES, SERIES["times"][[2, 0]].tolist(), stored_channels),
}

CSI = {"panel": [2, 2], "noise_power": NOISE, "frequencies": HERTZ}
GRANTS = CSI | {
    "user": [2, 1, 2, 0],  # user 2 has two, and user 0 overlaps it in the same cell
    "first_block": [3, 0, 0, 1],
    "blocks": [2, 5, 2, 3],
    "rank": [1, 2, 4, 3],
    "pmi": [[7, 1, 0, 3], [2, 5, 3, 1], [0, 7, 2, 0], [4, 4, 1, 1]],
}
WEIGHTS = {"panel": None, "pmi": None, "weights": noise(4, 8, 4)}


def body(fields, form):
    fields = {name: x for name, x in fields.items() if x is not None}
    if form == "json":
        spelt = partial(json.dumps, default=np.ndarray.tolist)
        is_complex = {name for name, x in fields.items() if np.iscomplexobj(x)}
        return spelt({k: complex_json(x) if k in is_complex else x for k, x in fields.items()})
    arrays = {name: x if isinstance(x, str) else np.asarray(x) for name, x in fields.items()}
    return npz(**arrays) if form == "npz" else mat(**arrays)


def ask(service, route, fields, form="npz"):
    """The answer's arrays, with the query and the answer both in that format."""
    answer = service.call("POST", route, content=body(fields, form), params={"format": form})
    if form == "json":
        return {name: np.array(x) for name, x in answer.json().items()}
    if form == "npz":
        return load(answer.content)
    found = scipy.io.loadmat(io.BytesIO(answer.content))
    vectors = "users", "effective_sinr" if route.endswith("grants") else "users"
    return {k: x.ravel() if k in vectors else x for k, x in found.items() if k[0] != "_"}


@pytest.fixture(scope="module")
def source(service):
    return service.upload(**PATHS, serving=SERVING)


@pytest.fixture(scope="module", params=KINDS)
def kind(request, service):
    """The routes of a source and of its compression, two times, and the true channels at them."""
    arrays, times, at = KINDS[request.param]
    dataset = service.upload(**arrays, serving=SERVING)
    routes = {"source": dataset, "compression": service.compress(dataset, max_link_error=0.03)}
    return routes, times, at(arrays, times, HERTZ)


@pytest.fixture(params=["source", "compression"])
def stored(request, service, kind):
    """A route, two times, and the channels that it holds: (time, frequency, user, station, ...)."""
    routes, times, h = kind
    route = routes[request.param]
    if request.param == "compression":
        held = ask(service, f"{route}/channels", {"times": times, "frequencies": HERTZ})["channels"]
        assert np.linalg.norm(held - h) < 0.1 * np.linalg.norm(h)
        h = held.astype(complex)
    return route, times, h


def check_reports(found, h, serving, panel, ranks, subband_size, noises, **conditions):
    """`h` is at the ports, for the whole network."""
    assert found["rank"].shape == (len(h), len(noises))
    for t, u in np.ndindex(found["rank"].shape):
        user = int(found["users"][u])
        rank, pmi, rate = type1.report(
            h[t, :, user], serving[user], panel, ranks, subband_size,
            noise_power=noises[u], **conditions,
        )  # fmt: skip
        assert found["rank"][t, u] == rank
        np.testing.assert_array_equal(found["pmi"][t, :, u], pmi)
        np.testing.assert_allclose(found["rate"][t, :, u], rate, rtol=1e-3)
        effective = 2 ** (rate / rank) - 1
        np.testing.assert_allclose(found["effective_sinr"][t, :, u], effective, rtol=1e-3)


def as_slot(grants):
    """The fields of the SINR route for the same slot, over all four users."""
    ranks, count = grants["rank"], len(grants["user"])
    book = grants.get("weights")
    if book is None:
        book = np.zeros((count, 2 * np.prod(grants["panel"]), max(ranks)), complex)
        for entry, rank, pmi in zip(book, ranks, grants["pmi"], strict=True):
            indices, precoders = type1.codebook(*grants["panel"], rank)
            (entry[:, :rank],) = precoders[(indices == pmi).all(-1)]
        book = grants["port_map"] @ book if "port_map" in grants else book
    power, index = np.zeros((1, len(HERTZ), 4, max(ranks))), np.zeros((1, len(HERTZ), 4), int)
    for g, watts in enumerate(np.broadcast_to(grants.get("power", 1), count)):
        blocks = slice(grants["first_block"][g], grants["first_block"][g] + grants["blocks"][g])
        power[0, blocks, grants["user"][g], : ranks[g]] = watts
        index[0, blocks, grants["user"][g]] = g
    slot = {"precoder": "codebook", "codebook": book, "codebook_index": index}
    common = {name: grants[name] for name in ("noise_power", "direction") if name in grants}
    return slot | common | {"stream_power": power, "frequencies": HERTZ}


def by_grant(grants, sinr):
    """(grant, block, stream) from (1, frequency, user, stream)."""
    found = np.zeros((len(grants["user"]), max(grants["blocks"]), sinr.shape[3]))
    runs = zip(grants["user"], grants["first_block"], grants["blocks"], strict=True)
    for g, (user, first, blocks) in enumerate(runs):
        found[g, :blocks] = sinr[0, first : first + blocks, user]
    return found


def expected_grants(grants, h):
    """For the channels of one time, (frequency, user, station, rx, tx)."""
    serving = grants.get("serving", SERVING)
    sinr = reference.query_sinr(None, serving, at=lambda *_: h[None], **as_slot(grants))
    return by_grant(grants, sinr)


@pytest.mark.parametrize("form", FORMATS)
def test_reports_are_those_of_trying_every_precoder(service, stored, form):
    route, times, h = stored
    thresholds = [-3, 4, 9, 15, 22]
    query = CSI | {"times": times, "subband_size": 2, "cqi_thresholds_db": thresholds}
    found = ask(service, f"{route}/csi", query, form)
    assert found["users"].tolist() == [0, 1, 2, 3]
    check_reports(found, h, SERVING, (2, 2), [1, 2, 3, 4], 2, [NOISE] * 4, station_power=[1, 1])
    reached = 10 * np.log10(found["effective_sinr"])[..., None] >= thresholds
    np.testing.assert_array_equal(found["cqi"], reached.sum(-1))
    assert len(np.unique(found["cqi"])) > 1


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("interference", ["all", "none"])
def test_reports_follow_every_field(service, source, form, interference):
    port_map, serving, noises = noise(8, 4) / 4, [1, 1, 0, 0], [1e-12, 1e-14]
    query = {"panel": [2, 1], "port_map": port_map, "frequencies": HERTZ, "subband_size": 3}
    query |= {"users": [3, 0], "serving": serving, "ranks": [3, 1], "interference": interference}
    query |= {"station_power_dbm": [40, 20], "noise_power_dbm": 30 + 10 * np.log10(noises)}
    found = ask(service, f"{source}/csi", query, form)
    assert (found["users"].tolist(), "cqi" in found) == ([3, 0], False)
    h = reference.path_channels(PATHS, [0], HERTZ) @ port_map
    conditions = {"station_power": [10, 0.1], "interference": interference}
    check_reports(found, h, serving, (2, 1), [1, 3], 3, noises, **conditions)


@pytest.mark.parametrize("form", FORMATS)
def test_grants_equal_the_reference_and_the_sinr_route(service, stored, form):
    route, times, h = stored
    betas = [1, 2, 30, 4]
    grants = GRANTS | {"time": times[1], "power": [1, 2, 0.5, 4], "eesm_beta": betas}
    found = ask(service, f"{route}/grants", grants, form)
    expected = expected_grants(grants, h[1])
    np.testing.assert_allclose(found["sinr"], expected, rtol=1e-3)
    same_slot = ask(service, f"{route}/sinr", as_slot(grants) | {"times": times[1]})["sinr"]
    np.testing.assert_allclose(found["sinr"], by_grant(grants, same_slot), rtol=1e-4)
    expected = expected.swapaxes(0, 1)[None]  # (time, block, grant, stream)
    effective = reference.effective_sinr(expected, expected > 0, betas)[0]
    np.testing.assert_allclose(found["effective_sinr"], effective, rtol=1e-3)


ONE_GRANT = {"user": [3], "first_block": [4], "blocks": [1], "rank": [1], "pmi": [[1, 2, 0, 3]]}
OTHER_SLOTS = {
    "weights": WEIGHTS | {"noise_power": NOISE * np.arange(1, 5), "serving": [1, 1, 0, 0]},
    "uplink": WEIGHTS
    | {"weights": noise(4, 4, 4), "direction": "uplink", "noise_power": [NOISE, 3 * NOISE]},
    "port_map": {"panel": [2, 1], "port_map": noise(8, 4), "pmi": [[5, 0, 0, 1]] * 4},
    "one grant": ONE_GRANT,
    "one weight vector": ONE_GRANT | WEIGHTS | {"weights": noise(1, 8, 1)},
}


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("slot", OTHER_SLOTS)
def test_grants_follow_every_field(service, source, form, slot):
    grants = GRANTS | OTHER_SLOTS[slot]
    expected = expected_grants(grants, reference.path_channels(PATHS, [0], HERTZ)[0])
    found = ask(service, f"{source}/grants", grants, form)
    np.testing.assert_allclose(found["sinr"], expected, rtol=1e-3)
    assert "effective_sinr" not in found


def test_a_lone_grant_of_the_reported_precoder_has_the_reported_rate(service, stored):
    route, times, _ = stored
    query = CSI | {"times": times[0], "users": 1, "subband_size": 5, "interference": "none"}
    report = ask(service, f"{route}/csi", query)
    grant = {"user": 1, "first_block": 0, "blocks": 5, "time": times[0]}
    grant |= {"rank": report["rank"][0], "pmi": report["pmi"][0, 0]}
    sinr = ask(service, f"{route}/grants", CSI | grant)["sinr"]
    assert np.log2(1 + sinr).sum() / 5 == pytest.approx(report["rate"].item(), rel=1e-4)


@pytest.mark.parametrize("form", FORMATS)
def test_no_grants_and_no_users_are_ordinary(service, stored, form):
    route = stored[0]
    nothing = {"user": [], "first_block": [], "blocks": [], "noise_power": 1, "eesm_beta": 2}
    for precoders in {}, {"panel": [2, 2], "pmi": [], "rank": [], "power": []}, {"weights": []}:
        found = ask(service, f"{route}/grants", nothing | precoders, form)
        assert len(found["sinr"]) == len(found["effective_sinr"]) == 0
    found = ask(service, f"{route}/csi", CSI | {"users": [], "cqi_thresholds_db": 0}, form)
    assert found["rank"].shape == (1, 0)
    assert found["rate"].shape == found["cqi"].shape == found["pmi"].shape[:3] == (1, 5, 0)


def test_a_user_with_no_signal_reports_rank_one_and_nothing_else(service):
    x = noise(2, 1, 2, 4, 1) * np.reshape([0, 1], (2, 1, 1, 1, 1))
    query = {"panel": [2, 1], "noise_power": 1e-3, "cqi_thresholds_db": [-1e50, 0]}
    found = ask(service, f"{service.upload(channels=x)}/csi", query, "json")
    assert (found["rank"].tolist(), found["cqi"].tolist()) == ([[1, 2]], [[[0, 2]]])
    assert (found["pmi"][0, 0, 0].tolist(), found["rate"][0, 0, 0]) == ([0, 0, 0, 0], 0)


def with_pmi(pmi):
    """The PMI of the last grant, which has rank 3."""
    return {"pmi": [*GRANTS["pmi"][:3], pmi]}


# What is changed in a sound query, and the words that the refusal must have.
WRONG_IN_BOTH = [
    ({"panel": [3, 1]}, "panel", "[16, 1]"),
    ({"panel": [1, 4]}, "panel"),
    ({"panel": 4}, "panel"),
    ({"panel": [2, 2, 2]}, "panel"),
    ({"panel": [2.5, 2]}, "panel"),
    ({"panel": [True, True]}, "panel"),
    ({"panel": [1e30, 1]}, "panel"),
    ({"panel": None}, "panel"),
    ({"panel": [4, 2]}, "panel", "16 ports", "8 antennas", "port_map"),
    ({"port_map": np.ones((8, 4))}, "port_map", "(8, 8)"),
    ({"port_map": np.ones((4, 8))}, "port_map", "(8, 8)"),
    ({"port_map": np.ones(8)}, "port_map"),
    ({"port_map": np.full((8, 8), np.nan)}, "port_map"),
    ({"port_map": np.full((8, 8), 1e300)}, "port_map"),
    ({"port_map": np.eye(8, dtype=bool)}, "port_map"),
    ({"port_map": "identity"}, "port_map"),
    ({"noise_power": None}, "noise_power"),
    ({"noise_power": 0}, "noise_power"),
    ({"noise_power": np.nan}, "noise_power"),
    ({"noise_power": True}, "noise_power"),
    ({"noise_power": [1, 1, 1]}, "noise_power", "4 users"),
    ({"noise_power": None, "noise_power_dbm": [1, 1, 1]}, "noise_power_dbm"),
    ({"frequencies": [0, 1, 2, 3, np.nan]}, "frequencies"),
    ({"frequencies": []}, "frequencies"),
    ({"serving": [0, 1]}, "serving"),
    ({"serving": [0, 1, 2, 0]}, "serving"),
    ({"streams": 2}, "streams", "unknown"),
]
WRONG_REPORTS = [
    ({"users": [4]}, "users"),
    ({"users": [1, 1]}, "users"),
    ({"users": [True, False]}, "users"),
    ({"times": np.inf}, "times"),
    ({"subband_size": 0}, "subband_size"),
    ({"subband_size": 1.5}, "subband_size"),
    ({"subband_size": 1e30}, "subband_size"),
    ({"subband_size": True}, "subband_size"),
    ({"ranks": [1, 5]}, "ranks"),
    ({"ranks": [0]}, "ranks"),
    ({"ranks": []}, "ranks"),
    ({"panel": [1, 1], "port_map": np.ones((8, 2)), "ranks": 3}, "ranks", "2 ports"),
    ({"station_power": -1}, "station_power"),
    ({"station_power": 1e300}, "station_power"),
    ({"station_power": [1, np.nan]}, "station_power"),
    ({"station_power": [1, 1, 1]}, "station_power", "2 stations"),
    ({"station_power_dbm": [1, 1, 1]}, "station_power_dbm"),
    ({"station_power": 1, "station_power_dbm": 30}, "station_power", "not both"),
    ({"interference": "first_user"}, "interference"),
    ({"cqi_thresholds_db": [3, 1]}, "cqi_thresholds_db"),
    ({"cqi_thresholds_db": [0, np.nan]}, "cqi_thresholds_db"),
]
WRONG_GRANTS = [
    (with_pmi([8, 0, 0, 0]), "pmi", "i11 = 8", "grant 3"),
    (with_pmi([0, 8, 0, 0]), "pmi", "i12 = 8"),
    (with_pmi([0, 0, 3, 0]), "pmi", "i13 = 3", "rank 3"),  # which rank 2 has
    (with_pmi([0, 0, 0, 2]), "pmi", "i2 = 2", "rank 3"),  # which rank 1 has
    (with_pmi([-1, 0, 0, 0]), "pmi"),
    (with_pmi([0.5, 0, 0, 0]), "pmi"),
    (with_pmi([np.nan, 0, 0, 0]), "pmi"),
    (with_pmi([1e300, 0, 0, 0]), "pmi"),
    ({"pmi": np.zeros((4, 4), bool)}, "pmi"),
    ({"pmi": np.zeros((4, 4), complex)}, "pmi"),
    ({"pmi": np.zeros((3, 4))}, "pmi", "(4, 4)"),
    ({"pmi": np.zeros((4, 3))}, "pmi"),
    ({"pmi": 0}, "pmi"),
    ({"pmi": "best"}, "pmi"),
    ({"pmi": None}, "pmi"),
    ({"blocks": [3, 5, 2, 3]}, "blocks", "grant 0", "block 5"),
    ({"first_block": [2**31 - 1, 0, 0, 1]}, "first_block", "grant 0"),
    ({"first_block": [1, 0, 0, 1]}, "first_block", "user 2", "grants 0 and 2", "overlap"),
    ({"first_block": [-1, 0, 0, 1]}, "first_block"),
    ({"first_block": [3, 0, 0]}, "first_block", "3 entries"),
    ({"first_block": None}, "first_block"),
    ({"blocks": [1]}, "blocks", "1 entry"),
    ({"blocks": [2, 5, 2, 0]}, "blocks"),
    ({"blocks": [2, 5, 2, 1.5]}, "blocks"),
    ({"blocks": [2, 5, 2, 1e30]}, "blocks"),
    ({"blocks": [True] * 4}, "blocks"),
    ({"user": [2, 1, 2]}, "user"),
    ({"user": [2, 1, 2, 4]}, "user", "0 to 3"),
    ({"user": [2, 1, 2, np.nan]}, "user"),
    ({"user": [[2, 1], [2, 0]]}, "user"),
    ({"rank": 5}, "rank"),
    ({"rank": 2**31 - 1}, "rank"),
    ({"rank": 0}, "rank"),
    ({"rank": []}, "rank"),
    ({"rank": [1, 2]}, "rank", "4 grants"),
    ({"panel": [1, 1], "port_map": np.ones((8, 2))}, "rank", "up to 2"),
    ({"power": -1}, "power"),
    ({"power": np.inf}, "power"),
    ({"power": True}, "power"),
    ({"power": [1, 2]}, "power", "4 grants"),
    ({"power_dbm": [1, 2]}, "power_dbm"),
    ({"power": 1, "power_dbm": 30}, "power", "not both"),
    ({"time": [0, 1]}, "time"),
    ({"time": np.nan}, "time"),
    ({"eesm_beta": 0}, "eesm_beta"),
    ({"eesm_beta": [1, 2]}, "eesm_beta", "4 grants"),
    ({"direction": "uplink"}, "uplink", "weights"),
    ({"direction": "uplink", "panel": None, "pmi": None}, "uplink", "weights"),
    ({"weights": noise(4, 8, 4)}, "weights", "pmi"),
    (WEIGHTS | {"weights": noise(4, 8, 3)}, "weights", "at least 4"),
    (WEIGHTS | {"weights": noise(3, 8, 4)}, "weights"),
    (WEIGHTS | {"weights": noise(4, 8)}, "weights"),
    (WEIGHTS | {"weights": np.ones((4, 8, 5)), "rank": None}, "weights"),
    (WEIGHTS | {"weights": np.ones((4, 8, 0)), "rank": None}, "weights"),
    (WEIGHTS | {"weights": np.full((4, 8, 4), np.nan)}, "weights"),
    (WEIGHTS | {"weights": np.full((4, 8, 4), 1e300)}, "weights"),
    (WEIGHTS | {"direction": "uplink"}, "weights", "(4, 4, "),
]
WRONG = [("csi", CSI | x, words) for x, *words in WRONG_IN_BOTH + WRONG_REPORTS]
WRONG += [("grants", GRANTS | x, words) for x, *words in WRONG_IN_BOTH + WRONG_GRANTS]


@pytest.mark.parametrize(
    ("question", "query", "words"), WRONG, ids=[f"{x[0]} {x[2][0]}" for x in WRONG]
)
def test_a_refusal_names_the_field(service, source, question, query, words):
    contents = [body(query, "npz")]
    # JSON has no NaN or infinity. In a list it has null, which alone would stand for the default.
    if '": NaN' not in (text := body(query, "json")):
        contents.append(text.replace("NaN", "null").replace("Infinity", "1e308"))
    for content in contents:
        refused(service.http.post(f"{source}/{question}", content=content), 422, *words)


@pytest.mark.parametrize(("question", "sound"), [("csi", CSI), ("grants", GRANTS)])
def test_no_generated_field_breaks_a_sound_query(service, source, question, sound):
    """A query that is generated whole hardly ever has a panel and lists that fit each other."""
    schema = schemathesis.openapi.from_dict(service.call("GET", "/openapi.json").json())
    sound, statuses = json.loads(body(sound, "json")), set()

    @settings(max_examples=20, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
    @given(schema["/v1/datasets/{id}/" + question]["POST"].as_strategy())
    def call(case):
        for name, value in case.body.items() if isinstance(case.body, dict) else ():
            answer = service.http.post(f"{source}/{question}", json=sound | {name: value})
            assert answer.is_client_error or "null" not in answer.text, (name, value)
            statuses.add(answer.status_code)

    call()
    assert statuses - {413} == {200, 422}


def test_rows_of_unequal_length_are_refused(service, source):
    query = {"user": [0, 1], "first_block": [0, 0], "blocks": [1, 1], "noise_power": 1}
    query |= {"panel": [2, 2], "pmi": [[0, 0, 0, 0], [0, 0]]}
    refused(service.http.post(f"{source}/grants", json=query), 422, "pmi", "equal length")


def test_an_instant_that_is_not_stored_is_refused(service):
    route = service.upload(**response(SERIES, HERTZ))
    for question, query, time in ("csi", CSI, "times"), ("grants", GRANTS, "time"):
        for field, wrong in (time, 0.7), ("frequencies", HERTZ + 1e5):
            answer = service.http.post(
                f"{route}/{question}", content=body(query | {field: wrong}, "npz")
            )
            refused(answer, 422, f"{field} ")


def test_a_slots_time_needs_dopplers_and_is_in_seconds(service, source):
    still = service.upload(channels=PATHS["channels"], delays=PATHS["delays"])
    answer = service.http.post(f"{still}/grants", content=body(GRANTS | {"time": 1}, "json"))
    refused(answer, 422, "time ", "opplers")
    (warning,) = ask(service, f"{source}/grants", GRANTS | {"time": 500})["warnings"]
    assert warning.startswith("time holds 500 s")


def test_the_most_extreme_powers_give_finite_answers_or_a_refusal(service, source):
    extreme = {"noise_power": 1e-90, "port_map": 1e9 * np.eye(8)}
    for question, query in (
        ("csi", CSI | extreme | {"station_power": 1e90}),
        ("grants", GRANTS | extreme | {"power": 1e90, "eesm_beta": 1}),
    ):
        answer = service.http.post(f"{source}/{question}", content=body(query, "npz"))
        assert answer.status_code in (200, 422), answer.text
        assert "null" not in answer.text  # JSON's NaN and infinity


def test_fixed_ranks_bound_what_is_reported_and_granted(service, source):
    route = service.compress(source, ranks={"rx": 2, "tx": 8, "path": 6})
    assert ask(service, f"{route}/csi", CSI | {"noise_power": 1e-20})["rank"].max() == 2
    for question, query, field in ("csi", CSI | {"ranks": 3}, "ranks"), ("grants", GRANTS, "rank"):
        answer = service.http.post(f"{route}/{question}", content=body(query, "json"))
        refused(answer, 422, f"{field} goes up to", "at most 2")


def test_both_warn_outside_a_compressions_scope_and_conditions(service, source):
    conditions = {"noise_power": NOISE, "streams": 4}
    narrow, wide = (
        service.compress(source, conditions=conditions, scope=scope, max_sinr_error=0.1)
        for scope in ("full_load", "any")
    )
    for question, query in ("csi", CSI), ("grants", GRANTS):
        assert ask(service, f"{wide}/{question}", query)["warnings"].tolist() == []
        (warning,) = ask(service, f"{narrow}/{question}", query)["warnings"]
        assert "scope 'any'" in warning
        amplified = query | {"port_map": 10 * np.eye(8)}
        (warning,) = ask(service, f"{wide}/{question}", amplified)["warnings"]
        assert "noise_power / stream_power" in warning


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    """A service with low limits, and a client that has only the key for reading."""
    limits = {"max_query_work": 10**8, "max_response_bytes": 50_000, "max_query_bytes": 100_000}
    keys = {"api_key": "the-writers-key", "read_api_key": "the-readers-key"}
    with Service(tmp_path_factory.mktemp("strict"), "--workers", "0", **limits, **keys) as service:
        service.dataset = service.upload(**PATHS)
        service.http.headers["Authorization"] = f"Bearer {keys['read_api_key']}"
        yield service


def test_a_key_for_reading_may_ask_both(strict):
    assert ask(strict, f"{strict.dataset}/csi", CSI)["rate"].all()
    assert ask(strict, f"{strict.dataset}/grants", GRANTS)["sinr"].any()
    strict.call("DELETE", strict.dataset, 403)


def one_user(grants, blocks):
    """So many grants of so many blocks each."""
    runs = {"first_block": blocks * np.arange(grants), "blocks": [blocks] * grants}
    precoders = {"rank": 4, "pmi": np.zeros((grants, 4))}
    return GRANTS | runs | precoders | {"user": [0] * grants, "frequencies": range(grants * blocks)}


@pytest.mark.parametrize(
    ("limit", "question", "query"),
    [
        ("max_response_bytes", "csi", CSI | {"times": range(50)}),
        ("max_response_bytes", "csi", CSI | {"times": range(2000), "users": []}),
        ("max_query_work", "csi", CSI | {"frequencies": range(500), "subband_size": 500}),
        ("max_response_bytes", "grants", one_user(1, 2000)),
        ("max_query_work", "grants", one_user(1, 1200)),
        ("max_query_work", "grants", one_user(1100, 1)),
        ("max_query_bytes", "grants", one_user(400, 1)),
    ],
)
def test_work_and_answers_count_against_the_limits(strict, limit, question, query):
    answer = strict.http.post(f"{strict.dataset}/{question}?format=npz", content=body(query, "npz"))
    refused(answer, 413, f"CSISTORE_{limit.upper()}")
