"""The size at each scope, and the error of every use on trials that the service never saw."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from benchmarks import page
from benchmarks.bench import CITIES, DEFAULT_SCOPE, Bench, Drop, label, times
from benchmarks.exact import Array, Batch, exact_sinr
from benchmarks.trials import Trials
from tests.support.data import npz

TARGET, TAIL_FACTOR, SINR_FLOOR = 0.01, 12, 0.01
SCHEDULED = "full_load", "one_per_cell", "light_load", "multi_user"
USES = *SCHEDULED, "codebook", "handover", "uplink"
SCOPES = {"full_load": USES[:1], "scheduled": SCHEDULED, "any": USES}
RAY_SCOPES = {"rays-small": [DEFAULT_SCOPE], "rays-large": [DEFAULT_SCOPE, "any"]}

DROPS = [
    ("clusters", 1),
    ("clusters", 2),
    *((city, 1) for city in CITIES),
    ("rays-small", 1),
    ("rays-small", 2),
    ("rays-large", 1),
]
QUICK_DROPS = ("clusters", 1), ("etoile", 1), ("rays-small", 1)

# Streams that count in each case of a use. A city's errors have long tails, and cost little.
STREAMS = {"clusters": 4000, "rays-small": 3000, "rays-large": 1500} | dict.fromkeys(CITIES, 8000)
QUICK_STREAMS = 300

HEADER = [
    "drop",
    "scope",
    "size",
    "byte ratio",
    "without empty slices",
    *(f"`{use}`" for use in USES),
    "99th percentile",
    "promise",
]


class Error(NamedTuple):
    mean: float
    p99: float


def contents(bench: Bench, drop: Drop) -> tuple[Array, int]:
    """The energy of each link as (user, station), and how many slices are not empty."""

    def of_paths(pair: tuple[int, int]) -> Array:
        link = drop.link(*pair)
        if "channel" in link:
            return np.asarray((np.abs(link["channel"].astype(complex)) ** 2).sum((0, 1)))
        left, right = link["left"].astype(complex), link["right"]
        return np.einsum("pij,pji->p", left.conj().mT @ left, right @ right.conj().mT).real

    energies = np.array(list(bench.threads.map(of_paths, drop.pairs)))
    return energies.sum(1).reshape(drop.shape[:2]), int(np.count_nonzero(energies))


def stream_errors(use: str, batch: Batch, exact: Array, found: Array) -> Array:
    """Streams that are silent on both sides are left out, so that they do not thin the mean."""
    live = exact > 0 if use == "full_load" else (exact > 0) | (found > 0)
    live &= batch.counted[:, None]
    floor = 0 if use == "full_load" else SINR_FLOOR
    return np.asarray(np.abs(exact - found)[live] / np.maximum(exact[live], floor))


def errors_of(
    bench: Bench, drop: Drop, trials: Trials, streams: int, paths: dict[str, str]
) -> dict[str, dict[str, Error]]:
    """For each of the named `paths` on the service and each use, the worst of the use's cases."""
    pooled = defaultdict(list)
    for use, case, batch in trials.of(streams):
        exact, body = exact_sinr(drop, batch, bench.threads), npz(**batch.query())
        for name, path in paths.items():
            found = bench.service.array("POST", f"{path}/sinr", content=body, timeout=None)[:, 0]
            pooled[name, use, case].append(stream_errors(use, batch, exact, found))
    worst: dict[str, dict[str, Error]] = {name: {} for name in paths}
    for (name, use, case), parts in sorted(pooled.items(), key=lambda item: item[0][0]):
        errors = np.concatenate(parts)
        error = Error(errors.mean(), np.percentile(errors, 99))
        worst[name][use] = Error(*np.maximum(error, worst[name].get(use, error)))
        print(
            f"  {name}: {f'{use} {case}':<24}{len(errors):>6} streams, mean {error.mean:.3%}, "
            f"99th percentile {error.p99:.2%}",
            flush=True,
        )
    return worst


def verdict(scope: str, errors: dict[str, Error]) -> list[str]:
    """The cells of each use, of the tail and of the promise. Full load promises no tail."""
    inside = SCOPES[scope]
    tails = {use: errors[use].p99 for use in inside if use != "full_load"}
    broken = [
        f"`{use}`"
        for use in inside
        if not (errors[use].mean <= TARGET and tails.get(use, 0) <= TAIL_FACTOR * TARGET)
    ]
    means = {use: percent(errors[use].mean) for use in USES}
    return [
        *(mean if use in inside else f"*({mean})*" for use, mean in means.items()),
        percent(max(tails.values())) if tails else "none promised",
        f"**broken** in {', '.join(broken)}" if broken else "holds",
    ]


def percent(share: float) -> str:
    return f"{share:,.{2 if share < 0.02 else 1 if share < 0.2 else 0}%}"


def size_of(size: int) -> str:
    return f"{size / 1e3:.0f} kB" if size < 1e6 else f"{size / 1e6:,.{2 if size < 1e7 else 0}f} MB"


def measure(bench: Bench, name: str, seed: int) -> list[list[str]]:
    print(label(name, seed), flush=True)
    drop, scopes = bench.drop(name, seed), RAY_SCOPES.get(name, SCOPES)
    made = {scope: bench.compressed(name, seed, scope, TARGET) for scope in scopes}
    energies, filled = contents(bench, drop)
    trials = Trials(drop, energies, np.random.default_rng([38_901, seed, *name.encode()]))
    streams = QUICK_STREAMS if bench.quick else STREAMS[name]
    errors = errors_of(bench, drop, trials, streams, {scope: x.path for scope, x in made.items()})
    bench.finished_with(name, seed)
    return [
        [
            label(name, seed),
            f"`{scope}`",
            size_of(x.size),
            f"**{times(8 * math.prod(drop.shape) / x.size)}**",
            times(8 * filled * math.prod(drop.shape[2:4]) / x.size),
            *verdict(scope, errors[scope]),
        ]
        for scope, x in made.items()
    ]


def run(bench: Bench) -> str:
    rows: list[list[str]] = []
    order = [label(*drop) for drop in DROPS]
    for name, seed in bench.chosen(DROPS, QUICK_DROPS):
        rows += measure(bench, name, seed)
        if not bench.quick:  # so that a long run that is cut short keeps what it measured
            page.publish("uses", page.with_published("uses", HEADER, rows, order))
    if bench.quick:
        return page.table(HEADER, rows)
    return page.with_published("uses", HEADER, rows, order)
