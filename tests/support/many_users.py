"""A grid of very many users with one antenna each, and their SINR in float64 without csistore."""

import numpy as np

LIGHT = 3e8
WAVELENGTH = LIGHT / 3.5e9
NOISE = 1e-13


def user_grid(users, stations=3, tx=8, rays=3, block=10, reached=0.6, seed=1):
    """Users a metre apart, who share their scatterers. A station reaches a whole block or none."""
    rng, side = np.random.default_rng(seed), int(np.ceil(users**0.5))
    spots = np.stack(np.divmod(np.arange(users), side), -1)
    masts = (side / 2 + 40) * np.exp(2j * np.pi * np.arange(stations) / stations)
    at = ((spots - side / 2) @ [1, 1j])[:, None, None]
    walls = rng.uniform(-side, side, (stations, rays - 1, 2)) @ [1, 1j]
    first = np.where(np.arange(rays) == 0, at, np.c_[np.zeros(stations), walls])
    leg = first - masts[:, None]  # (user, station, ray)
    way = np.hypot(abs(leg) + abs(at - first), 20)
    bounce = np.c_[np.ones(stations), 0.3 * np.exp(2j * np.pi * rng.random(walls.shape))]
    is_reached = (rng.random((side, side, stations)) < reached)[tuple((spots // block).T)]
    gain = bounce * WAVELENGTH / (40 * np.pi * way) * np.exp(-2j * np.pi * way / WAVELENGTH)
    steering = np.exp(1j * np.pi * np.arange(tx)[:, None] * np.sin(np.angle(leg))[:, :, None])
    channels = ((is_reached[..., None] * gain)[:, :, None] * steering)[:, :, None]
    return {"channels": channels.astype(np.complex64), "delays": way / LIGHT}


def downlink_sinr(h, serving, power, rzf=False):
    """(user,) from channels (user, station, tx), and watts (user,) of which 0 is not sent."""
    signal, received = np.zeros((2, len(h)))
    for station in np.unique(serving):
        cell = np.flatnonzero((serving == station) & (power > 0))
        w = (g := h[cell, station]).conj()
        if rzf and len(cell):
            alpha = NOISE / power[cell].mean()
            w = np.linalg.solve(w.T @ g + alpha * np.eye(h.shape[2]), w.T).T
        norms = np.linalg.norm(w, axis=1, keepdims=True)
        w = w / np.where(norms > 0, norms, 1) * np.sqrt(power[cell, None])
        signal[cell] = np.abs((g * w).sum(1)) ** 2
        received += ((h[:, station] @ (w.T @ w.conj())) * h[:, station].conj()).sum(1).real
    return signal / (received - signal + NOISE)


def stream_errors(exact, ours, floor=0.01):
    return np.abs(ours - exact)[exact > 0] / np.maximum(exact[exact > 0], floor)


def errors_by_use(x, rebuilt, delays, serving, kind, rng, loads=3):
    """The streams' errors in each use of the scope `scheduled`, at one kind of instant."""
    users, stations = x.shape[:2]
    cells = [np.flatnonzero(serving == k) for k in np.unique(serving)]

    def channels(chosen):
        turns = rng.random(delays[chosen].shape) if kind == "random" else 0 * delays[chosen]
        if kind == "band":
            turns = -rng.uniform(-1e7, 1e7) * delays[chosen]
        c = np.exp(2j * np.pi * turns)
        return [np.einsum("uktp,ukp->ukt", each[chosen, :, 0], c) for each in (x, rebuilt)]

    def errors(chosen, power, floor=0.01, rzf=False):
        found = (downlink_sinr(h, serving[chosen], power, rzf) for h in channels(chosen))
        return stream_errors(*found, floor)

    def few(levels):
        chosen = np.array([rng.choice(cell) for cell in cells])
        return errors(chosen, levels[: len(cells)])

    def two_cells():
        return 10 ** rng.uniform(-2, 0, stations) * (rng.permutation(stations) < 2)

    everyone, ones = slice(None), np.ones(users)
    draws = {
        "full_load": (loads, lambda: errors(everyone, ones, floor=0)),
        "everyone under rzf": (loads, lambda: errors(everyone, ones, rzf=True)),
        "half under rzf": (loads, lambda: errors(everyone, rng.random(users).round(), rzf=True)),
        "one_per_cell": (1500, lambda: few(ones)),
        "light_load": (1500, lambda: few(two_cells())),
    }
    return {use: np.concatenate([draw() for _ in range(n)]) for use, (n, draw) in draws.items()}
