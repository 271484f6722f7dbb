"""One compression on Dask, with one worker and with two."""

import psutil

from benchmarks.bench import FULL_LOAD, compress, duration, mib, upload
from benchmarks.page import table
from tests.support.backends import dask_cluster
from tests.support.processes import job_worker


def loopback_bytes():
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def run(bench):
    rows, reports = [], []
    with bench.fresh_service("--workers", "0") as service:
        dataset, folder = upload(service, bench.drop("rays-small")), service.folder.parent
        for count in 1, 2:
            with (
                dask_cluster(folder, count) as dask,
                job_worker(folder, dask_scheduler=dask.address),
            ):
                before = loopback_bytes()
                reports.append(x := service.report(compress(service, dataset, **FULL_LOAD)))
                sent = loopback_bytes() - before
            rows.append(
                [
                    count,
                    duration(x["seconds"]),
                    f"**{reports[0]['seconds'] / x['seconds']:.2f}x**",
                    f"{mib(sent)}, {sent / x['source_bytes']:.0%} of the stored source",
                ]
            )
    return table(["Dask workers of one thread", "time", "speed-up", "between processes"], rows)
