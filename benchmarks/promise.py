"""The size at each scope, and whether the error keeps its promise in every use."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from benchmarks.drops import CITY
from benchmarks.judge import SCHEDULED, SCOPES, USES, judge_of
from benchmarks.page import percent, size, table

TARGET, TAIL_FACTOR = 0.01, 12
# The scopes of each drop. Clusters come last, since the section `size` goes on with their trials.
MEASURED = {"rays-small": ["scheduled"], "nr": ["any"], CITY: SCOPES, "clusters": SCOPES}
LOWEST, HIGHEST = 1e-4, 1.0  # of the plot


def measure(bench, name, scope):
    made = bench.compression(name, scope=scope)
    uses = SCHEDULED if name == "rays-small" else USES  # where the others would take minutes
    return {"bytes": made.bytes, "errors": judge_of(bench, name).of_service(made.handle, uses)}


def run(bench):
    return {
        name: {scope: measure(bench, name, scope) for scope in scopes}
        for name, scopes in MEASURED.items()
    }


def verdict(scope, errors):
    """The cells of the worst mean, of the tail and of the promise. Full load promises no tail."""
    inside = SCOPES[scope]
    worst = errors[max(inside, key=lambda use: errors[use]["mean"])]
    tails = {use: errors[use]["p99"] for use in inside if use != "full_load"}
    missed = [
        f"`{use}`"
        for use in inside
        if not (errors[use]["mean"] <= TARGET and tails.get(use, 0) <= TAIL_FACTOR * TARGET)
    ]
    return [
        f"{percent(worst['mean'])} ± {percent(worst['standard_error'])}",
        percent(max(tails.values())) if tails else "none promised",
        f"**missed** in {', '.join(missed)}" if missed else "kept",
    ]


def plot(figures):
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True).flat
    for axes, (name, scopes) in zip(panels, figures.items(), strict=True):
        for scope, measured in scopes.items():
            number = list(SCOPES).index(scope)
            for use, error in measured["errors"].items():
                mean, colour = error["mean"], f"C{number}"
                axes.plot(
                    min(max(mean, LOWEST), HIGHEST),
                    USES.index(use) + 0.22 * (number - 1),
                    ">" if mean > HIGHEST else "<" if mean < LOWEST else "o",
                    color=colour,
                    markerfacecolor=colour if use in SCOPES[scope] else "white",
                )
        axes.axvline(TARGET, color="black", linewidth=1)
        axes.set(title=name, xscale="log", xlim=(LOWEST / 1.5, HIGHEST * 1.5))
        axes.set(yticks=range(len(USES)), yticklabels=USES, ylim=(len(USES) - 0.5, -0.5))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{100 * x:g}%"))
        axes.grid(alpha=0.3)
    for axes in figure.axes[2:]:
        axes.set_xlabel("mean SINR error; the line is the target")
    keys = {f"scope {scope}": {"color": f"C{number}"} for number, scope in enumerate(SCOPES)}
    keys["use outside the scope"] = {"color": "grey", "markerfacecolor": "white"}
    keys["off the scale"] = keys["use outside the scope"] | {"marker": ">"}
    marks = [Line2D([], [], linestyle="", **{"marker": "o"} | style) for style in keys.values()]
    figure.legend(marks, list(keys), loc="outside lower center", ncols=len(keys))
    return figure


def show(figures, pages):
    figures = dict(reversed(figures.items()))
    rows = [
        [name, f"`{scope}`", size(x["bytes"]), *verdict(scope, x["errors"])]
        for name, scopes in figures.items()
        for scope, x in scopes.items()
    ]
    header = "drop", "scope", "size", "worst mean in the scope", "99th percentile", "promise"
    picture = pages.plot("promise", plot(figures), "The mean SINR error in each use, by scope")
    pages.put("promise", f"{picture}\n\n{table(header, rows)}")
