"""Files of frequency responses and of time series."""

import io
import re
import tracemalloc

import numpy as np
import pytest

from csistore.channel import Sampling
from csistore.errors import InvalidInputError, TooLargeError
from csistore.formats.containers import lazy
from csistore.formats.containers.detection import Container, read_container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Choices, read_drop
from tests.formats.samples import vector
from tests.formats.series import read_series
from tests.support.data import ROOT, noise, npy, npz
from tests.support.files import (
    DELAYS,
    LEFT,
    PRESENT,
    PRODUCT,
    RAGGED,
    RIGHT,
    X,
    cells,
    hdf5,
    mat,
    mat73,
    quadriga_lib,
    sionna,
)
from tests.support.reading import same

FILES = ROOT / "tests" / "data" / "files"
OURS = "user,station,rx,tx,frequency"
HERTZ, SECONDS = 3e4 * np.arange(-3, 3), np.array([0.5, 0.6, 0.8, 0.9, 1.3])
ONE, SERIES = X[..., None], noise(*X.shape, 5, seed=3)
CFR = SERIES.transpose(0, 2, 1, 3, 5, 4)
DRIFTING = DELAYS[..., None] * np.linspace(1, 2, 5)
RAGGED_SERIES = SERIES * PRESENT[:, :, None, None, :, None]


def file(name):
    return (FILES / name).read_bytes()


def stored(name, field):
    with np.load(FILES / name) as arrays:
        return arrays[field]


def error(found, truth):
    assert found.shape == truth.shape
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def evaluated(channels, delays, hertz):
    """Both are (user, station, rx, tx, path, snapshot), or broadcast to it."""
    terms = channels[..., None] * np.exp(-2j * np.pi * delays[..., None].astype(float) * hertz)
    return terms.sum(4).swapaxes(-1, -2)


def as_sionnas(channels, name):
    """(time, frequency, link, rx, tx), for the links of an expected file."""
    return channels[*stored(f"{name}.expected.npz", "links").T].transpose(4, 3, 0, 1, 2)


@pytest.mark.parametrize(
    ("name", "choices"),
    [
        ("dm_default_ofdm.npz", {"domain": "frequency"}),
        ("freq_5d.npz", {}),
        ("measured_subcarriers.npy", {"axes": "user,tx,subcarrier"}),
        ("rt_cir_nonsynthetic.npz", {"frequencies": [0, 1e7, 5e7]}),
    ],
)
def test_a_reported_response_reads_as_its_truth(name, choices):
    reading = read_series(file(name), **choices)
    assert reading.sampling.kind == "a frequency response"
    assert error(reading.channels[..., 0], stored(f"{name[:-4]}.truth.npz", "response")) < 1e-4


def test_sionna_rts_cfr_is_a_series_of_responses():
    reading = read_series(file("rt_cfr.npz"), snapshot_interval=0.005)
    assert (
        error(as_sionnas(reading.channels, "rt_cfr"), stored("rt_cfr.expected.npz", "cfr")) < 1e-4
    )
    for name in "frequencies", "times":
        assert same(getattr(reading.sampling, name), stored("rt_cfr.expected.npz", name))
    assert reading.warnings == []


@pytest.mark.parametrize(
    ("name", "choices"), [("rt_per_antenna", {}), ("rt_time_steps", {"snapshot_interval": 0.005})]
)
def test_evaluated_paths_give_sionna_rts_own_response(name, choices):
    hertz, truth = (stored(f"{name}.expected.npz", x) for x in ("frequencies", "cfr"))
    reading = read_series(file(f"{name}.npz"), frequencies=hertz.tolist(), **choices)
    assert error(as_sionnas(reading.channels, name), truth if choices else truth[:1]) < 1e-4
    assert reading.warnings == []


