"""The geometry of the page's charts, in a box of WIDTH by HEIGHT with y pointing down."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csistore.api.page.axes import Axis
from csistore.channel.linalg import Array

WIDTH, HEIGHT = 260, 130
SHADES = 6

_MOST_CELLS = 8192  # in the map of links, at 14 bytes of the page each
_LEAST_ERROR = 1e-5  # smaller ones would only stretch the scale


def draw(
    report: Mapping[str, Any],
    target: float | None,
    link_bytes: Sequence[Sequence[int]] = (),
    sinr_percentiles: Sequence[Sequence[float]] = (),
    trials: Sequence[float] = (),
    users: int | None = None,
) -> dict[str, Any]:
    """Each chart of a finished compression by name, or None for one that it has no figures for.

    Args:
        report: The compression's report.
        target: The SINR error that was asked for.
        link_bytes: (station, user), or means over equal bins of the users.
        sinr_percentiles: (exact or compressed, percentile).
        trials: The SINR error of each trial of the search.
        users: How many there are, if `link_bytes` has bins.
    """
    percentiles, objective = np.array(sinr_percentiles), np.array(report["objective"])
    uses = {name: x for name, x in (report.get("uses") or {}).items() if x["streams"]}
    return {
        "uses": _uses(uses, target) if uses else None,
        "distribution": _distribution(percentiles) if percentiles.size else None,
        "convergence": _search(np.array(trials), target) if trials else _sweeps(objective),
        "map": _map(np.array(link_bytes), users) if link_bytes else None,
    }


def _uses(uses: Mapping[str, Mapping[str, Any]], target: float | None) -> dict[str, Any]:
    """A dot for the mean error of each use."""
    shown = np.clip(
        [x["mean"] for x in uses.values()] + [target] * bool(target), _LEAST_ERROR, None
    )
    x = Axis.decades(shown.min(), shown.max(), _percent)
    y = Axis(-0.5, len(uses) - 0.5, dict(enumerate(reversed(list(uses)))))
    dots = [
        (_across(x, use["mean"]), _down(y, row), use["in_scope"])
        for row, use in enumerate(reversed(list(uses.values())))
    ]
    return _ticks(x, y) | {"dots": dots, "target": target and _across(x, target)}


def _distribution(percentiles: Array) -> dict[str, Any]:
    """Exact and compressed SINR, without the extremes that would set the scale."""
    decibels = 10 * np.log10(percentiles[:, 1:-1].clip(1e-300))
    x = Axis.around(decibels[0, 0], decibels[0, -1], "{:g} dB".format)
    y, shares = Axis.around(0, 1, _percent), np.linspace(0.01, 0.99, decibels.shape[1])
    return _ticks(x, y) | {"lines": [_points(x, row, y, shares) for row in decibels]}


def _sweeps(objective: Array) -> dict[str, Any]:
    y = Axis.around(objective.min(), objective.max(), "{:.6g}".format)
    return _steps(objective, 0, y) | {"title": "Objective of the fit, by sweep"}


def _search(errors: Array, target: float | None) -> dict[str, Any]:
    y = Axis.around(0, 1.05 * max(errors.max(), target or 0), _percent)
    title = (
        "SINR error of the worst use in scope, with its margin, by trial. The last is as stored."
    )
    return _steps(errors, 1, y) | {"title": title, "target": target and _down(y, target)}


def _steps(values: Array, first: int, y: Axis) -> dict[str, Any]:
    """Values that are numbered from `first`. A lone one is a level line."""
    last, lone = first + len(values) - 1, len(values) == 1
    x = Axis.counting(first, last, margin=0.5 * lone)
    places = np.linspace(x.low, x.high, len(values) + lone)
    return _ticks(x, y) | {"lines": [_points(x, places, y, np.resize(values, len(places)))]}


def _map(link_bytes: Array, users: int | None) -> dict[str, Any]:
    """One path of unit squares for each shade, on a logarithmic scale. Empty links stay blank.

    In a large network, a square is the mean over neighbouring users and stations.
    """
    stations, users = len(link_bytes), users or link_bytes.shape[1]
    link_bytes = _binned(link_bytes.T, WIDTH).T
    link_bytes = _binned(link_bytes, min(HEIGHT, _MOST_CELLS // link_bytes.shape[1]))
    used = link_bytes[link_bytes > 0] if link_bytes.any() else np.zeros(1, int)
    edges = np.geomspace(max(used.min(), 1), max(used.max(), 1), SHADES + 1)[1:-1]
    shades = np.where(link_bytes > 0, np.digitize(link_bytes, np.sort(edges)), -1)
    paths = [
        "".join(f"M{u} {k}h1v1h-1z" for k, u in np.argwhere(shades[::-1] == s))
        for s in range(SHADES)
    ]
    x, y = (Axis.counting(0, count - 1, margin=0.5) for count in (users, stations))
    return _ticks(x, y) | {
        "columns": link_bytes.shape[1],
        "rows": len(link_bytes),
        "is_binned": link_bytes.shape != (stations, users),
        "paths": paths,
        "least": int(np.ceil(used.min())),
        "most": int(np.ceil(used.max())),
    }


def _binned(values: Array, most: int) -> Array:
    """The means over runs of rows, so that at most so many are left."""
    if len(values) <= most:
        return values
    ends = np.arange(1, most) * len(values) // most
    return np.array([run.mean(0) for run in np.array_split(values, ends)])


def _ticks(x: Axis, y: Axis) -> dict[str, Any]:
    return {
        "x": [(_across(x, value), label) for value, label in x.ticks.items()],
        "y": [(_down(y, value), label) for value, label in y.ticks.items()],
    }


def _points(x: Axis, across: ArrayLike, y: Axis, up: ArrayLike) -> str:
    pairs = zip(np.ravel(across), np.ravel(up), strict=True)
    return " ".join(f"{_across(x, a)},{_down(y, b)}" for a, b in pairs)


def _across(axis: Axis, value: float) -> float:
    return round(WIDTH * float(axis.place(value)), 1)


def _down(axis: Axis, value: float) -> float:
    return round(HEIGHT * (1 - float(axis.place(value))), 1)


def _percent(share: float) -> str:
    return f"{100 * share:g}%"
