"""Files as QuaDRiGa, DeepMIMO, ns-3 and xarray leave them, each against its right values."""

import io

import numpy as np
import pytest

from csistore import Client
from csistore.errors import InvalidInputError
from tests.formats.series import read_series
from tests.support import reference
from tests.support.data import ROOT, load, noise, npz
from tests.support.files import DELAYS, PRESENT, RAGGED, X, cells, form, hdf5, mat
from tests.support.octave import octave
from tests.support.reading import read, same

FILES = ROOT / "tests" / "data" / "files"
INTEL_5300 = ROOT.parent / "shared" / "files" / "csiread_intel5300.npz"


def file_and_truth(name):
    return (FILES / name).read_bytes(), load((FILES / name).with_suffix(".truth.npz"))


@pytest.mark.parametrize("name", ["packed.nc", "user_block.h5", "timedeltas.zip"])
def test_a_file_gives_its_channels_and_times(name):
    body, truth = file_and_truth(name)
    reading = read_series(body)
    assert not reading.warnings
    if "times" in truth:
        assert reading.sampling.times.tolist() == truth["times"].tolist()
    assert same(
        reading.channels if "times" in truth else reading.channels[..., 0], truth["channels"]
    )


@pytest.mark.parametrize("name", ["builder_row.mat", "deepmimo_with_delays.npz", "delays_ms.h5"])
def test_a_files_paths_give_its_response(name):
    body, truth = file_and_truth(name)
    reading = read(body)
    phases = np.exp(-2j * np.pi * np.multiply.outer(truth["frequencies"], reading.delays))
    assert same(np.einsum("usrtp,fusp->fusrt", reading.channels, phases), truth["response"])
    assert not reading.warnings


def test_quadrigas_spherical_waves_are_exact_at_given_frequencies():
    body, truth = file_and_truth("spherical_waves.mat")
    reading = read_series(body, frequencies=truth["frequencies"])
    assert same(np.moveaxis(reading.channels[..., 0], -1, 0), truth["response"])
    assert not reading.warnings


def test_one_links_response_from_quadriga_is_rx_tx_frequency():
    body, truth = file_and_truth("link_response.mat")
    reading = read_series(body, subcarrier_spacing=720e3)
    assert same(reading.channels[..., 0], truth["channels"])
    assert same(reading.sampling.frequencies, 720e3 * np.arange(28))
    reading = read_series(mat(channels=X[0, 0]), subcarrier_spacing=720e3)
    assert same(reading.channels[..., 0], X[:1, :1])
    moving = noise(2, 8, 12, 5)
    reading = read_series(mat(h=moving), subcarrier_spacing=720e3, snapshot_interval=1e-3)
    assert same(reading.channels, moving[None, None])


def test_measured_timestamps_in_microseconds_need_their_unit():
    if not INTEL_5300.exists():
        pytest.skip("The measured file is absent.")
    body, axes = INTEL_5300.read_bytes(), {"axes": "snapshot,subcarrier,rx,tx"}
    assert any("time_unit" in text for text in read_series(body, **axes).warnings)
    reading = read_series(body, time_unit="us", **axes)
    assert reading.sampling.times.tolist() == (load(body)["timestamps"] / 1e6).tolist()
    assert not any("time_unit" in text for text in reading.warnings)


@pytest.mark.parametrize("name", ["spherical_waves.mat", "ns3_uma.npz"])
def test_the_manuals_recipe_leads_to_compressed_sinr(service, name):
    if name == "ns3_uma.npz":
        arrays, hertz, parameters = load(FILES / name), np.linspace(-49e6, 49e6, 5), {}
        phases = np.exp(-2j * np.pi * np.multiply.outer(hertz, arrays["delays"]))
        response = np.einsum("usrtp,fusp->fusrt", arrays["channels"], phases)
    else:
        truth = file_and_truth(name)[1]
        hertz, response = truth["frequencies"], truth["response"]
        parameters = {"frequencies": hertz}
    power = (abs(response) ** 2).mean((0, 3, 4))  # (user, station)
    conditions = {"noise_power": float(power.max(1).min()) / 10, "streams": 2}
    with Client(service.url) as client:
        dataset = client.import_file(FILES / name, **parameters)
        assert dataset.warnings == []
        compression = dataset.compress(max_sinr_error=0.01, **conditions)
        query = conditions | {"frequencies": hertz, "serving": power.argmax(1)}
        exact = reference.sinr(response, power.argmax(1), **conditions)
        np.testing.assert_allclose(dataset.sinr(**query)[0], exact, rtol=1e-3)
        assert reference.sinr_error(exact, compression.sinr(**query)[0]) < 0.01


def saved_links(names, dims=None):
    """QuaDRiGa's mat_save of the links (user, station) of X, each under its name."""
    variables = {"ChannelDims": np.array(dims or [1, len(names), 1, 1]), "Order": np.arange(1, 20)}
    for number, (pair, name) in enumerate(names.items(), 1):
        fields = {"Name": name, "Coeffs": X[pair], "Delays": DELAYS[pair][:, None]}
        variables |= {f"channel_{number:05}_{field}": x for field, x in fields.items()}
    return mat(**variables)


