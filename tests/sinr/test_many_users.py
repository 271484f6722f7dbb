"""Slots with far more streams than antennas, which go by covariances, against float64."""

import tracemalloc

import numpy as np
import pytest

from csistore.channel import Grid, from_arrays
from csistore.sinr import Slot, engine, equalisation, kernel, slot_sinr, streams
from tests.support import reference
from tests.support.networks import decoded, gaussian, random_question


def ours(network, times=0, frequencies=0, **fields):
    grid = Grid.of(times, frequencies)
    return grid.unflatten(slot_sinr(network, Slot.of(network, grid, **fields)))


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-12 * expected.max())


@pytest.fixture
def always_many(monkeypatch):
    monkeypatch.setattr(streams, "_MANY_STREAMS", 1)
    monkeypatch.setattr(streams, "_STREAMS_PER_DIMENSION", 0)
    monkeypatch.setattr(equalisation, "_FEW_LAYERS", 0)


@pytest.mark.parametrize("seed", range(60))
def test_covariances_give_the_sinr_of_any_slot(always_many, seed):
    case, query = random_question(np.random.default_rng(seed), 20)
    for network in case.network, decoded(case.network):
        assert_close(ours(network, **query), case.expected(**query))


@pytest.mark.parametrize("level_db", [0, 40, 70])
@pytest.mark.parametrize(
    ("precoder", "direction"), [("svd", "downlink"), ("rzf", "downlink"), ("svd", "uplink")]
)
def test_a_user_whom_the_crowd_hardly_disturbs_keeps_its_high_sinr(
    always_many, precoder, direction, level_db
):
    """Its own stream is then nearly all of the covariance from which it is taken away."""
    rng = np.random.default_rng(0)
    x = gaussian(rng, 40, 1, 1, 4, 1)
    x[0, ..., 1:, :], x[1:, ..., 0, :] = 0, 0
    x = np.einsum("ukmnp,nt->ukmtp", x, np.linalg.qr(gaussian(rng, 4, 4))[0]).astype(np.complex64)
    query = {"noise_power": 10 ** (-level_db / 10), "precoder": precoder, "direction": direction}
    expected = reference.query_sinr({"channels": x, "delays": 0}, [0] * 40, **query)
    assert expected[0, 0, 0, 0] > 0.01 * 10 ** (level_db / 10)
    assert_close(ours(from_arrays(x), **query), expected)


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_three_thousand_users_take_memory_for_their_links_and_not_for_their_pairs(
    monkeypatch, direction
):
    h = (gaussian(np.random.default_rng(0), 3000, 32) * 1e-6).astype(np.complex64)
    network, h = decoded(from_arrays(h[:, None, None, :, None])), h.astype(complex)
    if direction == "uplink":
        covariance = h.T @ h.conj() + 1e-13 * np.eye(32)
        q = np.einsum("ut,tu->u", h.conj(), np.linalg.solve(covariance, h.T)).real
        expected = q / (1 - q)
    else:
        monkeypatch.delattr(engine, "equalise")
        w = h.conj() / np.linalg.norm(h, axis=1, keepdims=True)
        own, total = (np.abs(h) ** 2).sum(1), np.vecdot(h, h @ (w.T @ w.conj())).real
        expected = own / (total - own + 1e-13)
    kernel.load()
    tracemalloc.start()
    try:
        found = ours(network, noise_power=1e-13, direction=direction)
        assert tracemalloc.get_traced_memory()[1] < 20 << 20  # a number a pair takes 72 MB
    finally:
        tracemalloc.stop()
    assert_close(found.ravel(), expected)
