"""Size against SINR error at the scope `full_load`, beside the paper's method."""

import json
import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, ScalarFormatter

from benchmarks import ladder, page
from benchmarks.baseline import exact_sinr
from benchmarks.bench import DROPS, ROOT, THREADS, label, times
from csistore.channel import Runner
from tests.support.data import CONDITIONS, npz
from tests.support.reference import sinr_error

TARGETS = 0.01, 0.1
DRAWS = 16
SEEDED = [(name, seed) for name in DROPS for seed in (1, 2)]
HEADER = [
    "drop",
    "target at `full_load`",
    "reported error",
    "measured error",
    "byte ratio",
    "in numbers",
    "exact source",
    "paper's method",
]


def papers_rungs(bench, drop):
    """The work folder keeps them: they are slow, and do not change with our own method."""
    file = bench.work / f"{drop.folder.name}.ladder.json"
    if not file.exists():
        file.write_text(
            json.dumps(ladder.ladder(drop, Runner(bench.threads, THREADS)), default=float)
        )
    return json.loads(file.read_text())


def measure(bench, name, seed):
    """Rows of the table, and the paper's frontier."""
    drop, service = bench.drop(name, seed), bench.service
    users, stations, *_, paths = drop.shape
    turns = np.random.default_rng([2024, seed]).random((DRAWS, users, stations, paths))
    coefficients = np.exp(2j * np.pi * turns).astype(np.complex64)
    exact = exact_sinr(drop, coefficients, bench.threads, **CONDITIONS)
    rungs, dense = papers_rungs(bench, drop), 8 * math.prod(drop.shape)
    rows = []
    for target in TARGETS:
        made = bench.compressed(name, seed, "full_load", target)
        found = service.array(
            "POST", f"{made.path}/sinr", content=npz(coefficients=coefficients, **CONDITIONS)
        )
        report, error = service.report(made.path), sinr_error(exact, found[:, 0])
        rows.append(
            {
                "target": target,
                "reported": report["sinr_error"]["mean"],
                "error": error,
                "ratio": dense / made.size,
                "numbers": report["storage_ratio"],
                "source": dense / report["source_bytes"],
                "paper": ladder.ratio_at(rungs, error),
            }
        )
        print(name, seed, rows[-1], flush=True)
    bench.finished_with(name, seed)
    return rows, ladder.frontier(rungs)


def plot(results):
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(DROPS), sharey=True), DROPS, strict=True):
        for (drop, seed), (rows, paper) in results.items():
            if drop == name:
                style = {"linestyle": "-" if seed == 1 else "--", "markersize": 4}
                ours = np.array([(row["error"], row["ratio"]) for row in rows])
                axes.loglog(*ours.T, "oC0", label=f"csistore, seed {seed}", **style)
                axes.loglog(*paper.T, "sC1", label=f"the paper's method, seed {seed}", **style)
        axes.axhline(results[name, 1][0][0]["source"], color="grey", label="exact source")
        axes.set(title=name, xlabel="mean SINR error at full load", xlim=(0.004, 0.25))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.yaxis.set_major_formatter(ScalarFormatter())
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("times smaller than dense complex64")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(ROOT / "docs" / "size.png", dpi=110)


def run(bench):
    drops = bench.chosen(SEEDED, [("clusters", 1), ("rays-small", 1)])
    results = {drop: measure(bench, *drop) for drop in drops}
    rows = [
        [
            label(*drop),
            f"{row['target']:.0%}",
            f"{row['reported']:.2%}",
            f"{row['error']:.2%}",
            f"**{times(row['ratio'])}**",
            times(row["numbers"]),
            times(row["source"]),
            times(row["paper"]) if row["paper"] else "off its ladder",
        ]
        for drop, (measured, _) in results.items()
        for row in measured
    ]
    if bench.quick:
        return page.table(HEADER, rows)
    if drops == SEEDED:
        plot(results)
    return page.with_published("size", HEADER, rows, [label(*drop) for drop in SEEDED])
