"""Plane waves on uniform arrays, from the positions of their elements."""

import numpy as np
from hypothesis import strategies as st

from tests.support.data import ROOT, load, noise

# ((polarisations, rows, columns), the order of those three in a port's number)
array_shapes = st.tuples(
    st.tuples(
        st.integers(1, 2), st.sampled_from([1, 2, 3, 4, 7]), st.sampled_from([1, 2, 5, 8, 13])
    ),
    st.permutations(range(3)),
)


def _response(array, rays, rng):
    """(ray, port, polarisation), with elements up to three wavelengths apart, facing anywhere."""
    sizes, order = array
    polarisation, row, column = (x.transpose(order).ravel() for x in np.indices(sizes))
    axes = np.linalg.qr(rng.normal(size=(3, 2)))[0] * rng.uniform(0.3, 3, 2)
    positions = np.stack([row, column], 1) @ axes.T + rng.normal(size=3)
    directions = rng.normal(size=(rays, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    phases = np.exp(2j * np.pi * directions @ positions.T)
    return phases[..., None] * np.eye(sizes[0])[polarisation]


def plane_waves(rx, tx, rays, seed):
    """(ray, rx, tx), with powers over 40 dB."""
    rng = np.random.default_rng(seed)
    shape = rays, rx[0][0], tx[0][0]
    gains = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * 10 ** rng.uniform(
        -2, 0, (rays, 1, 1)
    )
    return _response(rx, rays, rng) @ gains @ _response(tx, rays, rng).mT


def uncalibrated(arrays, stations=slice(None)):
    """The drop with gains about 1% apart on these stations' antennas: rays, but no plane waves."""
    name, after_tx = ("right", 0) if "right" in arrays else ("channels", 1)
    x = arrays[name].copy()
    x[:, stations] *= 1 + 0.01 * noise(x.shape[-1 - after_tx], *[1] * after_tx)
    return arrays | {name: x}


def city():
    """The ray-traced example, under csistore's own names."""
    drop = load(ROOT / "examples" / "rt_etoile.npz")
    channels = drop["a"][..., 0].transpose(0, 2, 1, 3, 4)
    return {"channels": channels, "delays": drop["tau"], "dopplers": drop["doppler"]}


def pairs_of_users(gap):
    """Three pairs of users, `gap` metres apart, before a station of 32 antennas and eight walls."""
    rng = np.random.default_rng(1)
    spots = np.array([80 + 20j, 60 - 35j, 120 + 5j])
    walls = rng.uniform(20, 150, 8) + 1j * rng.uniform(-80, 80, 8)
    reflections = 0.3 * np.exp(2j * np.pi * rng.random(8))
    arrays = traced(np.r_[spots, spots + 1j * gap], np.zeros(1), walls, reflections, rx=1, tx=32)
    return {name: arrays[name] for name in ("channels", "delays")}


def close_users(rng, gap):
    """Eight users in pairs that are `gap` metres apart and walk together, among three stations."""

    def turned(count):
        return np.exp(2j * np.pi * rng.random(count))

    spots = rng.uniform(20, 110, 4) * turned(4)
    users, velocities = np.r_[spots, spots + gap * turned(4)], np.tile(1.5 * turned(4), 2)
    stations = 130 * np.exp(2j * np.pi * np.arange(3) / 3)
    walls = rng.uniform(20, 150, 6) * turned(6)
    return traced(users, stations, walls, 0.3 * turned(6), 2, 16, velocities)


def traced(users, stations, walls, reflections, rx, tx, velocities=0):
    """A line of sight and a ray off each wall, at 3.5 GHz. Places in the plane are complex, in m.

    The arrays lie along the imaginary axis, with elements half a wavelength apart.
    """
    light, wavelength = 3e8, 3e8 / 3.5e9
    users, stations = users[:, None, None], stations[None, :, None]
    direct = np.arange(1 + len(walls)) == 0
    walls = np.r_[0, walls]
    leaving = np.where(direct, users, walls) - stations  # (user, station, path)
    arriving = np.where(direct, stations, walls) - users
    lengths = abs(leaving) + abs(arriving) * ~direct
    gains = np.r_[1, reflections] * wavelength / (4 * np.pi * lengths)
    gains = gains * np.exp(-2j * np.pi * lengths / wavelength)
    at_user, at_station = (
        np.exp(1j * np.pi * np.sin(np.angle(way))[..., None] * np.arange(size))
        for way, size in ((arriving, rx), (leaving, tx))
    )
    towards = (np.reshape(velocities, (-1, 1, 1)) * (arriving / abs(arriving)).conj()).real
    return {
        "channels": np.einsum("ukp,ukpr,ukpt->ukrtp", gains, at_user, at_station).astype("F"),
        "delays": lengths / light,
        "dopplers": towards / wavelength,
    }
