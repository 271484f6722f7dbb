"""Files that invite a misreading: each is read right, or the caller is told what settles it."""

import re

import numpy as np
import pytest

from csistore.errors import InvalidInputError
from tests.support.data import ROOT, noise, npy, npz
from tests.support.files import (
    DELAYS,
    LEFT,
    PRODUCT,
    RAGGED,
    READABLE,
    RIGHT,
    X,
    cells,
    hdf5,
    mat,
    sionna,
)
from tests.support.reading import read, same

FILES = ROOT / "tests" / "data" / "files"
OURS = "user,station,rx,tx,path"
UPLINK = X.transpose(1, 0, 3, 2, 4)


def file(name):
    return (FILES / name).read_bytes()


def response(spacing):
    """X at 16 subcarriers."""
    return X @ np.exp(-2j * np.pi * spacing * DELAYS[:, :, None, :, None] * np.arange(16))


# For each: the file, the request, and what the refusal says.
REFUSED = {
    "nanoseconds": (file("delays_ns.npz"), {}, "delay_unit"),
    "nanoseconds called seconds": (file("delays_ns.npz"), {"delay_unit": "s"}, "delay_unit"),
    "neoradium": (file("neoradium_imitation.npz"), {"snapshot": 0}, "delay_unit"),
    "a unit of nothing": (npz(channels=X), {"delay_unit": "ns"}, "no delays"),
    "decibels": (file("gains_db.npz"), {}, "all negative.*decibels"),
    "decibels in cells": (mat(H=cells(-90 - abs(X))), {}, "decibels"),
    "decibels by name": (npz(gain_dB=10 * X.real), {}, "decibels"),
    "a carrier in dopplers": (npz(channels=X, dopplers=3.5e9 + DELAYS), {}, "hertz"),
    "paths.a": (file("rt_paths_a_los.npz"), {}, r"carrier's phase.*paths\.cir\("),
    "paths.a alone": (npz(a=noise(2, 3, 4, 2, 8, 6).real), {}, r"paths\.cir\("),
    "taps": (file("rt_taps.npz"), {}, "fits: axes=user,rx,station,tx,snapshot,path [^;]*$"),
    "unnamed delays": (file("rt_unnamed.npz"), {}, "delays=arr_1"),
    "absent delays": (npz(channels=X), {"delays": "tau"}, "'tau'.*parameter delays"),
    "another drop's tau": (npz(a=sionna(X), tau=DELAYS[:2]), {}, "tau .* does not fit"),
    "axes against tau": (
        file("rt_squeezed.npz"),
        {"axes": OURS},
        "does not fit.*fits: axes=user,rx,station,tx,path [^;]*$",
    ),
    "two layouts": (
        npz(h=noise(2, 2, 2, 2, 2, 2), tau=np.zeros((2, 2, 2))),
        {},
        "several known layouts",
    ),
    "NaN with a delay": (npz(channels=np.where(RAGGED, X, np.nan), delays=DELAYS), {}, "NaN"),
    "NaN amid paths": (npz(channels=np.where(np.arange(6) == 2, np.nan, X)), {}, "NaN"),
    "only NaN": (npz(channels=np.nan * X), {}, "NaN and nothing else"),
    "an uplink of users alone": (
        npy(UPLINK[0]),
        {"axes": "user,rx,tx,path", "direction": "uplink"},
        "direction=downlink.*axes=user,tx,rx,path",
    ),
}


