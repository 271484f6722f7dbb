"""Units that a file states, and the parameters that state them."""

import numpy as np
import pytest

from csistore.errors import InvalidInputError
from tests.formats.series import read_series
from tests.support.data import noise, npz
from tests.support.files import DELAYS, PRESENT, RAGGED, X, hdf5
from tests.support.reading import read, same

SERIES, TICKS = noise(*X.shape, 3, seed=3), np.array([0, 2, 9])
DOPPLERS = 1e8 * DELAYS - 50


def with_units(units, **variables):
    def label(root):
        for name, unit in units.items():
            root[name].attrs["units"] = unit

    return hdf5(label, **variables)


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [
        ("ms", 1e-3),
        ("Nanoseconds", 1e-9),
        ("\u00b5s", 1e-6),
        ("[ns]", 1e-9),
        (np.bytes_("usec"), 1e-6),
        (np.bytes_("\u03bcs".encode()), 1e-6),
        (np.array([b"picoseconds"]), 1e-12),
        (["ns"], 1e-9),
        ("s", 1),
        ("", 1),
    ],
)
def test_delays_are_read_in_their_unit_and_minus_one_stays_no_path(unit, seconds):
    delays = np.where(PRESENT, DELAYS / seconds, -1)
    reading = read(with_units({"delays": unit}, channels=RAGGED, delays=delays))
    assert same(reading.delays, DELAYS * PRESENT)
    assert not reading.warnings


@pytest.mark.parametrize(
    ("unit", "hertz"),
    [("kHz", 1e3), ("mHz", 1e-3), ("MHz", 1e6), ("hertz", 1), ("s-1", 1), ("rad/s", 0.5 / np.pi)],
)
def test_dopplers_and_frequencies_are_read_in_their_unit(unit, hertz):
    body = with_units({"dopplers": unit}, channels=X, dopplers=DOPPLERS / hertz)
    assert same(read(body).dopplers, DOPPLERS)
    offsets = 3e4 * np.arange(6)
    body = with_units({"frequencies": unit}, channels=X, frequencies=offsets / hertz)
    assert same(read_series(body).sampling.frequencies, offsets)


@pytest.mark.parametrize(
    ("name", "unit", "values", "remedy"),
    [
        ("delays", "samples", DELAYS, "delay_unit"),
        ("delays", "m", DELAYS, "delay_unit"),
        ("delays", "Hz", DELAYS, "delay_unit"),
        ("delays", ["ns", "us"], DELAYS, "delay_unit"),
        ("delays", 1e-9, DELAYS, "delay_unit"),
        ("dopplers", "m/s", DOPPLERS, "dopplers=none"),
        ("times", "slots", TICKS, "time_unit"),
        ("times", "months since 2026-01-01", TICKS, "time_unit"),
        ("frequencies", "subcarriers", np.arange(6), "subcarrier_spacing"),
    ],
)
def test_a_unit_that_is_not_understood_is_refused(name, unit, values, remedy):
    with pytest.raises(InvalidInputError, match=f"{name} has the unit .*{remedy}"):
        read_series(with_units({name: unit}, channels=SERIES, **{name: values}))


@pytest.mark.parametrize(("unit", "warned"), [("nanoseconds", 0), ("ticks", 0), ("ms", 2)])
def test_a_parameter_is_applied_once_and_a_contradiction_is_told(unit, warned):
    units = {"delays": unit, "times": unit}
    body = with_units(units, channels=SERIES, delays=1e9 * DELAYS, times=TICKS)
    reading = read_series(body, delay_unit="ns", time_unit="ns")
    assert same(reading.delays[..., 0], DELAYS)
    assert same(reading.sampling.times, TICKS / 1e9)
    assert ["the unit 'ms'" in text for text in reading.warnings] == [True] * warned


def test_numpys_time_deltas_and_dates_are_seconds():
    nanoseconds = np.round(1e9 * DELAYS)
    delays = np.where(PRESENT, nanoseconds.astype("m8[ns]"), np.timedelta64("NaT"))
    assert same(read(npz(channels=RAGGED, delays=delays)).delays, nanoseconds * PRESENT / 1e9)
    for times, seconds in [
        (TICKS.astype("m8[ms]"), [0, 0.002, 0.009]),
        (TICKS.astype(">m8[500us]"), [0, 0.001, 0.0045]),
        (TICKS.astype("m8[m]"), [0, 120, 540]),
        (np.datetime64("2026-01-01", "ns") + TICKS.astype("m8[ms]"), 1767225600 + TICKS / 1e3),
    ]:
        reading = read_series(npz(channels=SERIES, times=times))
        np.testing.assert_allclose(reading.sampling.times, seconds, rtol=2e-16)
        assert not reading.warnings


def test_dates_count_from_the_files_own_date_which_an_addition_must_share():
    body = with_units({"times": "milliseconds since 2026-01-01"}, channels=SERIES, times=TICKS)
    reading = read_series(body)
    assert (reading.sampling.times.tolist(), reading.warnings) == ([0, 0.002, 0.009], [])
    (warning,) = read_series(body, into=reading.sampling).warnings
    assert "counts from 2026-01-01" in warning


@pytest.mark.parametrize(
    ("times", "warned"),
    [(TICKS * 1000, True), (1.76e12 + TICKS, True), (1.76e9 + TICKS, False), (TICKS, False)],
)
def test_timestamps_that_cannot_be_seconds_bring_a_warning(times, warned):
    body = npz(channels=SERIES, times=times)
    assert any("time_unit" in text for text in read_series(body).warnings) == warned
    reading = read_series(body, time_unit="ms")
    assert (reading.sampling.times.tolist(), reading.warnings) == ((times / 1e3).tolist(), [])


@pytest.mark.parametrize("choices", [{}, {"snapshot_interval": 2}])
def test_time_unit_without_times_is_refused(choices):
    with pytest.raises(InvalidInputError, match="time_unit is given, but no times"):
        read_series(npz(channels=SERIES), time_unit="ms", **choices)
