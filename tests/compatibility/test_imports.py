"""Every name that a release listed in an `__all__` can still be imported from where it was."""

import subprocess
import sys
from importlib import import_module

import pytest

RELEASED = {
    "csistore": "Client Compression CsiStoreError Dataset __version__",
    "csistore.client": "Client Compression Dataset",
    "csistore.channel": (
        "Bases Conditions Dense Factored Grid Link MemoryNetwork Network RandomPhases Runner "
        "Sampling Schedule Shape Slot channels effective_sinr from_arrays gains make_link "
        "make_sampled_link sample_arrays sinr slot_sinr"
    ),
    "csistore.formats.drops": "Choices Drop read_drop",
    "csistore.tucker": "Ranks Report Request compress storage_ratio",
}


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_name_is_still_listed_and_is_no_module(module):
    found, names = import_module(module), RELEASED[module].split()
    assert set(names) <= set(found.__all__)
    assert all(callable(getattr(found, name)) for name in names if name != "__version__")


def test_a_program_for_the_first_release_runs_in_a_fresh_interpreter():
    program = """
from csistore.channel import *
network = from_arrays(**sample_arrays(users=4, stations=2))
schedule = Schedule.of(network, Conditions(noise_power=2.5e-14, streams=2))
print(sinr(network, schedule, Grid.of(frequencies=[0, 1e6, 2e6])).shape)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "(3, 4, 2)\n"
