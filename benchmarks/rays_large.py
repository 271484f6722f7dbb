"""The size of the paper's headline network, whose dense tensors no small machine can hold."""

from functools import partial

from benchmarks import stores
from benchmarks.judge import judge_of, worst_mean
from benchmarks.page import duration, percent, size, table
from benchmarks.sinr import TIME, ask_full_load

DROP = "rays-large"


def run(bench):
    figures, compression = stores.measure(bench, DROP), bench.compression(DROP).handle
    error = worst_mean(judge_of(bench, DROP).of_service(compression, ["full_load"]))
    seconds = bench.in_turns({"sinr": partial(ask_full_load, compression, TIME)})
    return figures | seconds | {"error": error}


def show(figures, pages):
    source, made = figures["source"], figures["compression"]
    cells = {
        "dense": size(figures["dense"]),
        "ray list in zstd": size(figures["rival"]["bytes"]),
        "exact source": f"{size(source['bytes'])}, in {duration(source['seconds'])}",
        "compression": f"{size(made['bytes'])} of {figures['form']}",
        "time to compress": duration(made["seconds"]),
        "peak memory": size(made["memory"]),
        "error at full load": percent(figures["error"]),
        "SINR at one frequency": duration(figures["sinr"]),
    }
    pages.put(DROP, table(["", DROP], cells.items()))
