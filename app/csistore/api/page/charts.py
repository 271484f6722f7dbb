"""The geometry of the page's charts, in a box of WIDTH by HEIGHT with y pointing down."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from csistore.channel.linalg import Array

WIDTH, HEIGHT = 260, 130
SHADES = 6


def draw(
    objective: Sequence[float],
    link_bytes: Sequence[Sequence[int]] = (),
    sinr_percentiles: Sequence[Sequence[float]] = (),
    trials: Sequence[float] = (),
) -> dict[str, Any]:
    percentiles = np.array(sinr_percentiles)
    return {
        "distribution": _distribution(percentiles) if percentiles.size else None,
        "convergence": _search(np.array(trials)) if trials else _sweeps(np.array(objective)),
        "map": _map(np.array(link_bytes)) if link_bytes else None,
    }


def _distribution(percentiles: Array) -> dict[str, Any]:
    """Exact and compressed SINR, without the extremes that would set the scale."""
    decibels = 10 * np.log10(percentiles[:, 1:-1].clip(1e-300))
    low, high = 5 * np.floor(decibels[0, 0] / 5), 5 * np.floor(decibels[0, -1] / 5) + 5
    shares = np.linspace(0.01, 0.99, decibels.shape[1])
    return {
        "lines": [_points((row - low) / (high - low), shares) for row in decibels],
        "x": [f"{low:.0f} dB", f"{(low + high) / 2:g} dB", f"{high:.0f} dB"],
        "y": ["0", "100%"],
    }


def _sweeps(objective: Array) -> dict[str, Any]:
    sweeps, top = len(objective) - 1, objective.max() or 1.0
    bottom = objective.min() if objective.min() < objective.max() else 0.0
    return {
        "title": "Objective of the fit",
        "lines": [_steps((objective - bottom) / (top - bottom))],
        "x": ["start", "", f"sweep {sweeps}"] if sweeps else ["", "one pass, no sweeps", ""],
        "y": [f"{bottom:.3g}", f"{top:.3g}"],
    }


def _search(errors: Array) -> dict[str, Any]:
    top = 1.1 * errors.max() or 1.0
    return {
        "title": "SINR error, as the precision was sought",
        "lines": [_steps(errors / top)],
        "x": ["first trial", "", "as stored"],
        "y": ["0", f"{100 * top:.2g}%"],
    }


def _steps(heights: Array) -> str:
    """Evenly spaced values. A lone one is a level line."""
    count = max(len(heights), 2)
    return _points(np.linspace(0, 1, count), np.resize(heights, count))


def _map(link_bytes: Array) -> dict[str, Any]:
    """One path of unit squares for each shade, on a logarithmic scale. Empty links stay blank."""
    stations, users = link_bytes.shape
    used = link_bytes[link_bytes > 0] if link_bytes.any() else np.zeros(1, int)
    edges = np.geomspace(max(used.min(), 1), max(used.max(), 1), SHADES + 1)[1:-1]
    shades = np.where(link_bytes > 0, np.digitize(link_bytes, np.sort(edges)), -1)
    paths = [
        "".join(f"M{u} {k}h1v1h-1z" for k, u in np.argwhere(shades == s)) for s in range(SHADES)
    ]
    return {
        "users": users,
        "stations": stations,
        "paths": paths,
        "least": used.min(),
        "most": used.max(),
    }


def _points(x: Array, y: Array) -> str:
    return " ".join(
        f"{a * WIDTH:.1f},{(1 - b) * HEIGHT:.1f}" for a, b in zip(x.clip(0, 1), y, strict=True)
    )
