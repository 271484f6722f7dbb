"""Arrays go up a block of links at a time."""

import json
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from csistore import Client, errors
from csistore.channel import blocks as stored_blocks
from csistore.client import block_uploads, blocks
from csistore.client import dataset as dataset_module
from csistore.client.direct import DirectTransport
from tests.support.data import noise

X = noise(7, 3, 2, 4, 3)
DELAYS, DOPPLERS = np.random.default_rng(0).uniform(0, [[[[1e-6]]], [[[100]]]], (2, 7, 3, 3))
LINK_BYTES = X[0, 0].nbytes + DELAYS[0, 0].nbytes + DOPPLERS[0, 0].nbytes + 100


@pytest.fixture
def wire(monkeypatch):
    """`puts` are the PUT requests. `answer(request, send)` may stand in for the service."""
    send = DirectTransport.handle_request
    wire = SimpleNamespace(puts=[], answer=lambda request, send: send())

    def handle(self, request):
        wire.puts.extend([request] * (request.method == "PUT"))
        return wire.answer(request, lambda: send(self, request))

    monkeypatch.setattr(DirectTransport, "handle_request", handle)
    return wire


def expect_network(dataset):
    phases = np.exp(2j * np.pi * (1e-3 * DOPPLERS - 1e6 * DELAYS))
    found = dataset.channels(times=1e-3, frequencies=1e6)[0, 0]
    np.testing.assert_allclose(found, np.einsum("ukrtp,ukp->ukrt", X, phases), atol=1e-4)


def test_a_block_has_the_size_that_the_service_stores():
    assert blocks.BLOCK_BYTES == stored_blocks.BLOCK_BYTES


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=9)), st.integers(1, 30))
def test_blocks_hold_each_wanted_link_once_and_no_other(wanted, most):
    held = np.zeros(wanted.shape, int)
    for users, stations in blocks.rectangles(wanted):
        for block in blocks.Block(users, stations, range(1)).split(most):
            assert 1 <= block.links <= most
            held[np.ix_(block.users, block.stations)] += 1
    np.testing.assert_array_equal(held, wanted)


@pytest.mark.parametrize("uplink", [False, True])
@pytest.mark.parametrize(("links", "requests"), [(21, 1), (14, 2), (4, 6), (1, 21)])
def test_every_link_lands_in_its_place(client, wire, monkeypatch, uplink, links, requests):
    monkeypatch.setattr(block_uploads, "BLOCK_BYTES", links * LINK_BYTES)
    network = {"channels": X, "delays": DELAYS, "dopplers": DOPPLERS}
    if uplink:
        network = {name: x.swapaxes(0, 1) for name, x in network.items()}
        network |= {"channels": network["channels"].swapaxes(2, 3), "direction": "uplink"}
    dataset = client.upload(**network)
    assert (len(wire.puts), dataset.warnings) == (requests, [])
    expect_network(dataset)


def test_path_factors_and_memory_maps_go_in_blocks(client, wire, tmp_path):
    left, right = noise(7, 3, 3, 2, 1), noise(7, 3, 3, 1, 4)
    np.save(tmp_path / "left.npy", np.asfortranarray(left))
    dataset = client.upload(left=np.load(tmp_path / "left.npy", mmap_mode="r"), right=right)
    assert len(wire.puts) == 1
    np.testing.assert_allclose(dataset.channels()[0, 0], (left @ right).sum(2), atol=1e-4)


def test_paths_are_cut_by_the_size_of_their_response(client, wire):
    hertz = np.arange(4096) * 1e3  # 256 KiB a link
    dataset = client.upload(X, delays=DELAYS, frequencies=hertz)
    assert len(wire.puts) == 2
    expected = X[6, 2] @ np.exp(-2j * np.pi * np.outer(DELAYS[6, 2], hertz))
    np.testing.assert_allclose(dataset.link(6, 2), expected, atol=1e-4)