def named(pairs, pattern="UMa_LOS_Tx{1:04}_Rx{0:04}"):
    return {(user, station): pattern.format(9 + user, 1 + station) for user, station in pairs}


PAIRS = list(np.ndindex(3, 2))


@pytest.mark.parametrize(
    "body",
    [
        saved_links(named(PAIRS[i] for i in (4, 1, 0, 5, 3, 2))),
        saved_links(named(PAIRS, "BS{1}_MT{0}"), [6, 1, 1, 1]),
        saved_links(named(PAIRS), [2, 3, 1, 1]),
    ],
    ids=["a shuffled row", "a column", "stations first"],
)
def test_a_builders_links_are_placed_by_their_names(body):
    reading = read(body)
    assert same(reading.channels, X)
    assert same(reading.delays, DELAYS)
    assert not reading.warnings


def test_a_builders_row_may_have_one_user_one_station_or_a_gap():
    assert same(read(saved_links(named(PAIRS[:2]))).channels, X[:1])
    assert same(read(saved_links(named(PAIRS[::2]))).channels, X[:, :1])
    gap = X.copy()
    gap[0, 0] = 0
    assert same(read(saved_links(named(PAIRS[1:]))).channels, gap)


def test_carriers_and_segments_are_not_taken_for_stations():
    carriers = saved_links(named(PAIRS, "UMa_F{1:02}-Tx0001_Rx{0:04}"))
    with pytest.raises(InvalidInputError, match="parameter batch"):
        read(carriers)
    assert same(read(carriers, batch=1).channels, X[:, 1:])
    with pytest.raises(InvalidInputError, match="one row of 6 links"):
        read(saved_links(named(PAIRS, "UMa_Tx0001_Rx{0:04}_seg{1:04}")))


def test_axes_that_ignore_a_builders_names_bring_a_warning():
    (warning,) = read(saved_links(named(PAIRS)), axes="user,rx,tx,path").warnings
    assert "3 users and 2 stations" in warning


def unnamed(*arrays):
    np.savez(file := io.BytesIO(), *arrays)
    return file.getvalue()


@pytest.mark.parametrize("stations", [1, 2, 12])
def test_deepmimos_delays_follow_its_channels(stations):
    chosen = np.arange(stations) % 2
    paths = [6 - station % 2 for station in range(stations)]
    kept = np.arange(6) < np.array(paths)[:, None]  # (station, path)
    delays = np.where(PRESENT, DELAYS, np.nan)[:, chosen] * (1 + np.arange(stations))[:, None]
    channels = RAGGED[:, chosen]
    arrays = [x[:, k, ..., :n] for x in (channels, delays) for k, n in enumerate(paths)]
    reading = read(unnamed(*arrays))
    assert same(reading.channels, channels * kept[:, None, None])
    assert same(reading.delays, np.nan_to_num(delays) * kept)
    assert not reading.warnings


def test_what_follows_deepmimos_channels_may_be_no_delays():
    assert read(unnamed(*X.swapaxes(0, 1), *np.full((2, 3, 6), -80.0))).delays is None
    reading = read(unnamed(*X.swapaxes(0, 1), *np.full((2, 3, 9), 1e-7)))
    assert reading.delays is None
    assert any("No delays were read" in text for text in reading.warnings)


@pytest.mark.parametrize("size", [512, 8192, 1 << 20])
@pytest.mark.parametrize("text", [b"", b'{"a": 1}', b"-- notes", b"PK\3\4", b"MATLAB script"])
def test_a_user_block_may_have_any_size_and_content(size, text):
    body = hdf5(channels=X, userblock=size)
    assert same(read(text + body[len(text) :]).channels, X)


def test_a_form_is_no_user_block():
    start = form(name=b"", file=b"\x89").index(b"\x89")
    body = form(name=b"x" * (512 - start), file=hdf5(channels=X))
    assert body[512:516] == b"\x89HDF"
    assert same(read(body).channels, X)


def test_unequal_antenna_counts_are_refused_with_the_remedy():
    links = cells(X, np.full((3, 2), 6))
    links[1, 0] = links[1, 0][:2]
    for body in mat(channels=links), npz(arr_0=X[:, 0], arr_1=X[:, 1, :, :4]):
        with pytest.raises(InvalidInputError, match=r"zeros, to 4 rx and 8 tx.*gains.*3 dB"):
            read(body)


def test_octaves_saved_objects_are_refused_with_the_remedy(tmp_path):
    (tmp_path / "qd_channel.m").write_text(
        "classdef qd_channel < handle\nproperties\ncoeff = 1i * ones(2, 3, 4);\nend\nend\n"
    )
    octave("c = qd_channel(); c(1, 2) = qd_channel(); save -v7 c.mat c", tmp_path)
    for choices in {}, {"variable": "c"}:
        with pytest.raises(InvalidInputError, match=r"qd_channel.*mat_save"):
            read((tmp_path / "c.mat").read_bytes(), **choices)
    with pytest.raises(InvalidInputError, match=r"Octave object.*mat_save"):
        read(hdf5(**{"c/type": np.bytes_("object")}))  # all that save -hdf5 leaves of it
