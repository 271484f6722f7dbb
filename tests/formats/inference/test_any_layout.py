"""Small networks in every known layout: each is read right, refused, or carries a warning."""

from collections import Counter

import numpy as np
import pytest

from csistore.errors import InvalidInputError
from csistore.formats.containers.detection import Container
from tests.formats.series import read_series
from tests.support.data import noise
from tests.support.files import matlab_shape
from tests.support.reading import read, same

ALL = ["batch", "snapshot", "user", "station", "rx", "tx", "path"]
OURS, SIONNA = "user station rx tx path", "user rx station tx path"

# For each writer: its format, the names of its channels and delays, and their axes.
WRITERS = {
    "csistore": (".npz", "channels", "delays", OURS, "user station path"),
    "numpy": (".npz", "H", "tau", OURS, "user station path"),
    "matlab": ("MATLAB", "H", "delays", OURS, "user station path"),
    "h5write": ("HDF5", "H", "tau", "path tx rx station user", "path station user"),
    "sionna": (".npz", "a", "tau", f"batch {SIONNA} snapshot", "batch user station path"),
    "sionna a[..., 0]": (".npz", "a", "tau", f"batch {SIONNA}", "batch user station path"),
    "sionna rt": (".npz", "a", "tau", f"{SIONNA} snapshot", "user station path"),
    "sionna rt savemat": ("MATLAB", "a", "tau", f"{SIONNA} snapshot", "user station path"),
    "sionna rt by antenna": (".npz", "a", "tau", f"{SIONNA} snapshot", SIONNA),
    "sionna rt a[..., 0]": (".npz", "a", "tau", SIONNA, "user station path"),
    "sionna rt renamed": (".npz", "h", "delays", SIONNA, "user station path"),
    "deepmimo": (".npz", "channel", "toa", "user rx tx path", "user path"),
    "5g toolbox": ("MATLAB", "pathGains", "pathDelays", "snapshot path tx rx", "path"),
    "neoradium": (".npz", "pathGains", "pathDelays", "snapshot rx tx path", "path"),
    "quadriga": ("MATLAB", "coeff", "delay", "rx tx path snapshot", "path"),
}


def arranged(array, axes):
    """From the axes ALL to `axes`, with the first of each other axis."""
    kept = [axis for axis in ALL if axis in axes]
    array = array[tuple(slice(None) if axis in axes else 0 for axis in ALL)]
    return array.transpose([kept.index(axis) for axis in axes])


def saved(writer, rng):
    """A file, the request that describes it, its channels, and its delays if it has any."""
    kind, name, delays_name, *orders = WRITERS[writer]
    axes, delay_axes = (order.split() for order in orders)
    sizes = {axis: rng.choice([1, 2, 2, 3, 4]) if axis in axes else 1 for axis in ALL}
    sizes["batch"] = 1
    x = noise(*sizes.values(), seed=rng.integers(1 << 30))
    each = [sizes[axis] if axis in ("user", "station", "path") else 1 for axis in ALL]
    tau = np.broadcast_to(rng.uniform(0, 1e-6, each), x.shape)
    variables = {name: arranged(x, axes)}
    if timed := rng.random() < 0.7:
        variables[delays_name] = arranged(tau, delay_axes)
    if kind == "MATLAB":
        variables = {key: matlab_shape(value) for key, value in variables.items()}
    elif name != "channels" and x.size > 1 and rng.random() < 0.4:
        variables = {key: value.squeeze() for key, value in variables.items()}
        axes = [axis for axis in axes if sizes[axis] > 1]
    request = {"variable": name, "axes": ",".join(axes), "snapshot": 0}
    delays = tau[0, 0, :, :, 0, 0] if timed else None
    return Container(kind, variables, kind == "MATLAB"), request, x[0, 0], delays


def is_right(reading, channels, delays):
    return same(reading.channels, channels) and (delays is None or same(reading.delays, delays))


@pytest.mark.parametrize("writer", WRITERS)
def test_no_layout_is_misread_in_silence(writer):
    rng, outcomes = np.random.default_rng(list(writer.encode())), Counter()
    for _ in range(120):
        file, request, *truth = saved(writer, rng)
        case = {name: value.shape for name, value in file.variables.items()}, request
        try:
            reading = read(file, variable=request["variable"], snapshot=0, direction="downlink")
        except InvalidInputError as error:
            outcome, advice = "refused", str(error)
        else:
            advice = " ".join(reading.warnings)
            outcome = "warned" if advice else "right"
            assert advice or is_right(reading, *truth), case
        assert not advice or "axes" in advice, case
        outcomes[outcome] += 1
        remedied = read(file, **request, direction="downlink")
        assert is_right(remedied, *truth), case
        assert not remedied.warnings, case
    # A warning on everything would pass all of the above.
    assert outcomes["right"] >= {"csistore": 120, "deepmimo": 0}.get(writer, 5), outcomes


