from types import SimpleNamespace

import numpy as np
import pytest

from csistore.channel import Sampling, Shape, from_arrays, sample_arrays
from csistore.errors import TooLargeError
from csistore.jobs.memory import allowance
from csistore.sinr import Conditions
from csistore.sinr.kernel import caching
from csistore.tucker import Request

MIB = 1 << 20


def allowed(budget, with_kernel):
    network = from_arrays(**sample_arrays(users=4, stations=2))
    network.largest_link = 1 << 16
    return allowance(budget * MIB, 8, network, Request(Conditions(noise_power=1)), with_kernel)


def test_the_kernel_and_its_compiler_take_room_from_processes(monkeypatch):
    assert allowed(700, with_kernel=False).workers == 3
    assert allowed(700, with_kernel=True).workers == 2
    monkeypatch.setattr(caching, "is_filled", lambda: False)
    assert allowed(650, with_kernel=True).workers == 1


def test_the_smallest_container_still_computes_sinr():
    assert allowed(320, with_kernel=True).workers == 1
    with pytest.raises(TooLargeError, match="CSISTORE_WORKER_MEMORY_BYTES"):
        allowed(280, with_kernel=True)


def grid_allowance(users, budget):
    """Three stations of 32 antennas, each of which reaches a third of the users over five rays."""
    shape, energies = Shape(users, 3, 1, 32, 5), np.resize([1.0, 0, 0], (users, 3))
    source = SimpleNamespace(
        shape=shape, sampling=Sampling(), largest_link=2000, energies=energies, bases=None
    )
    return allowance(budget * MIB, 2, source, Request(Conditions(1e-13)), with_kernel=True)


def test_a_grid_of_150_000_links_fits_the_default_memory_and_one_of_ten_times_more_8_gib():
    assert grid_allowance(50_000, 4096) == (2, 64 * MIB)
    assert grid_allowance(500_000, 8192).workers == 2
    with pytest.raises(TooLargeError):
        grid_allowance(500_000, 1024)


@pytest.mark.parametrize(("users", "budget"), [(20_000, 600), (50_000, 768), (100_000, 1024)])
def test_a_grid_is_refused_where_its_trials_would_exceed_the_budget(users, budget):
    """Left to run, each of these takes 1.4 to 1.6 times its budget."""
    with pytest.raises(TooLargeError, match="CSISTORE_WORKER_MEMORY_BYTES"):
        grid_allowance(users, budget)
    assert grid_allowance(users, budget * 3 // 2).workers == 1


def test_blocks_grow_past_their_range_only_to_hold_the_whole_network():
    assert grid_allowance(500_000, 8192).block_bytes == 64 * MIB
    assert 2 * grid_allowance(500_000, 16_384).block_bytes > 500_000 * 8 * 32 * 5
