"""What an upload assumed stays with its data set, and follows into compressions and answers."""

import json

import numpy as np
import pytest

from csistore.api.answers import warning_header
from csistore.store.catalogue.upload_warnings import merged
from tests.support.data import noise, npz
from tests.support.service import about_the_data

X = noise(3, 2, 2, 4, 2)
DOUBTFUL = X.real  # its two paths might be (real, imaginary)
QUERIES = {"sinr": {"noise_power": 1}, "gains": {}, "channels": {}}


def shown(service, path):
    return service.call("GET", path).json()["warnings"]


def put(service, path, user, station, channels, **params):
    body = npz(channel=channels[user, station])
    link = f"{path}/links/{user}/{station}"
    return service.call("PUT", link, content=body, params=params).json()["warnings"]


def test_a_warning_follows_into_compressions_and_all_queries(service):
    dataset = service.upload(channels=DOUBTFUL)
    (warning,) = shown(service, dataset)
    assert "part" in warning
    job = service.compress(dataset, ranks={"rx": 2, "tx": 4, "path": 2})
    assert about_the_data(shown(service, job)) == [warning]
    for path in dataset, job:
        for question, query in QUERIES.items():
            answer = service.call("POST", f"{path}/{question}", json=query)
            assert (
                answer.json()["warnings"] == json.loads(answer.headers["x-warnings"]) == [warning]
            )
    service.call("DELETE", f"{dataset}/source", 204)
    assert service.call("POST", f"{job}/gains").json()["warnings"] == [warning]
    section = service.call("GET", "/").text.split("<section>")[1]
    assert section.count('class="warning"') == 1 + len(shown(service, job))


def test_links_warnings_are_merged_and_go_with_the_last_link_that_has_them(service):
    shape = {"users": 3, "stations": 2, "rx_antennas": 2, "tx_antennas": 4, "paths": 2}
    path = service.call("POST", "/v1/datasets", 201, json=shape).headers["location"]
    assert put(service, path, 0, 0, X) == shown(service, path) == []
    (warning,) = put(service, path, 0, 1, DOUBTFUL)
    assert put(service, path, 1, 1, DOUBTFUL) == shown(service, path) == [warning]
    assert put(service, path, 0, 1, X) == []
    assert shown(service, path) == [warning]
    assert put(service, path, 1, 1, DOUBTFUL, axes="rx,tx,path") == shown(service, path) == []


def test_an_imports_warning_lasts_while_any_of_its_links_does(service):
    path, counts = service.upload(channels=DOUBTFUL), []
    for pair in np.ndindex(3, 2):
        put(service, path, *pair, X)
        counts.append(len(shown(service, path)))
    assert counts == [1, 1, 1, 1, 1, 0]


def test_warnings_that_differ_only_in_numbers_are_one():
    texts = ["H1 is off by 1.5e-09 s.", "H1 is off by 20 s.", "H2 is off by 20 s."]
    assert list(merged((text, True) for text in texts)) == [texts[0], texts[2]]


def test_quoted_text_is_stored_printable_and_keeps_its_remedy():
    (text,) = merged([("\x1b[2J\0\ud800" + "x" * 9000 + " Give axes.", True)])
    assert text.isprintable()
    assert text.endswith("Give axes.")
    assert len(text) <= 1200


@pytest.mark.parametrize(
    ("long", "kept"), [("信道\n" * 400, 0), ("x" * 1000, 2)], ids=["wide", "many"]
)
def test_the_header_is_short_and_counts_what_it_leaves_out(long, kept):
    header = warning_header([long] * 5 + ["Short."])["X-Warnings"]
    assert len(header) <= 3000
    assert header.isascii()
    *texts, note = json.loads(header)
    assert texts == [long] * kept + ["Short."]
    assert note.startswith(f"{5 - kept} more")
