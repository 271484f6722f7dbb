"""The paper's results table at 8 x 256 antennas."""

from functools import partial

from benchmarks.baseline import DenseBaseline, check_agreement
from benchmarks.judge import judge_of
from benchmarks.machine import limits
from benchmarks.page import duration, table
from benchmarks.sinr import FREQUENCY, TIME, ask_full_load
from tests.support.data import CONDITIONS

DROP, RANKS, QUICK_RANKS = "rays-small", (8, 130, 120), (4, 16, 30)
PUBLISHED = {  # R_s, R_t and e_c
    "groupwise": (4.74, 1.35, 0.109),
    "shared": (4.75, 1.20, 0.134),
    "individual": (3.98, 0.16, 0.065),
}
FIRST_USER = {"interference": "first_user"}
REQUEST = FIRST_USER | {"scope": "full_load", "weighting": "uniform", "max_sweeps": 0}


def ranks_of(bench):
    return QUICK_RANKS if bench.quick else RANKS


def at_fixed_ranks(bench, model):
    return bench.compression(DROP, model=model, ranks=ranks_of(bench), **REQUEST)


def run(bench):
    """The dense tensors leave room for one model's cores, so the service restarts for each."""
    for model in PUBLISHED:
        at_fixed_ranks(bench, model)
    figures = {}
    exact = ask_full_load(bench.source(DROP).handle, TIME, **FIRST_USER)
    judge_of.cache_clear()
    bench.restart()
    bandwidth, baseline = limits(bench)["bandwidth"], DenseBaseline(bench.drop(DROP), bench.threads)
    dense = partial(baseline.full_load, FREQUENCY, TIME, **CONDITIONS, **FIRST_USER)
    check_agreement(exact, dense())
    for model in PUBLISHED:
        compression = at_fixed_ranks(bench, model).handle
        ask = partial(ask_full_load, compression, TIME, **FIRST_USER)
        seconds = bench.in_turns({"ours": ask, "dense": dense})
        figures[model] = seconds | {
            "storage_ratio": compression.report["storage_ratio"],
            "error": compression.report["sinr_error"]["mean"],
            "share_of_bandwidth": baseline.tensors.nbytes / seconds["dense"] / bandwidth,
        }
        bench.restart()
    return figures


def show(figures, pages):
    def row(model, x):
        storage, speed, error = PUBLISHED[model]
        return [
            f"`{model}`",
            f"{x['storage_ratio']:.2f} ({storage:.2f})",
            f"{x['dense'] / x['ours']:.2f} ({speed:.2f})",
            f"{x['error']:.1%} ({error:.1%})",
            duration(x["ours"]),
            f"{x['share_of_bandwidth']:.0%}",
        ]

    header = (
        "model",
        "R_s",
        "R_t",
        "e_c",
        "csistore's time",
        "the dense pass's share of the bandwidth",
    )
    pages.put("paper", table(header, [row(*item) for item in figures.items()]))