@pytest.mark.parametrize("uplink", [False, True])
@pytest.mark.parametrize("fault", [np.s_[5, 1], np.s_[5, 1, 1, 2, 0]], ids=["link", "value"])
def test_an_error_names_its_link_and_the_upload_resumes(client, wire, uplink, fault):
    broken = X.copy()
    broken[fault] = np.nan
    turned = (lambda x: x.transpose(1, 0, 3, 2, 4)) if uplink else np.asarray
    direction = "uplink" if uplink else "downlink"
    with pytest.raises(errors.InvalidInputError, match=r"^User 5, station 1: .*NaN") as caught:
        client.upload(turned(broken), direction=direction, parallel=1)
    id = caught.value.__notes__[0].split("'")[1]
    dataset = client.upload(turned(2 * X), direction=direction, resume=id)
    factors = np.array([[1, 1, 2]] * 5 + [[1, 2, 2]] * 2)  # what was stored is not sent again
    expected = factors[..., None, None] * X.sum(-1)
    np.testing.assert_allclose(dataset.channels()[0, 0], expected, atol=1e-4)


@pytest.mark.parametrize(("status", "largest", "most_puts"), [(404, 0, 22), (413, 2500, 12)])
def test_an_older_service_or_a_strict_proxy_gets_less(client, wire, status, largest, most_puts):
    def refuse(request, send):
        is_block = request.url.path.endswith("/links")
        too_large = is_block and int(request.headers["content-length"]) > largest
        return httpx.Response(status) if too_large else send()

    wire.answer = refuse
    expect_network(client.upload(X, delays=DELAYS, dopplers=DOPPLERS, parallel=1))
    assert 3 < len(wire.puts) <= most_puts


@pytest.mark.parametrize("listing", ["missing_runs", "missing_links"])
def test_resuming_goes_on_past_the_links_that_are_listed(client, wire, listing):
    def list_two(request, send):
        response = send()
        if request.method != "GET":
            return response
        info = json.loads(response.read())
        listed = info.pop("missing_runs"), info["missing_links"]
        return httpx.Response(200, json=info | {listing: listed[listing == "missing_links"][:2]})

    dataset = client.create(users=7, stations=3, rx_antennas=2, tx_antennas=4, paths=3)
    expected = X.sum(-1)
    for pair in (1, 0), (3, 1), (4, 1):
        dataset.put_link(*pair, -X[pair])
        expected[pair] *= -1
    wire.answer = list_two
    assert client.upload(X, resume=dataset.id).info["missing_count"] == 0
    np.testing.assert_allclose(dataset.channels()[0, 0], expected, atol=1e-4)


@pytest.mark.parametrize("request_bytes", [1, 1 << 20])
def test_a_repeated_append_keeps_its_own_snapshots(service, wire, monkeypatch, request_bytes):
    monkeypatch.setattr(dataset_module, "REQUEST_BYTES", request_bytes)
    series = Client(service.url).upload(X[..., None], snapshot_interval=1)

    def lose_the_answer_while_another_appends(request, send):
        send().read()
        wire.answer = lambda request, send: send()
        Client(service.url).dataset(series.id).append(3 * X)
        raise httpx.ReadError("lost")

    wire.answer = lose_the_answer_while_another_appends
    assert series.append(2 * X) == range(1, 2)
    np.testing.assert_allclose(series.link(6, 2), X[6, 2, ..., None] * [1, 2, 3], atol=1e-4)


def test_a_resumed_append_finds_its_snapshots_by_their_times(client):
    series = client.upload(X[..., None], times=[0])
    series.append(times=[1])
    series.append(3 * X, times=[2])
    with pytest.raises(errors.ConflictError, match="nothing to resume"):
        series.append(2 * X, times=[1.5], resume=True)
    assert series.append(2 * X, times=[1], resume=True) == range(1, 2)
    np.testing.assert_allclose(series.link(6, 2), X[6, 2, ..., None] * [1, 2, 3], atol=1e-4)
