"""Two real variables that are one complex array."""

import numpy as np
import pytest

from csistore.errors import InvalidInputError
from csistore.formats.containers import lazy
from tests.formats.samples import read
from tests.support.data import npz
from tests.support.files import DELAYS, RAGGED, X, cells, hdf5, mat

SIZE, ANGLE = abs(X), np.angle(X)
DECIBELS, DEGREES = 20 * np.log10(SIZE), np.degrees(ANGLE)


def check(body, truth=X, **choices):
    np.testing.assert_allclose(read(body, **choices)[0], truth, atol=1e-5 * abs(truth).max())


@pytest.mark.parametrize(
    "names",
    [
        *("Hr Hi", "HR HI", "H_R H_I", "Hre Him", "H_REAL H_IMAG", "Hreal Himag", "realH imagH"),
        *("re_H im_H", "real imaginary", "real_part imag_part", "H_real_test H_imag_test"),
        *("I Q", "H_i H_q", "inphase quadrature", "H_real H_img"),
    ],
)
def test_halves_are_joined(names):
    real, imag = names.split()
    check(npz(**{imag: X.imag, real: X.real}))


@pytest.mark.parametrize(
    "variables",
    [
        {"amplitude": SIZE, "phase": ANGLE},
        {"absH": SIZE, "angleH": ANGLE % (2 * np.pi)},
        {"H_mag": np.asfortranarray(SIZE), "H_phase_deg": DEGREES},
        {"H_mag_dB": DECIBELS, "H_phase": np.asfortranarray(ANGLE)},
        {"H_dB": DECIBELS, "H_deg": DEGREES},
        {"amp": SIZE, "phaseRad": ANGLE + 4 * np.pi},
    ],
    ids=" ".join,
)
def test_amplitude_and_phase_are_read_in_their_units(variables, monkeypatch):
    monkeypatch.setattr(lazy, "SLAB_BYTES", 500)
    check(npz(**variables))


def test_a_unit_may_be_an_attribute():
    def units(root):
        root["amp"].attrs["units"], root["phase"].attrs["units"] = np.bytes_("dB"), "degrees"

    check(hdf5(units, amp=DECIBELS + 80, phase=DEGREES), 1e4 * X)


def test_cells_of_amplitude_and_phase_are_joined():
    check(mat(Hamp=cells(SIZE), Hphase=cells(ANGLE)), RAGGED)


def test_halves_in_a_group_keep_its_delays():
    body = hdf5(**{"run/amp": SIZE, "run/phase": ANGLE, "run/delays": DELAYS})
    np.testing.assert_array_equal(read(body)[1][0].delays, DELAYS[0, 0])


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"amp": SIZE, "phase": DEGREES}, "phase_deg for degrees or phase_rad"),
        ({"amp": SIZE, "phase": ANGLE / np.pi}, "does not tell its unit"),
        ({"amp": DECIBELS, "phase": ANGLE}, "decibels, name it amp_dB"),
        ({"amp": SIZE, "phase": ANGLE[0, 0, 0]}, "but its phase"),
        ({"real": X.real, "imaginary": X.imag[:2]}, "imaginary part"),
        ({"power": SIZE**2, "phase": ANGLE}, "both are needed"),
    ],
)
def test_what_cannot_be_joined_is_refused(variables, words):
    with pytest.raises(InvalidInputError, match=words):
        read(npz(**variables))


def test_one_half_cannot_be_chosen():
    check(body := npz(Hr=X.real, Hi=X.imag), variable="H")
    with pytest.raises(InvalidInputError, match="read together, as H"):
        read(body, variable="Hr")


def test_halves_are_joined_when_their_name_is_taken():
    check(npz(H=1.5, H_re=X.real, H_im=X.imag))


@pytest.mark.parametrize(
    ("variables", "choices"),
    [
        ({"H": X, "ray_amp": np.ones(6), "ray_phase": np.full(6, 90.0)}, {}),
        ({"H": X, "Nr": np.ones(2), "Ni": np.ones(3)}, {}),
        ({"channels": X, "amp": DECIBELS, "phase": DEGREES}, {}),
        ({"channels": X, "channel_abs": 2 * SIZE, "channel_angle": ANGLE}, {}),
        ({"Hr": X, "Hi": 2 * X}, {"variable": "Hr"}),
    ],
)
def test_names_that_pair_by_chance_do_not_hide_the_channels(variables, choices):
    check(npz(**variables), **choices)