def test_sionna_rts_time_steps_are_a_series_of_paths():
    hertz, truth = (stored("rt_time_steps.expected.npz", x) for x in ("frequencies", "cfr"))
    reading = read_series(file("rt_time_steps.npz"))
    found = evaluated(reading.channels, reading.delays[:, :, None, None], hertz)
    assert reading.sampling.kind == "a time series of paths"
    assert error(as_sionnas(found, "rt_time_steps"), truth) < 1e-4


def test_the_hint_for_sionna_rts_taps_gives_those_taps():
    with pytest.raises(InvalidInputError) as refusal:
        read_series(file("rt_taps.npz"))
    (axes,) = re.findall(r"axes=(\S+)", str(refusal.value))
    taps = stored("rt_taps.npz", "taps").transpose(0, 2, 1, 3, 5, 4)
    assert error(read_series(file("rt_taps.npz"), axes=axes).channels, taps) < 1e-4


def series_cells(array):
    """Each link with only its own paths, which are the axis before the snapshots."""
    result = np.empty(PRESENT.shape[:2], object)
    for pair in np.ndindex(result.shape):
        present = PRESENT[pair]
        result[pair] = array[pair][..., present, :] if present.any() else np.zeros((0, 0))
    return result


def deepmimo_cells(name):
    users = (
        [{"channel": x, "loc": np.ones(3), "LoS_status": 1.0} for x in X[:, s]] for s in (0, 1)
    )
    return mat(**{name: vector({"user": vector(x)} for x in users)})


BOTH = {"frequencies": HERTZ, "times": SECONDS}
STEP, STEPS = {"snapshot_interval": 0.1}, 0.1 * np.arange(5)
SPACING, SPACED = {"subcarrier_spacing": 15e3}, 15e3 * np.arange(6)
UPLINK = SERIES.transpose(1, 0, 3, 2, 4, 5)


def in_megahertz(root):
    root["frequencies"].attrs["units"] = "MHz"


# For each: the file, the request, and the channels with their frequencies and times.
SETTLED = {
    "ours": (npz(channels=X, frequencies=HERTZ), {}, ONE, HERTZ, None),
    "ours over time": (npz(channels=SERIES, **BOTH), {}, SERIES, HERTZ, SECONDS),
    "ours in matlab": (mat73(channels=SERIES, **BOTH), {}, SERIES, HERTZ, SECONDS),
    "our paths": (npz(channels=SERIES, times=SECONDS), {}, SERIES, None, SECONDS),
    "one link": (
        npz(channel=SERIES[0, 0], **BOTH),
        {"single": True},
        SERIES[:1, :1],
        HERTZ,
        SECONDS,
    ),
    "cells": (
        mat(channels=cells(X, 6 * PRESENT[..., 0]), frequencies=HERTZ),
        {},
        ONE * PRESENT[..., :1, None, None, None],
        HERTZ,
        None,
    ),
    "a stated unit": (
        hdf5(in_megahertz, channels=X, frequencies=HERTZ / 1e6),
        {},
        ONE,
        HERTZ,
        None,
    ),
    "by spacing": (npz(channels=X), SPACING, ONE, SPACED, None),
    "by a list": (npy(X), {"axes": OURS, "frequencies": list(HERTZ)}, ONE, HERTZ, None),
    "sionna phy": (npz(h_freq=CFR[None]), SPACING | STEP, SERIES, SPACED, STEPS),
    "cfr beside its paths": (
        npz(cfr=CFR, tau=DELAYS[..., :5], **BOTH),
        {},
        SERIES,
        HERTZ,
        SECONDS,
    ),
    "cfr in halves": (npz(cfr=[CFR.real, CFR.imag], **BOTH), {}, SERIES, HERTZ, SECONDS),
    "one snapshot of cfr": (npz(cfr=CFR, **BOTH), {"snapshot": 2}, SERIES[..., 2:3], HERTZ, None),
    "deepmimo": (npz(arr_0=X[:, 0], arr_1=X[:, 1]), SPACING, ONE, SPACED, None),
    "deepmimo's cells": (deepmimo_cells("d"), SPACING, ONE, SPACED, None),
    "an uplink": (npz(channels=UPLINK, **BOTH), {"direction": "uplink"}, SERIES, HERTZ, SECONDS),
    "a series of one": (npz(channels=X, times=[7.0]), {}, ONE, None, np.array([7.0])),
    "one by interval": (npz(channels=X), STEP, ONE, None, np.zeros(1)),
    "one of factors": (npz(left=LEFT, right=RIGHT), STEP, PRODUCT[..., None], None, np.zeros(1)),
    "path gains": (
        mat(pathGains=SERIES[0, 0].T, sampleTimes=SECONDS),
        {},
        SERIES[:1, :1],
        None,
        SECONDS,
    ),
    "paths in a workspace": (npz(channels=X, delays=DELAYS, time=3.0, **BOTH), {}, ONE, None, None),
    "sionna in a workspace": (npz(a=sionna(X), tau=DELAYS, **BOTH), {}, ONE, None, None),
}


