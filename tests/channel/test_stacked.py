from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csistore.channel import Conditions, Grid, Runner, Schedule, from_arrays, sample_arrays, sinr
from csistore.channel.stacked import StackedNetwork
from csistore.tucker import Ranks, Request, compress
from tests.support import reference
from tests.support.data import CONDITIONS, noise, tensors

ARRAYS = sample_arrays(users=7, stations=3, tx=16, clusters=3, rays=4)
REQUESTS = {
    "target": Request(Conditions(**CONDITIONS), max_sinr_error=0.05),
    "own bases": Request(Conditions(**CONDITIONS), max_sinr_error=0.05, model="individual"),
    "ranks": Request(ranks=Ranks(3, 6, 5)),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_stacks_give_the_formulas_sinr_for_any_schedule_and_block_size(name):
    network, _ = compress(from_arrays(**ARRAYS), REQUESTS[name])
    stacked, rebuilt = StackedNetwork(network, Runner()), tensors(network)

    @given(
        st.lists(st.integers(0, 6), min_size=1, unique=True),
        st.sampled_from(["all", "first_user"]),
        st.sampled_from([[1e-3], [0, 1e-3]]),
        st.just(1) | st.integers(1, 40),
        st.sampled_from([1 << 13, 1 << 26]),
    )
    def check(users, interference, times, count, block_bytes):
        conditions = CONDITIONS | {"interference": interference}
        grid = Grid.of(times, 1e5 * np.arange(count))
        with ThreadPoolExecutor(2) as threads:
            schedule = Schedule.of(stacked, Conditions(**conditions), users)
            found = sinr(stacked, schedule, grid, Runner(threads, 2, block_bytes))
        c = reference.coefficients(ARRAYS["delays"], ARRAYS["dopplers"], times, grid.frequencies)
        h = reference.channels(rebuilt, c)
        expected = reference.sinr(h, network.serving, users=users, **conditions)
        np.testing.assert_allclose(grid.unflatten(found), expected, rtol=1e-3, atol=1e-7)

    check()


@pytest.mark.parametrize("tx", [4, 1024], ids=["copied", "viewed"])
def test_a_column_gives_each_wanted_link_once(tx):
    x = noise(9, 1, 4, tx, 3)
    stacked = StackedNetwork(from_arrays(x), Runner())

    @given(st.lists(st.integers(0, 8), unique=True))
    def check(wanted):
        parts = list(stacked.column(np.array(wanted, int), 0))
        assert sorted(user for users, _ in parts for user in users) == sorted(wanted)
        for users, links in parts:
            np.testing.assert_array_equal(np.moveaxis(links.core.slices, 1, -1), x[users, 0])

    check()


@given(st.lists(st.integers(1, 40), min_size=1, max_size=12))
def test_padding_stays_within_the_bound_that_the_cache_reserves(counts):
    x = noise(len(counts), 1, 8, 512, 40)
    for link, count in zip(x, counts, strict=True):
        link[..., count:] = 0
    network = from_arrays(x)
    unpadded = sum(network.link(user, 0).nbytes for user in range(len(counts)))
    resident = StackedNetwork(network, Runner()).resident_bytes
    assert unpadded <= resident <= StackedNetwork.most_bytes(network, unpadded)
