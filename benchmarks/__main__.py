"""Run the benchmarks, and write their tables and plots into the performance pages and README.

Each section is a module, and has a marked place of the same name on a page. Its `run(bench)`
measures and returns the figures, which are saved in the work folder at once. Its
`show(figures, pages)` writes them. A table that joins several sections names those in `SHOWS`.
"""

import argparse
import math
import sys
import time
import traceback
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import (
    against_tensorly,
    channels,
    first_start,
    grids,
    headline,
    load,
    machine,
    nr_accuracy,
    nr_loop,
    paper,
    promise,
    ranks,
    rays_large,
    sinr,
    sionna_peer,
    size,
    stores,
)
from benchmarks.bench import Bench
from benchmarks.drops import CITY, OPTIONS
from benchmarks.page import ROOT, Pages
from benchmarks.samples import response, series
from benchmarks.timing import timed
from csistore.errors import UnverifiedWarning

SECTIONS = {  # in the order of the run: what decides most for a user comes first
    "machine": machine,
    "stores": stores,
    "sinr": sinr,
    "nr": nr_loop,
    "nr-accuracy": nr_accuracy,
    "channels": channels,
    "promise": promise,
    "ranks": ranks,
    "sionna": sionna_peer,
    "start": first_start,
    "load": load,
    "grids": grids,
    "tensorly": against_tensorly,
    "paper": paper,
    "size": size,
    "response": response,
    "series": series,
    "rays-large": rays_large,
}
TABLES = SECTIONS | {"headline": headline}
UPLOADS = [*OPTIONS, CITY, nr_accuracy.MOVING, response.UPLOAD, series.ONE_SNAPSHOT]


def parse_options():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__.splitlines()[0]
    )
    add = parser.add_argument
    add("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all but rays-large")
    add("--work", type=Path, default=ROOT / "benchmarks" / "work", help="keeps drops and results")
    add("--quick", action="store_true", help="tiny drops; the pages go into the work folder")
    add("--pages", type=Path, help="write copies of the pages, and the plots, into this folder")
    add("--missing", action="store_true", help="skip the sections that have saved results")
    add("--saved", action="store_true", help="measure nothing, and only write the pages")
    add("--minutes", type=float, default=math.inf, help="start no section after so many")
    add(
        "--anew",
        type=lambda names: names.split(","),
        default=[],
        metavar="NAMES",
        help=f"upload and compress these again: all, or some of {','.join(UPLOADS)}",
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    if unknown := set(options.anew) - {"all", *UPLOADS}:
        parser.error(f"no such upload: {', '.join(unknown)}")
    return options


def succeeds(step, *arguments):
    """A failure is printed, and costs no other section its turn."""
    try:
        step(*arguments)
    except Exception:
        traceback.print_exc()
        return False
    return True


def shown_in(table):
    """The sections whose figures a table has."""
    return getattr(TABLES[table], "SHOWS", [table])


def write(table, results, pages):
    """Without saved figures a table says so, and never keeps those of another run."""
    if missing := [name for name in shown_in(table) if name not in results]:
        pages.clear(table, missing)
    else:
        TABLES[table].show(*(results[name] for name in shown_in(table)), pages)


def main():
    options = parse_options()
    deadline = time.monotonic() + 60 * options.minutes
    # Queries leave a compression's scope on purpose, and the tables show what warnings would say.
    warnings.simplefilter("ignore", UnverifiedWarning)
    with Bench(options.work.resolve(), options.quick) as bench, threadpool_limits(1):
        folder = options.pages or (bench.work / "pages" if options.quick else ROOT)
        pages = Pages(folder.resolve())

        def unwritten(tables):
            return {table for table in tables if not succeeds(write, table, bench.results, pages)}

        bench.forget(options.anew)
        wanted = options.sections or [name for name in SECTIONS if name != "rays-large"]
        skipped = SECTIONS if options.saved else set(bench.results) if options.missing else ()
        failed = unwritten(TABLES)
        for name in (name for name in wanted if name not in skipped):
            if time.monotonic() > deadline:
                print(f"{name} is left out, since the time is up", flush=True)
                continue
            print(f"{name}:", flush=True)
            seconds, measured = timed(succeeds, bench.measure, name, SECTIONS[name].run)
            print(f"{name} {'took' if measured else 'failed after'} {seconds:.0f} s", flush=True)
            tables = {table for table in TABLES if name in shown_in(table)}
            failed = failed - tables | unwritten(tables) | (set() if measured else {name})
    print(f"The pages are in {pages.folder}.")
    if failed:
        sys.exit(f"These failed: {' '.join(sorted(failed))}")


if __name__ == "__main__":
    main()
