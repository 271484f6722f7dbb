"""Run the benchmarks, and write their tables into docs/performance.md."""

import argparse
import re
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import cluster, compression, growth, load, machine, paper, size, speed
from benchmarks.bench import ROOT, Bench

SECTIONS = {
    "machine": machine.run,
    "size": size.run,
    "compression": compression.run,
    "sinr": speed.run,
    "paper": paper.run,
    "growth": growth.run,
    "load": load.run,
    "dask": cluster.run,
}


def publish(name, table):
    page = ROOT / "docs" / "performance.md"
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    text = re.sub(
        f"{start}.*{end}", lambda _: f"{start}\n{table}\n{end}", page.read_text(), flags=re.S
    )
    page.write_text(text)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small drops; writes no docs")
    parser.add_argument("--work", type=Path, default=ROOT / "benchmarks" / "work", help="scratch")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    with Bench(options.work.resolve(), options.quick) as bench, threadpool_limits(1):
        for name in options.sections or SECTIONS:
            table = SECTIONS[name](bench)
            print(f"\n## {name}\n\n{table}", flush=True)
            if not options.quick:
                publish(name, table)


if __name__ == "__main__":
    main()
