"""What this machine can do at best."""

import platform
import re
from functools import cache
from pathlib import Path

import numpy as np
import psutil

from benchmarks.bench import THREADS, timed
from benchmarks.page import table


@cache
def limits(bench):
    """Floating-point operations a second in GEMM, and bytes a second in GEMV, on all cores."""

    def rate(work, left, right):
        def product(thread):
            return left[thread] @ right[thread]

        runs = (timed(lambda: list(bench.threads.map(product, range(THREADS)))) for _ in range(7))
        return THREADS * work / min(seconds for seconds, _ in runs)

    square = np.ones((THREADS, 1536, 1536), np.complex64)
    wide = np.ones((THREADS, 32, 401, 8192), np.complex64)
    return rate(8 * 1536**3, square, square), rate(wide[0].nbytes, wide[..., :1, :401], wide)


def run(bench):
    gemm, bandwidth = limits(bench)
    named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return table(
        ["processor", "cores", "memory", "complex64 GEMM", "memory bandwidth (GEMV)"],
        [
            [
                named[1] if named else platform.machine(),
                THREADS,
                f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
                f"{gemm / 1e9:.0f} GFLOP/s",
                f"{bandwidth / 1e9:.1f} GB/s",
            ]
        ],
    )
