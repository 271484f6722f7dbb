"""What the drops take as a source and as a compression, and what it costs to make those."""

import zarr

from benchmarks.drops import HEADLINE
from benchmarks.page import duration, size, table
from benchmarks.rivals import best_file


def tables_of(bench, compression):
    """The Zarr group of a compression, as docs/format.md describes it."""
    (folder,) = bench.folder_of(compression).glob("*.zarr")
    return zarr.open_group(folder, mode="r")


def form(bench, compression):
    group = tables_of(bench, compression)
    if "rx_ports" not in group:
        return "Tucker cores"
    waves = group["rx_ports"][:][group["path_count"][:] > 0] > 0
    return "plane waves" if waves.all() else "plane waves and Tucker cores"


def measure(bench, name):
    drop, source, compression = bench.drop(name), bench.source(name), bench.compression(name)
    return {
        "shape": drop.shape,
        "dense": drop.dense_bytes,
        "source": source.costs(),
        "compression": compression.costs(),
        "form": form(bench, compression.handle),
        "rival": best_file(bench, name),
    }


def run(bench):
    return {name: measure(bench, name) for name in HEADLINE}


def show(figures, pages):
    lines = {
        "dense": lambda x: size(x["dense"]),
        "the best other file": lambda x: f"{size(x['rival']['bytes'])}, {x['rival']['name']}",
        "exact source": lambda x: size(x["source"]["bytes"]),
        "compression": lambda x: f"**{size(x['compression']['bytes'])}**, {x['form']}",
        "time to upload": lambda x: duration(x["source"]["seconds"]),
        "time to compress": lambda x: duration(x["compression"]["seconds"]),
        "peak memory": lambda x: size(x["compression"]["memory"]),
    }
    rows = [[line, *map(cell, figures.values())] for line, cell in lines.items()]
    pages.put("stores", table(["", *figures], rows))