@pytest.mark.parametrize(
    ("body", "choices", "channels", "hertz", "seconds"), SETTLED.values(), ids=SETTLED
)
def test_a_file_is_read_with_its_coordinates(body, choices, channels, hertz, seconds):
    reading = read_series(body, **choices)
    assert same(reading.channels, channels)
    for found, truth in (reading.sampling.frequencies, hertz), (reading.sampling.times, seconds):
        assert found is None if truth is None else same(found, truth)
    assert reading.interval == choices.get("snapshot_interval")
    assert reading.warnings == []


SHARED = np.repeat(DELAYS[..., None], 5, -1)
ENDING = np.where(np.arange(6)[:, None] > np.arange(5), np.nan, 1)  # (path, snapshot)

# For each: the file, the channels, and the delays of each snapshot.
TIMED = {
    "for all snapshots": (npz(channels=SERIES, delays=DELAYS), SERIES, SHARED),
    "for each": (npz(channels=SERIES, delays=DRIFTING), SERIES, DRIFTING),
    "paths that come and go": (
        npz(channels=SERIES * ENDING, delays=DRIFTING * ENDING),
        SERIES * ~np.isnan(ENDING),
        DRIFTING,
    ),
    "sionna": (npz(a=SERIES.swapaxes(1, 2)[None], tau=DELAYS[None]), SERIES, SHARED),
    "quadriga": (
        mat(c={"coeff": series_cells(SERIES), "delay": series_cells(DRIFTING)}),
        RAGGED_SERIES,
        DRIFTING,
    ),
    "quadriga-lib": (quadriga_lib(*np.moveaxis(SERIES, -1, 0)), RAGGED_SERIES, SHARED),
}


@pytest.mark.parametrize(("body", "channels", "delays"), TIMED.values(), ids=TIMED)
def test_a_series_of_paths_keeps_its_delays_or_is_evaluated_with_them(body, channels, delays):
    reading = read_series(body, **STEP)
    assert same(reading.channels, channels)
    assert same(reading.delays, delays * channels.any((2, 3)))
    response = read_series(body, frequencies=[-2e6, 0, 5e6], **STEP)
    assert same(response.channels, evaluated(channels, delays[:, :, None, None], [-2e6, 0, 5e6]))
    assert reading.warnings == response.warnings == []


def test_dopplers_may_be_given_for_each_snapshot():
    body = npz(channels=SERIES, delays=DELAYS, dopplers=1e8 * DRIFTING, times=SECONDS)
    assert same(read_series(body).dopplers, 1e8 * DRIFTING)


def test_an_uplink_is_evaluated_with_each_antenna_pairs_delays():
    delays = np.random.default_rng(0).uniform(0, 1e3, UPLINK.shape)
    choices = {"frequencies": HERTZ, "direction": "uplink", "delay_unit": "ns"}
    reading = read_series(npz(channels=UPLINK, delays=delays, times=SECONDS), **choices)
    truth = evaluated(SERIES, 1e-9 * delays.transpose(1, 0, 3, 2, 4, 5), HERTZ)
    assert same(reading.channels, truth)


