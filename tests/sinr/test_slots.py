from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csistore.channel import Grid, Runner, from_arrays, gains, sample_arrays
from csistore.sinr import Conditions, Slot, effective_sinr, slot_sinr
from csistore.sinr.decoded import Decoded
from csistore.tucker import Ranks, Request, compress
from tests.support import reference
from tests.support.data import CONDITIONS, noise, tensors
from tests.support.rays import uncalibrated
from tests.support.slots import DOWNLINK, random_query, stored_serving

# Station 1 has plane waves, and the others need cores.
ARRAYS = uncalibrated(sample_arrays(users=7, stations=3, tx=16, clusters=3, rays=4), [0, 2])
FIXED = {"ranks": Ranks(3, 9, 5)}
TARGET = {"conditions": Conditions(**CONDITIONS), "max_sinr_error": 0.05, "scope": "full_load"}
REQUESTS = {
    "source": None,
    "groupwise": TARGET,
    "individual": TARGET | {"model": "individual"},
    "shared at ranks": FIXED | {"model": "shared"},
    "individual at ranks": FIXED | {"model": "individual"},
}


def ours(network, runner=None, times=0, frequencies=0, **fields):
    grid = Grid.of(times, frequencies)
    return grid.unflatten(slot_sinr(network, Slot.of(network, grid, **fields), runner))


@cache
def stored(name):
    network = from_arrays(**ARRAYS)
    if REQUESTS[name]:
        network, _ = compress(network, Request(**REQUESTS[name]))
    return network, Decoded(network, Runner()), ARRAYS | {"channels": tensors(network)}


@pytest.mark.parametrize("name", REQUESTS)
@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), decode=st.booleans(), block=st.sampled_from([1 << 12, 1 << 26]))
def test_any_slot_follows_the_formulas_on_the_rebuilt_channels(name, seed, decode, block):
    network, decoded, arrays = stored(name)
    query = random_query(np.random.default_rng(seed), network.shape, 1e-13, 2, frequencies=20)
    with ThreadPoolExecutor(2) as threads:
        found = ours(decoded if decode else network, Runner(threads, 2, block), **query)
    expected = reference.query_sinr(arrays, **stored_serving(query, network.serving))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-7)


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_any_slot_follows_the_formulas_on_any_network(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 7, 5).tolist()
    x = noise(*shape, seed=seed) * 10 ** rng.uniform(-2, 0, (*shape[:2], 1, 1, 1))
    x *= rng.random((*shape[:2], 1, 1, 1)) < 0.85
    delays, dopplers = rng.uniform(0, [[[[1e-6]]], [[[100]]]], (2, *shape[:2], shape[4]))
    arrays = {"channels": x.astype(np.complex64), "delays": delays, "dopplers": dopplers}
    network, query = from_arrays(**arrays), random_query(rng, shape, 10 ** rng.uniform(-5, 1))
    expected = reference.query_sinr(arrays, **stored_serving(query, network.serving))
    np.testing.assert_allclose(ours(network, **query), expected, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("precoder", ["rzf", "rzf_antennas"])
@pytest.mark.parametrize("tx", [3, 8], ids=["more streams than antennas", "room for all"])
def test_zero_forcing_is_the_pseudo_inverse(precoder, tx):
    x = noise(3, 1, 2, tx, 1)
    query = {"noise_power": 0.01, "streams": 2, "precoder": precoder, "regularization": 0}
    expected = reference.query_sinr({"channels": x, "delays": 0}, [0, 0, 0], **query)
    np.testing.assert_allclose(ours(from_arrays(x), **query), expected, rtol=1e-3)


@pytest.mark.parametrize("precoder", ["rzf", "rzf_antennas"])
def test_identical_users_under_zero_forcing_share_one_beam(precoder):
    network = from_arrays(noise(1, 1, 1, 8, 1).repeat(2, 0))
    found = ours(network, noise_power=1e-9, precoder=precoder, regularization=0)
    np.testing.assert_allclose(found, 1, rtol=1e-4)


@pytest.mark.parametrize("precoder", DOWNLINK[:-1])
def test_a_slot_that_sends_nothing_is_all_zero(precoder):
    found = ours(stored("groupwise")[1], noise_power=1, stream_power=0, precoder=precoder)
    np.testing.assert_array_equal(found, np.zeros((1, 1, 7, 1)))


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_links_of_users_and_cells_that_are_off_are_not_read(monkeypatch, direction):
    network, reads = from_arrays(noise(4, 3, 2, 4, 3), serving=[0, 1, 1, 2]), set()
    link = network.link
    monkeypatch.setattr(network, "link", lambda *pair: reads.add(pair) or link(*pair))
    power = np.reshape([1, 0, 1, 0], (1, 1, 4, 1))
    ours(network, noise_power=1, stream_power=power, direction=direction)
    assert reads == {(0, 0), (0, 1), (2, 0), (2, 1)}


@pytest.mark.parametrize("name", REQUESTS)
def test_gains_are_the_mean_power_of_the_rebuilt_channels(name):
    *networks, arrays = stored(name)
    grid, users, stations = Grid.of([0, 0.01], [0, 3e6, 7e6]), np.array([5, 0, 5]), np.array([2, 0])
    c = reference.coefficients(ARRAYS["delays"], ARRAYS["dopplers"], grid.times, grid.frequencies)
    expected = (np.abs(reference.channels(arrays["channels"], c)) ** 2).mean((-2, -1))
    for network in networks:
        found = grid.unflatten(gains(network, users, stations, grid, Runner(block_bytes=1 << 13)))
        np.testing.assert_allclose(found, expected[:, :, users][..., stations], rtol=1e-4)


@given(st.integers(0, 999), st.sampled_from([1e-3, 1, 1e7]))
def test_effective_sinr_follows_its_formula_at_any_level(seed, level):
    rng = np.random.default_rng(seed)
    sinr, beta = level * rng.exponential(size=(2, 3, 4, 2)), rng.uniform(1, 100, 4)
    sent = rng.random(sinr.shape) < 0.3
    expected = reference.effective_sinr(sinr, sent, beta)
    np.testing.assert_allclose(effective_sinr(sinr, sent, beta), expected, rtol=1e-6)
