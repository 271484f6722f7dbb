"""The default compression of rays-small beside the paper's fixed ranks."""

from functools import partial

from benchmarks.judge import judge_of, worst_mean
from benchmarks.page import faster, percent, smaller, table
from benchmarks.paper import DROP, at_fixed_ranks
from benchmarks.sinr import TIME, ask_full_load


def run(bench):
    """Under interference from all users, unlike the paper's table."""
    stored = {"default": bench.compression(DROP), "fixed": at_fixed_ranks(bench, "groupwise")}
    questions = {
        name: partial(ask_full_load, x.handle, TIME, interference="all")
        for name, x in stored.items()
    }
    seconds, judge = bench.in_turns(questions), judge_of(bench, DROP)
    return {
        name: {
            "bytes": x.bytes,
            "seconds": seconds[name],
            "error": worst_mean(judge.of_service(x.handle, ["full_load"])),
        }
        for name, x in stored.items()
    }


def show(figures, pages):
    """As ratios, since the default's own size and time stand in other tables."""
    default, fixed = figures["default"], figures["fixed"]
    cells = {
        "the default's size": smaller(default["bytes"], fixed["bytes"]),
        "its SINR at one frequency": faster(default["seconds"], fixed["seconds"]),
        "its error at full load": f"{percent(default['error'])} against {percent(fixed['error'])}",
    }
    pages.put("ranks", table(list(cells), [cells.values()]))