# For each: the file, the request, what its warning says, and what to add to end it.
WARNED = {
    "numbered frequencies": (npy(X), {"axes": OURS}, "numbered 0, 1, 2", SPACING),
    "numbered times": (file("rt_time_steps.npz"), {}, "numbered 0, 1, 2", STEP),
    "a carrier": (npz(channels=X, frequencies=3.5e9 + HERTZ), {}, "include the carrier", SPACING),
    "gigahertz": (npz(h_freq=X, f=3.5 + HERTZ / 1e9), {"axes": OURS}, "as hertz", SPACING),
    "a carrier to evaluate at": (
        npz(channels=X, delays=DELAYS),
        {"frequencies": [3.5e9]},
        "like a carrier",
        {"frequencies": [0.0]},
    ),
    "an order": (file("freq_5d.npz"), {}, "16 frequencies.*rx,station,tx", {"axes": OURS}),
    "averaged delays": (file("rt_cir_nonsynthetic.npz"), {}, "averaged", {"frequencies": [0.0]}),
    "frequencies of another length": (
        npz(channels=X, frequencies=HERTZ[:4]),
        {},
        "may be subcarriers",
        {"domain": "paths"},
    ),
    "deepmimo's cells under any name": (
        deepmimo_cells("d"),
        {},
        "subcarriers by default",
        {"domain": "paths"},
    ),
    "unused times": (npz(channels=X, **BOTH), {}, "times was not used", {"snapshot": 0}),
}


@pytest.mark.parametrize(("body", "choices", "words", "remedy"), WARNED.values(), ids=WARNED)
def test_a_warning_names_the_parameter_that_ends_it(body, choices, words, remedy):
    warnings = " ".join(read_series(body, **choices).warnings)
    assert re.search(words, warnings)
    assert all(re.search(f"parameter {name}|{name}=", warnings) for name in remedy)
    assert read_series(body, **choices | remedy).warnings == []


def test_numbered_snapshots_have_the_interval_one():
    reading = read_series(file("rt_time_steps.npz"))
    assert (reading.sampling.times.tolist(), reading.interval) == ([0, 1, 2], 1)


def test_a_spacing_does_not_close_a_gap_in_silence():
    body = npz(channels=X, subcarriers=[-3, -2, -1, 1, 2, 3])
    (warning,) = read_series(body, **SPACING).warnings
    assert "not evenly spaced" in warning


def uneven_cells():
    links = series_cells(SERIES)
    links[0, 0] = links[0, 0][..., :3]
    return mat(channels=links)


REFUSED = {
    "both third axes": (npy(SERIES), {"axes": f"{OURS},path"}, "both path and frequency"),
    "axes against domain": (npy(X), {"axes": OURS, "domain": "paths"}, "domain is paths"),
    "few frequencies": (npz(h=X, frequencies=HERTZ[:4]), {"axes": OURS}, "list of 6"),
    "few times": (npz(channels=SERIES, times=SECONDS[:4]), {}, "list of 5"),
    "times that fall": (npz(channels=SERIES, times=-SECONDS), {}, "ascend"),
    "no step": (npz(channels=X), {"snapshot_interval": 0.0}, "above 0"),
    "nothing to evaluate": (npz(channels=X), {"frequencies": [0.0]}, "no delays"),
    "a spacing of paths": (npz(channels=X, delays=DELAYS), SPACING, "read as paths"),
    "delays of a response": (npz(h=X, t=DELAYS), {"axes": OURS, "delays": "t"}, "has none"),
    "a path with no delay": (
        npz(channels=X, delays=np.where(PRESENT, DELAYS, -1)),
        {"frequencies": [0.0]},
        "station 1: delays has no value for path 3",
    ),
    "nanoseconds": (npz(channels=X, delays=1e9 * DELAYS), {"frequencies": [0.0]}, "delay_unit"),
    "NaN for subcarriers": (npz(channels=np.where(RAGGED, X, np.nan)), SPACING, "NaN"),
    "ragged subcarriers": (mat(channels=cells(X)), SPACING, "number of frequencies"),
    "uneven snapshots": (uneven_cells(), {}, "number of snapshots.*parameter snapshot"),
    "a bare cfr": (npy(CFR), {}, "axes=user,rx,station,tx,snapshot,frequency"),
    "into other frequencies": (npy(X), {"into": Sampling(HERTZ[:4])}, "6 frequencies.*has 4"),
    "into one snapshot": (npz(cfr=CFR), {"into": Sampling(HERTZ)}, "parameter snapshot"),
}


