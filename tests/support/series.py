"""Sampled networks, and the float64 reference on them."""

import numpy as np

from csistore.channel import sample_arrays
from tests.support import reference

FREQUENCIES = 360e3 * np.arange(-20, 20)


def moving(snapshots, interval=1e-3, users=4, stations=2, rx=4, tx=16, clusters=3, seed=0):
    """A time series of clusters, each the sum of rays with Dopplers of their own."""
    rays = sample_arrays(users, stations, rx, tx, clusters, rays=4, seed=seed)
    times = 0.5 + interval * np.arange(snapshots)
    turning = np.exp(2j * np.pi * rays["dopplers"][..., None] * times)
    x = rays["channels"][..., None] * turning[:, :, None, None]
    channels = x.reshape(users, stations, rx, tx, clusters, 4, snapshots).sum(5)
    return {
        "channels": channels.astype(np.complex64),
        "delays": rays["delays"][..., ::4],
        "times": times,
    }


def response(paths, frequencies=FREQUENCIES):
    """The frequency response of a network of paths, with or without snapshots."""
    phases = np.exp(-2j * np.pi * paths["delays"][..., None] * frequencies)
    channels = np.einsum("ukmnp...,ukpf->ukmnf...", paths["channels"], phases, optimize=True)
    times = {"times": paths["times"]} if "times" in paths else {}
    return {"channels": channels.astype(np.complex64), "frequencies": frequencies, **times}


def snapshot(series, number):
    return {"channels": series["channels"][..., number], "delays": series["delays"]}


def rebuilt(network):
    """(user, station, rx, tx, path or frequency), and snapshot in a series."""
    users, stations, *_, paths = network.shape
    sampling, found = network.sampling, []
    for segment in range(sampling.segments):
        part = network.segment(segment)
        links = [[part.antenna_link(u, k) for k in range(stations)] for u in range(users)]
        for at in range(len(sampling.span(segment))):
            found.append([[link.at(at).tensor(paths) for link in row] for row in links])
    whole = np.moveaxis(found, 0, -1)
    return whole if sampling.is_series else whole[..., 0]


def stored_channels(arrays, times, frequencies):
    """(time, frequency, user, station, rx, tx) at stored samples."""
    x = arrays["channels"].astype(complex)
    if "times" in arrays:
        x = x[..., [np.abs(arrays["times"] - t).argmin() for t in times]]
    else:
        x = x[..., None].repeat(len(times), -1)
    if "frequencies" in arrays:
        picks = [np.abs(arrays["frequencies"] - f).argmin() for f in frequencies]
        return x[:, :, :, :, picks].transpose(5, 4, 0, 1, 2, 3)
    c = reference.coefficients(arrays["delays"], 0, 0, frequencies)[0]
    return np.einsum("ukmnpt,fukp->tfukmn", x, c)


def on_samples(query, arrays, rng):
    """A random query, moved to stored samples."""
    moved = dict(query)
    for name in "times", "frequencies", "csi_times", "csi_frequencies":
        stored = arrays.get(name.removeprefix("csi_"), [0.0] if "times" in name else None)
        if name in query and stored is not None:
            moved[name] = rng.choice(stored, np.shape(query[name]))
    return moved
