"""Size against SINR error, on two seeds of each reference drop."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, ScalarFormatter

from benchmarks import ladder
from benchmarks.baseline import exact_sinr
from benchmarks.bench import DROPS, ROOT, THREADS, compress, table, times, upload
from csistore.channel import Runner
from tests.support.data import CONDITIONS, npz
from tests.support.reference import sinr_error

TARGETS = 0.01, 0.1
DRAWS = 16


def measure(bench, name, seed):
    """Rows of the table, and the paper's frontier."""
    drop, service = bench.drop(name, seed), bench.service
    users, stations, *_, paths = drop.shape
    turns = np.random.default_rng([2024, seed]).random((DRAWS, users, stations, paths))
    coefficients = np.exp(2j * np.pi * turns).astype(np.complex64)
    exact = exact_sinr(drop, coefficients, bench.threads, **CONDITIONS)
    rungs = ladder.ladder(drop, Runner(bench.threads, THREADS))
    dataset, dense = upload(service, drop), 8 * math.prod(drop.shape)
    rows = []
    for target in TARGETS:
        path = compress(service, dataset, conditions=CONDITIONS, max_sinr_error=target)
        found = service.array(
            "POST", f"{path}/sinr", content=npz(coefficients=coefficients, **CONDITIONS)
        )
        files = (service.folder / path.removeprefix("/v1/")).rglob("*")
        ratio = dense / sum(file.stat().st_size for file in files if file.is_file())
        report, error = service.report(path), sinr_error(exact, found[:, 0])
        rows.append(
            {
                "target": target,
                "reported": report["sinr_error"]["mean"],
                "error": error,
                "ratio": ratio,
                "numbers": report["storage_ratio"],
                "source": dense / report["source_bytes"],
                "paper": ladder.ratio_at(rungs, error),
            }
        )
        print(name, seed, rows[-1], flush=True)
    service.call("DELETE", dataset, 204)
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
        axes.set(title=name, xlabel="mean SINR error", xlim=(0.004, 0.25))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.yaxis.set_major_formatter(ScalarFormatter())
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("times smaller than dense complex64")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(ROOT / "docs" / "size.png", dpi=110)


def run(bench):
    seeds = [1] if bench.quick else [1, 2]
    names = list(DROPS)[:2] if bench.quick else DROPS
    results = {(name, seed): measure(bench, name, seed) for name in names for seed in seeds}
    if not bench.quick:
        plot(results)
    return table(
        [
            "drop",
            "seed",
            "target",
            "reported error",
            "measured error",
            "byte ratio",
            "in numbers",
            "exact source",
            "paper's method",
        ],
        [
            [
                name,
                seed,
                f"{row['target']:.0%}",
                f"{row['reported']:.2%}",
                f"{row['error']:.2%}",
                f"**{times(row['ratio'])}**",
                times(row["numbers"]),
                times(row["source"]),
                times(row["paper"]) if row["paper"] else "off its ladder",
            ]
            for (name, seed), (rows, _) in results.items()
            for row in rows
        ],
    )
