"""Run the benchmarks, and write their tables into docs/performance*.md."""

import argparse
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import (
    against_tensorly,
    cluster,
    compression,
    first_start,
    growth,
    load,
    machine,
    nr_loop,
    paper,
    peers,
    samples,
    size,
    slot,
    small_links,
    speed,
    uses,
    waves,
)
from benchmarks.bench import ROOT, Bench
from benchmarks.page import publish

SECTIONS = {
    "machine": machine.run,
    "compression": compression.run,
    "uses": uses.run,
    "waves": waves.run,
    "size": size.run,
    "tensorly": against_tensorly.run,
    "sinr": speed.run,
    "slot": slot.run,
    "links": small_links.run,
    "nr": nr_loop.run,
    "peers": peers.run,
    "start": first_start.run,
    "paper": paper.run,
    "growth": growth.run,
    "samples": samples.run,
    "load": load.run,
    "dask": cluster.run,
}
DROP_NAMES = sorted(
    {x for name, seed in uses.DROPS + size.SEEDED for x in (name, f"{name}-{seed}")}
)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small drops; writes no docs")
    parser.add_argument(
        "--drops",
        type=lambda names: names.split(","),
        default=[],
        help="only these rows of uses, size, sinr and peers, such as clusters,rays-small-2",
    )
    parser.add_argument("--work", type=Path, default=ROOT / "benchmarks" / "work", help="scratch")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    if unknown := set(options.drops) - set(DROP_NAMES):
        parser.error(f"no such drop: {', '.join(unknown)}. There are {', '.join(DROP_NAMES)}")
    with Bench(options.work.resolve(), options.quick, options.drops) as bench, threadpool_limits(1):
        for name in options.sections or SECTIONS:
            table = SECTIONS[name](bench)
            print(f"\n## {name}\n\n{table}", flush=True)
            if not options.quick:
                publish(name, table)


if __name__ == "__main__":
    main()
