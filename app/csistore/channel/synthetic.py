"""A synthetic network of clustered rays, for trying the service. It follows no standard."""

import numpy as np

from csistore.channel.linalg import Array

NOISE_POWER = 2.5e-14  # W; suits the path loss below for streams of 1 W

_WAVELENGTH = 0.086  # m, at 3.5 GHz
_SITE_DISTANCE = 400.0  # m


def sample_arrays(
    users: int = 14,
    stations: int = 7,
    rx: int = 4,
    tx: int = 64,
    clusters: int = 6,
    rays: int = 8,
    line_of_sight: float = 0.0,
    seed: int = 0,
) -> dict[str, Array]:
    """`channels` (user, station, rx, tx, path), with `delays` and `dopplers` for each path.

    Stations stand on a ring around a central one. Each end has a dual-polarised linear array, so
    a ray's slice has rank 2. Path 0 takes the share `line_of_sight` of a link's power.
    """
    rng = np.random.default_rng(seed)
    links, paths = (users, stations), clusters * rays
    sites = _SITE_DISTANCE * np.exp(2j * np.pi * np.arange(stations) / max(stations - 1, 1))
    sites[0] = 0
    offsets = rng.uniform(40, 220, users) * np.exp(2j * np.pi * rng.random(users))
    vectors = (sites[np.arange(users) % stations] + offsets)[:, None] - sites
    loss_db = 30 + 38 * np.log10(np.abs(vectors)) + rng.normal(0, 5, links)

    def by_ray(values: Array) -> Array:
        return values.repeat(rays, axis=-1)

    def angles(centre: Array, cluster_spread: float, ray_spread: float) -> Array:
        centres = centre[..., None] + rng.normal(0, cluster_spread, (*links, clusters))
        return np.asarray(by_ray(centres) + rng.normal(0, ray_spread, (*links, paths)))

    departures = angles(np.angle(vectors), 0.25, 0.03)
    arrivals = angles(np.angle(-vectors), 1.2, 0.25)
    delays = by_ray(np.sort(rng.exponential(300e-9, (*links, clusters))))
    powers = np.exp(-delays / 250e-9)
    powers *= (1 - line_of_sight) / powers.sum(-1, keepdims=True)
    powers[..., 0] += line_of_sight
    gains = np.sqrt(powers * 10 ** (-loss_db[..., None] / 10))
    polarisation = np.exp(2j * np.pi * rng.random((*links, paths, 2, 2))) * [[1, 0.4], [0.4, 1]]
    left = gains[..., None, None] * _response(arrivals, rx) @ polarisation
    slices = left @ _response(departures, tx).mT
    speeds = rng.uniform(1, 10, (users, 1, 1))
    return {
        "channels": np.moveaxis(slices, 2, -1).astype(np.complex64, order="C"),
        "delays": delays,
        "dopplers": speeds / _WAVELENGTH * np.cos(arrivals),
    }


def _response(angles: Array, antennas: int) -> Array:
    """(..., antenna, polarisation) for crossed pairs half a wavelength apart."""
    position, polarisation = np.divmod(np.arange(antennas), 2)
    steering = np.exp(1j * np.pi * np.sin(angles)[..., None] * position)
    return np.asarray(steering[..., None] * np.eye(2)[polarisation])