@pytest.mark.parametrize(("body", "choices", "words"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_names_its_cause(body, choices, words):
    with pytest.raises(InvalidInputError, match=words):
        read(body, **choices)


# For each: the file, what its warning says, and the request that settles it.
WARNED = {
    "deepmimo's default": (file("dm_default_ofdm.npz"), "subcarriers", {"domain": "paths"}),
    "deepmimo's wide subcarriers": (
        npz(arr_0=response(5e6)[:, 0], arr_1=response(5e6)[:, 1]),
        "subcarriers by default",
        {"domain": "paths"},
    ),
    "smooth slices": (npz(channels=response(3e4)), "much like the next", {"domain": "paths"}),
    "coordinates": (npz(channels=X, freqs=np.arange(6)), "freqs has as many", {"domain": "paths"}),
    "times": (npz(channels=X, times=np.arange(6)), "may be snapshots", {"axes": OURS}),
    "h5write": (
        file("matlab_h5write.h5"),
        "5 users, 8 stations.*axes=path,tx,rx,station,user",
        {"axes": "path,tx,rx,station,user"},
    ),
    "h5write under our name": (
        hdf5(channels_re=X.real.T, channels_im=X.imag.T),
        "6 users, 8 stations",
        {"axes": "path,tx,rx,station,user"},
    ),
    "as many snapshots as paths, squeezed": (
        npz(a=noise(3, 4, 2, 6, 6), tau=DELAYS),
        "axes=user,rx,station,path,snapshot",
        {"axes": "user,rx,station,tx,path"},
    ),
    "halves last": (file("flat_reim_last.npy"), "name it part", {"axes": OURS[:-4] + "part"}),
    "an uplink": (file("rt_uplink.npz"), "direction=uplink", {"direction": "uplink"}),
    "large receivers": (npz(channels=UPLINK), "direction=downlink", {"direction": "downlink"}),
    "microseconds": (npz(channels=X, delays=1e6 * DELAYS), "as seconds", {"delay_unit": "us"}),
    "a stray tau": (npz(channels=X, tau=np.arange(9)), "tau .* does not fit", {"delays": "none"}),
    "two delays": (npz(channels=X, tau=DELAYS, toa=2 * DELAYS), "toa would", {"delays": "toa"}),
    "rays by antenna": (
        file("rt_per_antenna.npz"),
        "spread of up to 1781 ns",
        {"delays": "none", "dopplers": "none"},
    ),
    "a real array": (
        file("rt_cir_nonsynthetic.npz"),
        "spread of up to 35.85 ns",
        {"delays": "none", "dopplers": "none"},
    ),
}


@pytest.mark.parametrize(("body", "words", "remedy"), WARNED.values(), ids=WARNED)
def test_a_warning_names_the_parameter_that_ends_it(body, words, remedy):
    warnings = " ".join(read(body).warnings)
    assert re.search(words, warnings)
    assert all(re.search(f"parameter {name}|{name}=", warnings) for name in remedy)
    assert read(body, **remedy).warnings == []


@pytest.mark.parametrize(
    ("name", "choices"),
    [
        ("delays_ns.npz", {"delay_unit": "ns"}),
        ("neoradium_imitation.npz", {"delay_unit": "ns", "snapshot": 0}),
        ("rt_uplink.npz", {"direction": "uplink"}),
        ("rt_uplink.npz", {"direction": "uplink", "axes": "ue,rx,bs,tx,path,snapshot"}),
        ("rt_uplink.npz", {"direction": "uplink", "axes": "bs,rx,ue,tx,path,snapshot"}),
        ("matlab_h5write.h5", {"axes": "path,tx,rx,station,user"}),
        ("flat_reim_last.npy", {"axes": "user,station,rx,tx,part"}),
        ("cdl_info.mat", {}),
        ("nan_paths.npz", {}),
    ],
)
def test_a_reported_file_reads_as_its_truth(name, choices):
    (path,) = FILES.glob(f"{name.partition('.')[0]}.truth.*")
    reading = read(file(name), **choices)
    if path.suffix == ".npz":
        with np.load(path) as truth:
            assert same(reading.channels, truth["channels"])
            assert same(reading.delays, truth["delays"])
    else:
        assert same(reading.channels, np.load(path))
    assert reading.warnings == []


@pytest.mark.parametrize(
    ("name", "choices", "frequency"),
    [
        ("rt_squeezed", {}, 5e7),
        ("rt_unnamed", {"delays": "arr_1"}, 5e7),
        ("rt_taps", {"axes": "user,rx,station,tx,snapshot,path"}, 0),
    ],
)
def test_sionna_rts_files_give_its_own_response(name, choices, frequency):
    reading = read(file(f"{name}.npz"), **choices)
    delays = reading.delays[:, :, None, None] if frequency else 0
    found = (reading.channels * np.exp(-2j * np.pi * frequency * delays)).sum(-1)
    with np.load(FILES / f"{name}.expected.npz") as theirs:
        expected = theirs["cfr"][0, list(theirs["frequencies"]).index(frequency)]
        error = np.linalg.norm(found[*theirs["links"].T] - expected) / np.linalg.norm(expected)
    assert error < (1e-3 if frequency else 0.05)  # 32 taps cut the sinc short
    assert reading.warnings == []


PATH_GAINS = np.empty((3, 2), object)
for pair in np.ndindex(3, 2):
    PATH_GAINS[pair] = X[pair].T[None]

# For each: the file, the request, the channels, and the delays.
SETTLED = {
    "a satellite": (npz(channels=X, delays=4e-3 + DELAYS), {}, X, 4e-3 + DELAYS),
    "small negative amplitudes": (npz(channels=-1e-6 * abs(X)), {}, -1e-6 * abs(X), None),
    "deepmimo's rays": (npz(arr_0=PRODUCT[:, 0], arr_1=PRODUCT[:, 1]), {}, PRODUCT, None),
    "h5write with delays": (hdf5(H=X.T, tau=DELAYS.T), {}, X, DELAYS),
    "sionna under any name": (npz(h=sionna(X)[None], tau=DELAYS[None]), {}, X, DELAYS),
    "cells of path gains": (mat(pathGains=PATH_GAINS), {}, X, None),
    "one subcarrier of a response": (
        npz(h_freq=X, frequencies=np.arange(6)),
        {"axes": "user,station,rx,tx,snapshot", "snapshot": 2},
        X[..., 2:3],
        None,
    ),
    "uplink factors": (
        npz(left=RIGHT.mT.swapaxes(0, 1), right=LEFT.mT.swapaxes(0, 1), tau=DELAYS.swapaxes(0, 1)),
        {"direction": "uplink"},
        PRODUCT,
        DELAYS,
    ),
}


@pytest.mark.parametrize(("body", "choices", "channels", "delays"), SETTLED.values(), ids=SETTLED)
def test_a_file_that_settles_its_reading_has_no_warning(body, choices, channels, delays):
    reading = read(body, **choices)
    assert same(reading.channels, channels)
    assert reading.delays is None if delays is None else same(reading.delays, delays)
    assert reading.warnings == []


@pytest.mark.parametrize(
    ("absent", "words"),
    [(np.s_[1], "all paths of a link"), (np.s_[..., 4:], "the last paths of a link")],
)
def test_nan_that_no_delays_confirm_as_padding_has_a_warning(absent, words):
    padded, truth, delays = X.copy(), X.copy(), DELAYS.copy()
    padded[absent], truth[absent], delays[absent] = np.nan, 0, np.nan
    reading = read(npz(channels=padded))
    assert same(reading.channels, truth)
    (warning,) = reading.warnings
    assert f"NaN in {words}" in warning
    assert read(npz(channels=padded, delays=delays)).warnings == []


def test_serving_of_an_uplink_is_for_its_transmitters():
    reading = read(npz(channels=UPLINK, serving=[1, 0, 1]), direction="uplink")
    assert reading.serving.tolist() == [1, 0, 1]


def test_one_link_needs_no_name():
    assert read(npy(UPLINK[0, 0]), single=True).warnings == []


RECIPES = "sionna", "sionna rt", "sionna rt halves", "deepmimo stations", "deepmimo ragged"
RECIPES += "quadriga", "quadriga-lib", "path gains", "cells", "struct array", "v7.3", "a struct"


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_has_no_warning(name):
    assert read(READABLE[name][0]).warnings == []
