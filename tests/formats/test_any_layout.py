"""Small networks in every known layout: each is read right, refused, or carries a warning."""

from collections import Counter

import numpy as np
import pytest

from csistore.errors import InvalidInputError
from csistore.formats.containers import Container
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
