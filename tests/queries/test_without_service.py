"""Queries put to a compression's files alone give what the service gives."""

import io
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from csistore.channel import Runner
from csistore.errors import InvalidInputError, TooLargeError
from csistore.limits import Limits
from csistore.queries import QUERIES, links
from csistore.queries.context import Context
from csistore.queries.queried import Accuracy, Queried
from csistore.store.decoded_cache import DecodedCache, Version
from csistore.store.objects import Folder, checksum
from csistore.store.reader import Compressed
from csistore.tucker.validation.query_warnings import Promise
from tests.support.data import CLUSTERS, CONDITIONS, load
from tests.support.queried import ask

PORT_MAP = np.eye(load(CLUSTERS)["channels"].shape[3], 2).tolist()
FIELDS = {
    "sinr": {"noise_power_dbm": 0.001, "direction": "uplink", "eesm_beta": 2, "users": [2, 0]},
    "channels": {"frequencies": [3.5e9], "stations": [1, 0]},
    "gains": {"frequencies": [3.5e9, 3.6e9]},
    "paths": {"users": 1},
    "csi": {"noise_power_dbm": 0.001, "panel": [1, 1], "port_map": PORT_MAP, "users": [2, 0]},
    "grants": {
        "noise_power_dbm": 0.001,
        **{"user": [2, 0], "first_block": [0, 0], "blocks": [1, 1], "pmi": [[0, 0, 0, 3]] * 2},
        **{"panel": [1, 1], "port_map": PORT_MAP},
    },
}


@pytest.fixture(scope="module")
def compression(service, clusters):
    ranks = {"rx": 2, "tx": 4, "path": 4}
    return service.compress(service.upload(**clusters), conditions=CONDITIONS, ranks=ranks)


@pytest.fixture(scope="module")
def queried(service, compression, tmp_path_factory):
    folder = Folder(tmp_path_factory.mktemp("archive"))
    with zipfile.ZipFile(io.BytesIO(service.call("GET", f"{compression}/archive").content)) as file:
        file.extractall(folder.root / "group")
        files = {name: checksum(file.read(name)) for name in file.namelist()}
    stored, job = Compressed(folder, "group/", files), service.call("GET", compression).json()
    promise = Promise.of(job["request"], job["report"])
    accuracy = Accuracy(promise, stored.errors, lambda: stored.energies)
    return Queried(stored, DecodedCache(1 << 30, Runner()), Version("archive"), accuracy=accuracy)


@pytest.mark.parametrize("name", QUERIES)
def test_answers_and_warnings_are_the_services(service, compression, queried, name):
    response = service.call("POST", f"{compression}/{name}?format=npz", json=FIELDS[name])
    served, found = np.load(io.BytesIO(response.content)), ask(queried, name, FIELDS[name])
    assert list(found) == list(served)
    assert found["warnings"] or name == "paths"
    for field, value in found.items():
        np.testing.assert_array_equal(value, served[field])


def test_a_link_is_the_services(service, compression, queried):
    found = links.answer(queried, 2, 1, None, Context())["channel"]
    np.testing.assert_array_equal(found, service.array("GET", f"{compression}/links/2/1"))


@pytest.mark.parametrize("fields", [{"users": [99]}, {"user": 1}, {"times": [0, "soon"]}])
def test_refusals_are_the_services(service, compression, queried, fields):
    with pytest.raises(InvalidInputError) as refusal:
        ask(queried, "gains", fields)
    response = service.call("POST", f"{compression}/gains", 422, json=fields)
    assert str(refusal.value) == response.json()["detail"]


def test_the_context_holds_the_limits(queried):
    limits = Limits(max_response_bytes=ask(queried, "gains", {})["gains"].nbytes)
    ask(queried, "gains", {}, limits=limits)
    with pytest.raises(TooLargeError, match="MAX_RESPONSE_BYTES"):
        ask(queried, "gains", {}, limits=limits, as_json=True)


def test_queries_load_no_service_and_no_catalogue():
    code = "import sys, csistore.queries.links; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "csistore.queries.sinr" in loaded.stdout.split()
    assert not {"fastapi", "starlette", "sqlalchemy"} & set(loaded.stdout.split())
