"""A slot without users, and channels, gains and paths of no links."""

import io

import numpy as np
import pytest

from csistore import Client
from csistore.channel import sample_arrays
from tests.api.test_slots import FORMS, ask, body
from tests.support.data import CONDITIONS
from tests.support.service import refused

ARRAYS = sample_arrays(users=3, stations=2, rx=2, tx=4, clusters=2, rays=1)
GRID = {"times": [0, 1e-3], "frequencies": [0, 1e6, 2e6]}
NOBODY = {
    "one power": {"streams": 2},
    "rzf": {"streams": 2, "precoder": "rzf", "csi_times": -1e-3},
    "uplink": {"streams": 2, "direction": "uplink", "noise_power": [1, 2]},
    "empty arrays": {
        "streams": 2,
        "stream_power": np.zeros((2, 3, 0, 2)),
        "noise_power": [],
        "eesm_beta": [],
    },
    "levels": {"streams": 2, "stream_power_dbm": np.zeros((1, 1, 0, 1))},
    "a codebook": {
        "precoder": "codebook",
        "codebook": np.ones((3, 4, 2)),
        "codebook_index": np.zeros((2, 3, 0)),
    },
    "an entry for each user": {
        "streams": 2,
        "precoder": "codebook",
        "codebook": np.ones((0, 4, 2)),
    },
}


@pytest.fixture(scope="module")
def networks(service):
    source = service.upload(**ARRAYS)
    return source, service.compress(source, conditions=CONDITIONS, scope="full_load")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", NOBODY)
def test_a_slot_without_users_has_an_empty_answer(service, networks, case, form):
    query = {"users": [], "noise_power": 1, "eesm_beta": 2} | GRID | NOBODY[case]
    for path in networks:
        answer = ask(service, f"{path}/sinr", form, query)
        shape = (2, 3, 0) if form == "json" else (2, 3, 0, 2)
        assert answer["sinr"].shape == answer["sinr_db"].shape == shape
        assert answer["effective_sinr"].shape == (2, 0)
        assert answer["users"].size == answer["warnings"].size == 0
        bare = service.call("POST", f"{path}/sinr?format=npy", content=body(form, query))
        assert np.load(io.BytesIO(bare.content)).shape == (2, 3, 0, 2)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("question", ["channels", "gains", "paths"])
@pytest.mark.parametrize("axis", ["users", "stations"])
def test_no_links_are_answered_in_every_format(service, networks, question, axis, form):
    for path in networks:
        assert ask(service, f"{path}/{question}", form, {axis: []})[axis].size == 0


def test_the_client_gives_arrays_with_an_empty_axis(service, networks):
    source, job = (path.rpartition("/")[2] for path in networks)
    with Client(service.url) as client:
        for handle in client.dataset(source), client.compression(job):
            sinr, effective = handle.sinr_with_effective(
                [], users=[], noise_power=1, stream_power=np.zeros((2, 3, 0, 2)), **GRID
            )
            assert (sinr.shape, effective.shape) == ((2, 3, 0, 2), (2, 0))
            nobody = np.flatnonzero([False])
            assert handle.sinr(users=nobody, noise_power=1, streams=1).shape == (1, 1, 0, 1)
            assert handle.gains(users=[], **GRID).shape == (2, 3, 0, 2)
            assert handle.channels(stations=[], **GRID).shape == (2, 3, 3, 0, 2, 4)
            a, tau = handle.paths(users=[])
            assert (a.shape, tau.shape) == ((1, 0, 2, 2, 4, 2, 1), (1, 0, 2, 2))


@pytest.mark.parametrize("question", ["sinr", "channels", "gains"])
def test_an_empty_answer_on_a_vast_grid_is_still_too_large(service, networks, question):
    query = {"users": [], "times": [0] * 100_000, "frequencies": [0] * 100_000}
    query |= {"noise_power": 1} if question == "sinr" else {}
    refused(service.http.post(f"{networks[0]}/{question}", json=query), 413, "MAX_RESPONSE_BYTES")


def test_a_scheduled_user_needs_an_entry_of_the_codebook(service, networks):
    query = {"noise_power": 1, "precoder": "codebook", "codebook": np.ones((0, 4, 1))}
    response = service.http.post(f"{networks[0]}/sinr", content=body("npz", query))
    refused(response, 422, "codebook is empty")