@pytest.mark.parametrize(("body", "choices", "words"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_names_its_cause(body, choices, words):
    with pytest.raises(InvalidInputError, match=words):
        read_series(body, **choices)


@pytest.mark.parametrize("single", [True, False])
@pytest.mark.parametrize(
    ("into", "channels"),
    [
        (Sampling(HERTZ), X),
        (Sampling(HERTZ, SECONDS), SERIES),
        (Sampling(HERTZ, SECONDS), X),
        (Sampling(None, SECONDS), UPLINK),
        (Sampling(None, SECONDS), X),
    ],
)
def test_a_bare_array_is_of_the_kind_that_it_goes_into(into, channels, single):
    reading = read_series(npy(channels[0, 0] if single else channels), single, into=into)
    truth = channels.reshape(*channels.shape[:5], -1)
    assert same(reading.channels, truth[:1, :1] if single else truth)
    assert reading.sampling.kind == into.kind
    assert reading.sampling.has_frequencies_of(into)
    assert reading.warnings == []


def test_a_files_own_kind_and_frequencies_outrank_those_that_it_goes_into():
    into = {"single": True, "into": Sampling(HERTZ)}
    own = read_series(npz(channel=X[0, 0], frequencies=SPACED), **into)
    assert same(own.sampling.frequencies, SPACED)
    assert not read_series(npz(channel=X[0, 0], delays=DELAYS[0, 0]), **into).sampling.is_sampled


@pytest.mark.parametrize(
    ("sizes", "limit"), [((9000, 2), "MAX_FREQUENCIES"), ((2, 10_001), "MAX_SNAPSHOTS")]
)
def test_too_many_samples_are_refused_before_anything_is_read(sizes, limit):
    unreadable = lazy.LazyArray((3, 2, 4, 8, *sizes), np.dtype(np.complex64), read=None)
    with pytest.raises(TooLargeError, match=limit):
        read_series(Container(".npz", {"channels": unreadable}), **SPACING)


@pytest.mark.parametrize("order", [range(6), range(5, -1, -1), (4, 5, 2, 3, 1, 0)])
def test_a_long_series_in_any_order_takes_little_memory_and_few_writes(order, monkeypatch):
    series = noise(2, 2, 2, 4, 4, 10_000).astype(np.complex64)  # 10 MB
    source = io.BytesIO(npy(np.ascontiguousarray(series.transpose(order))))
    axes = ",".join(np.array([*OURS.split(","), "snapshot"])[list(order)])
    monkeypatch.setattr(lazy, "SLAB_BYTES", 1 << 18)
    with Workspace() as workspace:
        scratch, writes = workspace.file(), []
        scratch.rollover()
        write = scratch.write
        scratch.write = lambda data: writes.append(None) or write(data)
        workspace.file = lambda: scratch
        tracemalloc.start()
        drop = read_drop(read_container(source, workspace), Choices(axes=axes), workspace)
        link = drop.link(1, 0, range(6400, 6464))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert same(link.at(5).tensor(4), series[1, 0, ..., 6405])
    assert peak < series[1, 0].nbytes
    assert len(writes) < 4000  # one for each snapshot of each link would be 40,000
