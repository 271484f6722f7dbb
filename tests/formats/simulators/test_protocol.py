"""A simulator that csistore does not know is read once its one class is listed."""

import numpy as np
import pytest

from csistore.errors import InvalidInputError
from csistore.formats.simulators import SIMULATORS
from csistore.formats.simulators.protocol import Layout, Simulator, Unpacked
from tests.formats.series import read_series
from tests.support.data import noise, npz
from tests.support.reading import read, same

H = noise(3, 2, 4, 6, 5)  # (user, station, rx, tx, path)
DELAYS = np.random.default_rng(0).uniform(1e-8, 1e-6, (3, 2, 5))
RAYS = {"ray_field": H.transpose(1, 4, 0, 3, 2), "flight": DELAYS.transpose(1, 2, 0)}


class MadeUp(Simulator):
    name = "MadeUp"
    path_names = ("rayfield",)
    response_names = ("spectrum",)
    delay_names = ("flight",)
    time_names = ("clock",)

    def usual_layout(self, variable):
        axes = "station", "path", "user", "tx", "rx"
        return Layout(self.name, axes, certain=True) if variable.field == "rayfield" else None

    def response_layouts(self, variable):
        axes = "snapshot", "frequency", "station", "user", "tx", "rx"
        return [Layout(self.name, axes, certain=True)] if variable.field == "spectrum" else []

    def unpack(self, variables, options, matlab, limits):
        if "made_up_run0" not in variables:
            return None
        run = variables[f"made_up_run{options.batch}"]
        return Unpacked({"ray_field": run}, self.name, used_options=["batch"])


@pytest.fixture
def _listed():
    SIMULATORS.append(MadeUp())
    yield
    SIMULATORS.pop()


def test_it_is_not_understood_until_it_is_listed():
    with pytest.raises(InvalidInputError, match="Several variables"):
        read(npz(**RAYS))


@pytest.mark.usefixtures("_listed")
def test_its_names_and_layout_need_no_parameter():
    found = read(npz(**RAYS))
    assert same(found.channels, H)
    np.testing.assert_array_equal(found.delays, DELAYS)
    assert found.warnings == []


@pytest.mark.usefixtures("_listed")
def test_its_delays_must_fit_its_gains():
    with pytest.raises(InvalidInputError, match=r"flight .* does not fit ray_field"):
        read(npz(**RAYS | {"flight": np.ones(7)}))


@pytest.mark.usefixtures("_listed")
def test_its_frequency_response_and_times_are_found():
    h, hertz, seconds = noise(3, 2, 4, 6, 5, 7), 3e4 * np.arange(5), 1e-3 * np.arange(7)
    found = read_series(npz(spectrum=h.transpose(5, 4, 1, 0, 3, 2), f=hertz, clock=seconds))
    assert same(found.channels, h)
    np.testing.assert_array_equal(found.sampling.frequencies, hertz)
    np.testing.assert_array_equal(found.sampling.times, seconds)
    assert found.warnings == []


@pytest.mark.usefixtures("_listed")
def test_it_unpacks_a_file_with_a_structure_of_its_own():
    runs = {f"made_up_run{run}": (run + 1) * RAYS["ray_field"] for run in range(2)}
    assert same(read(npz(**runs), batch=1).channels, 2 * H)
