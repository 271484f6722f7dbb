"""Channels, gains and paths from the kernel, against float64, for links of every form."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from csistore.channel import Grid, Runner, blocks, from_arrays, network
from csistore.sinr import channels, gains, partition
from csistore.sinr.impulse_responses import impulse_responses
from tests.support import reference
from tests.support.networks import BASES, decoded, gaussian, random_case, random_question


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(network, "in_blocks", partial(blocks.in_blocks, block_bytes=3000))
    monkeypatch.setattr(partition, "_WORTH_THREADS", 0)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(60))
def test_channels_and_gains_of_any_links_are_right(seed):
    rng = np.random.default_rng(seed)
    case, query = random_question(rng)
    users, stations = (rng.integers(count, size=count + 1) for count in case.network.shape[:2])
    grid = Grid.of(query["times"], query["frequencies"])
    expected = case.at(None, grid.times, grid.frequencies)[:, :, users][:, :, :, stations]
    with ThreadPoolExecutor(2) as threads:
        for each in case.network, decoded(case.network):
            arguments = each, users, stations, grid, Runner(threads, 2)
            assert_close(grid.unflatten(channels(*arguments)), expected)
            assert_close(grid.unflatten(gains(*arguments)), (np.abs(expected) ** 2).mean((4, 5)))


def test_the_callers_coefficients_reach_their_own_links_and_paths():
    rng = np.random.default_rng(0)
    x, given = gaussian(rng, 9, 2, 3, 5, 7), gaussian(rng, 3, 9, 2, 7)
    x *= rng.random((9, 2, 1, 1, 7)) < 0.6
    delays, frequencies = rng.choice([3e-7, 1e-7, 0], (9, 2, 7)), 1e6 * np.arange(4)
    c = given[:, None] * reference.coefficients(delays, 0, 0, frequencies)
    grid, source = Grid.of(frequencies=frequencies, gains=given), from_arrays(x, delays=delays)
    for each in source, decoded(source):
        found = channels(each, np.arange(9), np.arange(2), grid)
        assert_close(grid.unflatten(found), reference.channels(x, c))


@pytest.mark.parametrize("kind", ["paths", "series"])
@pytest.mark.parametrize("bases", BASES)
def test_paths_sum_to_the_channel(bases, kind):
    rng = np.random.default_rng(3)
    case, users, frequencies = (
        random_case(rng, (7, 2, 3, 9, 6), bases, kind),
        [5, 0, 5, 2],
        [0, 3e6],
    )
    times = 0.504 + np.array([1e-4, 0, 2e-4])
    expected = case.at(None, times, frequencies)[:, :, users]
    for each in case.network, decoded(case.network):
        a, tau, dopplers = impulse_responses(each, np.array(users), np.arange(2), Grid.of(times))
        turning = np.exp(-2j * np.pi * np.multiply.outer(frequencies, tau[0]))
        assert_close(np.einsum("umknpt,fukp->tfukmn", a[0], turning), expected)
        later = np.exp(2j * np.pi * 1e-4 * dopplers[0])[:, None, :, None]
        assert_close(a[0, ..., 1] * later, a[0, ..., 0])
