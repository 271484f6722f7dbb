"""Size against SINR error on clusters: under a target, and at fixed ranks as in the paper."""

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from benchmarks.judge import SCOPES, judge_of, worst_mean

DROP, TARGETS = "clusters", (0.01, 0.1)
# For each weighting of the fit, the transmit ranks as shares of the antennas.
TX_SHARES = {"uniform": (0.25, 0.5, 0.75), "sinr": (0.0625, 0.125, 0.25)}
CURVES = {
    "uniform": "fixed ranks, uniform weights (the paper's method)",
    "sinr": "fixed ranks, weighted by SINR",
    "scheduled": "a target, scope scheduled (the default)",
    "full_load": "a target, scope full_load",
}


def run(bench):
    """For each of CURVES, points of (the worst mean error in the scope, bytes)."""
    drop, judge = bench.drop(DROP), judge_of(bench, DROP)
    *_, rx, tx, paths = drop.shape
    points = slice(1 if bench.quick else None)

    def point(scope, **request):
        made = bench.compression(DROP, scope=scope, **request)
        return worst_mean(judge.of_service(made.handle, SCOPES[scope])), made.bytes

    curves = {
        weighting: [
            point("full_load", ranks=(rx, int(share * tx), paths), weighting=weighting)
            for share in shares[points]
        ]
        for weighting, shares in TX_SHARES.items()
    }
    for scope in "scheduled", "full_load":
        curves[scope] = [point(scope, max_sinr_error=target) for target in TARGETS[points]]
    return {"dense": drop.dense_bytes, "curves": curves}


def show(figures, pages):
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.axhline(figures["dense"] / 1e6, color="grey", linestyle="--", label="dense complex64")
    for curve, label in CURVES.items():
        errors, sizes = zip(*figures["curves"][curve], strict=True)
        axes.loglog(errors, [x / 1e6 for x in sizes], "o-", label=label)
    axes.set(title=f"The drop {DROP}", xlabel="mean SINR error", ylabel="size in MB")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{100 * x:g}%"))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    axes.grid(alpha=0.3, which="both")
    figure.legend(loc="outside lower center", ncols=2, fontsize="small")
    pages.put("size", pages.plot("size", figure, f"Size against SINR error on the drop {DROP}"))
