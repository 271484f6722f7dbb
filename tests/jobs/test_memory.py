from types import SimpleNamespace

import pytest

from csistore.channel import from_arrays, sample_arrays
from csistore.errors import TooLargeError
from csistore.jobs.memory import allowance
from csistore.sinr import Conditions
from csistore.sinr.kernel import caching
from csistore.tucker import Request

MIB = 1 << 20


def allowed(budget, with_kernel):
    network = from_arrays(**sample_arrays(users=4, stations=2))
    source = SimpleNamespace(shape=network.shape, sampling=network.sampling, largest_link=1 << 16)
    return allowance(budget * MIB, 8, source, Request(Conditions(noise_power=1)), with_kernel)


def test_the_kernel_and_its_compiler_take_room_from_processes(monkeypatch):
    assert allowed(700, with_kernel=False).workers == 3
    assert allowed(700, with_kernel=True).workers == 2
    monkeypatch.setattr(caching, "is_filled", lambda: False)
    assert allowed(650, with_kernel=True).workers == 1


def test_the_smallest_container_still_computes_sinr():
    assert allowed(320, with_kernel=True).workers == 1
    with pytest.raises(TooLargeError, match="CSISTORE_WORKER_MEMORY_BYTES"):
        allowed(280, with_kernel=True)
