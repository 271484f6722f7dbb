import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csistore.channel import Grid, RandomPhases, Runner, from_arrays
from csistore.sinr import Conditions, Schedule, sinr
from tests.support import reference
from tests.support.data import EXPECTED, load, noise


def ours(network, instants=None, users=None, serving=None, runner=None, **conditions):
    schedule = Schedule.of(network, Conditions(**conditions), users, serving)
    return sinr(network, schedule, instants or Grid.of(), runner)


def test_sinr_equals_sionnas(clusters):
    expected = load(EXPECTED)
    found = ours(
        from_arrays(**clusters),
        Grid.of(frequencies=expected["frequencies"]),
        noise_power=float(expected["noise_power"]),
        streams=int(expected["streams"]),
    )
    np.testing.assert_allclose(found, expected["sinr"][0], rtol=1e-4)


@given(st.data())
def test_sinr_follows_the_papers_formula_for_any_schedule(data):
    users, stations, rx, tx, paths = (data.draw(st.integers(1, 5)) for _ in range(5))
    rng = np.random.default_rng(seed := data.draw(st.integers(0, 999)))
    x = noise(users, stations, rx, tx, paths, seed=seed)
    x *= 10 ** rng.uniform(-2, 0, (users, stations, 1, 1, 1))
    delays, dopplers = rng.uniform(0, [[[[1e-6]]], [[[100]]]], (2, users, stations, paths))
    serving = rng.integers(stations, size=users)
    question = {
        "users": rng.permutation(users)[: rng.integers(1, users + 1)],
        "noise_power": 10 ** rng.uniform(-5, 1),
        "stream_power": rng.uniform(0.5, 4),
        "streams": int(rng.integers(1, min(rx, tx) + 1)),
        "interference": data.draw(st.sampled_from(["all", "first_user"])),
    }
    times, frequencies = [0, 0.01, 1000], [0, -3e7]
    network = from_arrays(x, delays=delays, dopplers=dopplers)
    tight = Runner(block_bytes=data.draw(st.sampled_from([1, 2000, 1 << 20])))
    found = ours(network, Grid.of(times, frequencies), serving=serving, runner=tight, **question)
    h = reference.channels(x, reference.coefficients(delays, dopplers, times, frequencies))
    expected = reference.sinr(h, serving, **question)
    np.testing.assert_allclose(found.reshape(expected.shape), expected, rtol=1e-3)


@pytest.mark.parametrize("snr_db", [-150, -30, 70, 150])
def test_a_lone_user_gets_its_eigenvalues_over_the_noise_at_any_level(snr_db):
    x = noise(1, 1, 4, 8, 1)
    gains = np.linalg.svd(x[0, 0, :, :, 0].astype(complex), compute_uv=False) ** 2
    found = ours(from_arrays(x), noise_power=10 ** (-snr_db / 10), streams=4)
    np.testing.assert_allclose(found[0, 0], gains * 10 ** (snr_db / 10), rtol=1e-5)


def test_a_stream_with_no_singular_value_sends_nothing():
    x = noise(2, 2, 4, 8, 1)
    x[0, 0, :, :, 0] = noise(4, 1) @ noise(1, 8)
    found = ours(from_arrays(x, serving=[0, 1]), noise_power=0.1, streams=2)
    assert found[0, 0, 1] == 0
    np.testing.assert_allclose(
        found[0], reference.sinr(x[..., 0].astype(complex), [0, 1], 0.1, 2), rtol=1e-4
    )


def test_noise_far_below_a_single_interferer_gives_finite_answers():
    found = ours(from_arrays(noise(2, 2, 4, 8, 1)), noise_power=1e-90)
    assert (np.isfinite(found) & (found > 1e10)).all()


def test_random_phases_do_not_depend_on_how_draws_are_split(clusters):
    network, shape = from_arrays(**clusters), clusters["channels"].shape
    draws = RandomPhases(range(5), seed=3, paths=shape[-1])
    found = ours(network, draws, runner=Runner(block_bytes=1), noise_power=1e-13)
    h = reference.channels(clusters["channels"], reference.random_coefficients(shape, 5, 3))
    np.testing.assert_allclose(found, reference.sinr(h, clusters["serving"], 1e-13), rtol=1e-3)


@pytest.mark.parametrize("rx", [31, 32, 64])
@pytest.mark.parametrize("gain", [1, 1e-12])
def test_large_receivers_follow_the_formula_with_weak_and_silent_links(rx, gain):
    x = noise(4, 2, rx, 40, 1)
    x[1, 0, :, :, 0] = noise(rx, 1) @ noise(1, 40)
    x[2, 1] = 0
    x *= gain
    serving, question = [0, 0, 1, 1], {"noise_power": gain**2, "streams": 3}
    found = ours(from_arrays(x, serving=serving), **question)
    expected = reference.sinr(x[..., 0].astype(complex), serving, **question)
    np.testing.assert_allclose(found[0], expected, rtol=1e-4, atol=1e-12)


def test_under_the_papers_interference_each_link_is_read_once(monkeypatch):
    network, reads = from_arrays(noise(4, 2, 2, 4, 3), serving=[0, 1, 1, 0]), []
    link = network.link
    monkeypatch.setattr(network, "link", lambda *pair: reads.append(pair) or link(*pair))
    ours(network, noise_power=1, interference="first_user")
    assert sorted(reads) == list(np.ndindex(4, 2))
