"""A time series, against one of its snapshots compressed alone."""

from benchmarks.judge import SCHEDULED, worst_mean
from benchmarks.page import duration, percent, size, table
from benchmarks.samples.drops import INTERVAL, Series
from benchmarks.samples.judge import SampleJudge

DROP, ONE_SNAPSHOT, STREAMS = "moving", "snapshot", 2000


def run(bench):
    series = Series(drop := bench.drop(DROP))
    arrays = drop.arrays | {"serving": drop.serving}
    middle = arrays["channels"][..., series.samples // 2]
    sources = {
        DROP: bench.source(DROP, lambda: arrays | {"snapshot_interval": INTERVAL}),
        ONE_SNAPSHOT: bench.source(ONE_SNAPSHOT, lambda: arrays | {"channels": middle}),
    }
    figures = {
        name: {"snapshots": count, "dense": count * drop.dense_bytes, "source": sources[name].bytes}
        | bench.compression(name).costs()
        for name, count in ((ONE_SNAPSHOT, 1), (DROP, series.samples))
    }
    judge = SampleJudge(bench, drop, series, STREAMS)
    figures[DROP]["error"] = worst_mean(judge.of_service(bench.compression(DROP).handle, SCHEDULED))
    return figures


def show(figures, pages):
    rows = [
        [
            x["snapshots"],
            size(x["dense"]),
            size(x["source"]),
            f"{size(x['bytes'])}, in {duration(x['seconds'])}",
            f"**{size(x['bytes'] / x['snapshots'])}**",
            percent(x["error"]) if "error" in x else "",
        ]
        for x in figures.values()
    ]
    header = "snapshots", "dense", "exact source", "compression", "for each snapshot"
    pages.put("series", table([*header, "worst mean SINR error"], rows))