CFR = "user rx station tx snapshot frequency"

# For each writer: its format, the name of its channels, their axes, and those of any delays.
SAMPLED = {
    "csistore's response": (".npz", "channels", "user station rx tx frequency", ""),
    "csistore's responses": (".npz", "channels", "user station rx tx frequency snapshot", ""),
    "csistore's paths": (".npz", "channels", f"{OURS} snapshot", "user station path snapshot"),
    "matlab's responses": ("MATLAB", "channels", "user station rx tx frequency snapshot", ""),
    "numpy's responses": (".npz", "h_freq", "user station rx tx frequency snapshot", ""),
    "numpy's paths": (".npz", "H", f"{OURS} snapshot", "user station path"),
    "sionna rt's cfr": (".npz", "cfr", CFR, ""),
    "sionna rt's cfr renamed": (".npz", "H", CFR, ""),
    "sionna rt's cir": (".npz", "a", f"{SIONNA} snapshot", "user station path"),
    "sionna's ofdm": (".npz", "h_freq", f"batch {CFR}", ""),
    "sionna's ofdm at one time": (".npz", "h_freq", "batch user rx station tx frequency", ""),
    "deepmimo": (".npz", "channel", "user rx tx frequency", ""),
    "quadriga": ("MATLAB", "coeff", "rx tx path snapshot", "path snapshot"),
}


def saved_samples(writer, rng):
    """A file, a request with only its coordinates, its axes, and its channels."""
    kind, name, order, delay_order = SAMPLED[writer]
    axes, response = order.replace("frequency", "path").split(), "frequency" in order
    sizes = {axis: rng.choice([1, 2, 2, 3, 4]) if axis in axes else 1 for axis in ALL}
    sizes["batch"] = 1
    x = noise(*sizes.values(), seed=rng.integers(1 << 30))
    variables, request = {name: arranged(x, axes)}, {"variable": name, "direction": "downlink"}
    if delay_order and rng.random() < 0.7:
        delays = arranged(rng.uniform(0, 1e-6, x.shape), delay_order.split())
        variables["tau" if name == "a" else "delays"] = delays
    for wanted, field, parameter, axis, step in (
        (response, "frequencies", "subcarrier_spacing", "path", 3e4),
        ("snapshot" in axes, "times", "snapshot_interval", "snapshot", 1e-3),
    ):
        if wanted and sizes[axis] > 1 and rng.random() < 0.6:
            variables[field] = step * np.arange(sizes[axis])
        elif wanted:
            request[parameter] = step
    if kind == "MATLAB":
        variables = {key: matlab_shape(value) for key, value in variables.items()}
    file = Container(kind, variables, kind == "MATLAB")
    return file, request, order, np.moveaxis(x[0], 0, -1)


@pytest.mark.parametrize("writer", SAMPLED)
def test_no_sampled_layout_is_misread_in_silence(writer):
    rng, right = np.random.default_rng(list(writer.encode())), 0
    for _ in range(40):
        file, request, axes, truth = saved_samples(writer, rng)
        case = {name: value.shape for name, value in file.variables.items()}, request
        remedied = read_series(file, **request, axes=axes)
        assert same(remedied.channels, truth), case
        assert remedied.sampling.is_response == ("frequency" in axes), case
        assert remedied.sampling.is_series == ("snapshot" in axes), case
        assert not remedied.warnings, case
        try:
            reading = read_series(file, **request)
        except InvalidInputError as error:
            advice = str(error)
        else:
            if not (advice := " ".join(reading.warnings)):
                assert same(reading.channels, truth), case
                assert reading.sampling.kind == remedied.sampling.kind, case
                right += 1
        assert not advice or "axes" in advice, case
    # A warning on everything would pass all of the above.
    unconfirmed = writer.startswith("numpy") or writer.endswith(("renamed", "one time", "deepmimo"))
    assert right >= (40 if writer.startswith("csistore") else 0 if unconfirmed else 10)
