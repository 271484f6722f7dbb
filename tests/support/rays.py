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
