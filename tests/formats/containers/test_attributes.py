"""Packed arrays and named dimensions, as xarray writes them to Zarr and as h5py does."""

import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray

from csistore.errors import InvalidInputError, UnreadableError
from tests.formats.samples import records, zarr_zip, zipped
from tests.formats.series import read_series
from tests.support.data import noise
from tests.support.files import DELAYS, LEFT, PRESENT, PRODUCT, RAGGED, RIGHT, X, hdf5
from tests.support.reading import read, same

OURS = "user", "station", "rx", "tx", "path"
SQUARE = noise(3, 3, 3, 3, 3, 3, seed=5)  # no shape can tell its axes apart
SQUARE_DELAYS = np.random.default_rng(2).uniform(0, 1e-6, (3, 3, 3))


def by_xarray(variables, version=3, encoding=None):
    with tempfile.TemporaryDirectory() as root, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        xarray.Dataset(variables).to_zarr(root, mode="w", zarr_format=version, encoding=encoding)
        files = sorted(path for path in Path(root).rglob("*") if path.is_file())
        return zipped({str(path.relative_to(root)): path.read_bytes() for path in files})


def with_attributes(attributes, **variables):
    return hdf5(lambda root: [root[x].attrs.update(attributes) for x in variables], **variables)


@pytest.mark.parametrize("version", [2, 3])
def test_packed_parts_delays_and_times_are_unpacked(version):
    gains = np.where(PRESENT[:, :, None, None], X, np.nan + 1j * np.nan)[..., None] * [1, 2]
    variables = {
        "H_re": ((*OURS, "time"), gains.real),
        "H_im": ((*OURS, "time"), gains.imag),
        "delays": (("user", "station", "path"), np.where(PRESENT, 1e9 * DELAYS, np.nan)),
        "time": ("time", [1.76e9, 1.76e9 + 0.5]),
    }
    variables["delays"] += ({"units": "ns"},)
    encoding = {
        "H_re": {"dtype": "i4", "scale_factor": 1e-7, "_FillValue": -(2**31)},
        "H_im": {"dtype": "u4", "scale_factor": 2e-7, "add_offset": -20.0, "_FillValue": 0},
        "delays": {"dtype": "f4", "_FillValue": -9999.9},
        "time": {"dtype": "i2", "scale_factor": 0.25, "add_offset": 1.76e9, "_FillValue": -1},
    }
    reading = read_series(by_xarray(variables, version, encoding))
    assert same(reading.channels, RAGGED[..., None] * [1, 2])
    assert same(reading.delays[..., 0], DELAYS * PRESENT)
    assert (reading.sampling.times.tolist(), reading.warnings) == ([1.76e9, 1.76e9 + 0.5], [])


def test_plain_zarr_is_unpacked_and_its_default_fill_is_no_gap():
    counts = np.round(2 * X.real).astype(np.int16)
    assert same(
        read(zarr_zip({"H": counts}, 2, attributes={"add_offset": 2})).channels, counts + 2.0
    )
    assert same(read(with_attributes({"_FillValue": 0}, H=counts)).channels, counts)


def test_records_and_unsigned_bytes_are_unpacked():
    counts = np.round(20 * X)
    body = with_attributes({"scale_factor": [0.05]}, H=records(counts, ("I", "Q"), "i2"))
    assert same(read(body).channels, counts / 20)
    stored = (counts.real + 128).astype("u1").view("i1")
    body = with_attributes({"_Unsigned": "true", "add_offset": "-128"}, H=stored)
    assert same(read(body).channels, counts.real)


def test_a_gap_inside_a_path_is_refused():
    counts = np.round(100 * X.real).astype(np.int16)
    counts[1, 1, 2, 3, 0] = -32768
    with pytest.raises(InvalidInputError, match=r"User 1, station 1.*NaN"):
        read(with_attributes({"missing_value": -32768}, H=counts))


@pytest.mark.parametrize("scale", ["large", [1, 2], np.nan])
def test_a_scale_that_is_not_one_number_is_refused(scale):
    with pytest.raises(UnreadableError, match="scale_factor of H"):
        read(with_attributes({"scale_factor": scale}, H=X.real))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("start", [np.timedelta64(0, "ns"), np.datetime64("2026-01-01", "ns")])
