"""Channels, gains, paths and links come from the cache, and a few of them do not wait for it."""

import numpy as np
import pytest

from csistore.errors import DamagedError
from csistore.queries import links
from csistore.queries.context import Context
from tests.support.networks import BASES, SAMPLINGS, random_case
from tests.support.queried import AsStored, ask, cached


def link(queried, user, station, snapshot=None):
    return links.answer(queried, user, station, snapshot, Context())["channel"]


def assert_close(found, expected):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize("kind", SAMPLINGS)
@pytest.mark.parametrize("bases", BASES)
def test_the_cache_gives_every_answer_without_reading_a_link(bases, kind):
    case = random_case(np.random.default_rng(len(bases + kind)), (7, 3, 2, 5, 6), bases, kind)
    stored, sampling = AsStored(case.network), case.network.sampling
    queried, uncached = cached(stored), cached(AsStored(case.network), cache_bytes=0)
    times = sampling.times.tolist() if sampling.is_series else [0.0]
    instants = {"times": times, "frequencies": [3e5, 0]}
    h = case.at(None, **instants)
    assert_close(ask(queried, "channels", instants)["channels"], h)

    stored.reads.clear()
    some = instants | {"users": [5, 0, 5], "stations": 2}
    assert_close(ask(queried, "channels", some)["channels"], h[:, :, [5, 0, 5], 2:])
    assert_close(ask(queried, "gains", instants)["gains"], (np.abs(h) ** 2).mean((4, 5)))
    for pair in np.ndindex(7, 3):  # the cache has reordered their paths
        assert_close(link(queried, *pair), link(uncached, *pair))
    if not sampling.is_response:
        found, expected = (ask(x, "paths", {"times": times[-1]}) for x in (queried, uncached))
        assert_close(found["a"], expected["a"])
        for name in "tau", "dopplers":
            np.testing.assert_array_equal(found[name], expected[name])
    assert stored.reads == []


def test_paths_with_their_dopplers_give_the_channels_at_another_time():
    case = random_case(np.random.default_rng(1), (4, 2, 2, 3, 9), "shared")
    found = ask(cached(AsStored(case.network)), "paths", {})
    phases = np.exp(2j * np.pi * (found["dopplers"][0] * 4e-3 - found["tau"][0] * 2e6))
    h = np.einsum("umknp,ukp->ukmn", found["a"][0, ..., 0], phases)
    assert_close(h, case.at(None, [4e-3], [2e6])[0, 0])


@pytest.fixture
def large():
    """Each of its 20 x 2 links is said to fill a block."""
    return AsStored(random_case(np.random.default_rng(2), (20, 2, 1, 2, 2)).network, 1 << 30)


def test_one_link_or_user_of_a_cold_network_reads_no_other(large):
    queried = cached(large)
    link(queried, 3, 1)
    for name in "channels", "gains", "paths":
        ask(queried, name, {"users": 4})
    assert large.reads == [(3, 1), *[(4, 0), (4, 1)] * 3]
    assert queried.cache.cached_bytes == 0


def test_small_queries_end_in_the_cache_once_they_have_read_half_of_the_network(large):
    queried = cached(large)
    for _ in range(50):
        ask(queried, "channels", {"users": 4})
    assert len(large.reads) == 20 + 40
    assert queried.cache.lookups == {"few_links": 10, "miss": 1, "hit": 39, "too_large": 0}


def test_a_damaged_link_does_not_keep_the_others_from_being_read(large, monkeypatch):
    def read(user, station, sound=large.network.link):
        if user == 19:
            raise DamagedError("altered")
        return sound(user, station)

    expected = ask(cached(large), "gains", {})["gains"]
    monkeypatch.setattr(large.network, "link", read)
    queried = cached(large)
    assert_close(ask(queried, "gains", {"users": list(range(19))})["gains"], expected[:, :, :19])
    with pytest.raises(DamagedError):
        ask(queried, "gains", {})