def test_xarrays_time_deltas_and_dates_are_seconds(version, start):
    nanoseconds = np.round(1e9 * SQUARE_DELAYS)
    variables = {
        "H": ((*OURS, "snapshot"), SQUARE),
        "delay": (("user", "station", "path"), nanoseconds.astype("m8[ns]")),
        "snapshot": start + np.array([0, 500, 9000], "m8[us]"),
    }
    reading = read_series(by_xarray(variables, version))
    assert same(reading.delays[..., 0], nanoseconds / 1e9)
    assert (reading.sampling.times.tolist(), reading.warnings) == ([0, 5e-4, 9e-3], [])


def labelled(**variables):
    """Each is (dimensions, values)."""

    def fill(root):
        for name, (dimensions, values) in variables.items():
            root[name] = values
            for axis, label in zip(root[name].dims, dimensions, strict=True):
                axis.label = label

    return hdf5(fill)


@pytest.mark.parametrize("order", list(itertools.permutations(range(5)))[7::29])
@pytest.mark.parametrize(
    "names",
    [("UE", "bs_index", "rx_antenna", "n_tx", "taps"), ("rx", "tx", "rx_ant", "tx_ant", "path")],
)
def test_named_dimensions_settle_the_axes(order, names):
    channels = [names[i] for i in order], SQUARE[..., 0].transpose(order)
    delays = (names[4], names[1], names[0]), SQUARE_DELAYS.T
    reading = read(labelled(H=channels, tau=delays))
    assert same(reading.channels, SQUARE[..., 0])
    assert same(reading.delays, SQUARE_DELAYS)
    assert not reading.warnings


def test_a_netcdf_dimension_without_coordinates_names_its_axis_and_holds_no_times():
    def fill(root):
        root["H"] = SQUARE.T
        for axis, name in zip(root["H"].dims, (*OURS, "time")[::-1], strict=True):
            root[name] = np.zeros(3, "f4")
            root[name].make_scale("This is a netCDF dimension but not a netCDF variable.    3")
            axis.attach_scale(root[name])

    reading = read_series(hdf5(fill))
    assert same(reading.channels, SQUARE)
    assert reading.sampling.times.tolist() == [0, 1, 2]
    assert ["numbered" in text for text in reading.warnings] == [True]


def test_a_dimension_of_subcarriers_makes_a_response_at_its_coordinates():
    variables = {
        "csi": (("subcarrier", "tx", "run", "user"), X[:, :1, 0].T),
        "subcarrier": ("subcarrier", 30 * np.arange(-3, 3), {"units": "kHz"}),
    }
    reading = read_series(by_xarray(variables))
    assert same(reading.channels[..., 0], X[:, :1, :1])
    assert same(reading.sampling.frequencies, 3e4 * np.arange(-3, 3))
    assert not reading.warnings


@pytest.mark.parametrize(
    "names", [("user", "station", "tx", "rx", "path"), ("tx", "rx", "tx_ant", "rx_ant", "path")]
)
def test_an_uplink_keeps_the_users_that_its_dimensions_name(names):
    body = labelled(H=(names, SQUARE[..., 0]), delays=((*names[:2], "path"), SQUARE_DELAYS))
    reading = read(body, direction="uplink")
    assert same(reading.channels, SQUARE[..., 0])
    assert same(reading.delays, SQUARE_DELAYS)


def test_path_factors_may_name_their_dimensions():
    left = ("user", "station", "path", "rx", "rank")[::-1], LEFT.T
    right = ("station", "user", "path", "rank", "tx"), RIGHT.swapaxes(0, 1)
    assert same(read(labelled(left=left, right=right)).channels, PRODUCT)


def test_axes_outranks_the_names_with_a_warning():
    body = labelled(H=(OURS, X), delays=(("user", "station", "path"), DELAYS))
    assert not read(body, axes=",".join(OURS)).warnings
    reading = read(body, axes="station,user,rx,tx,path")
    assert same(reading.channels, X.swapaxes(0, 1))
    assert same(reading.delays, DELAYS.swapaxes(0, 1))
    assert ["names the axes of H" in text for text in reading.warnings] == [True]


def test_no_layout_is_assumed_against_the_names_that_are_understood():
    assert same(read(labelled(channels=((*OURS[:4], "mpc"), X))).channels, X)
    with pytest.raises(InvalidInputError, match="parameter axes"):
        read(labelled(channels=(("station", "user", "rx", "tx", "mpc"), X)))


def test_parts_with_their_dimensions_in_different_orders_are_refused():
    square = SQUARE[..., 0]
    with pytest.raises(InvalidInputError, match="H_re has the dimensions"):
        read(labelled(H_re=(OURS, square.real), H_im=(OURS[::-1], square.imag.T)))
