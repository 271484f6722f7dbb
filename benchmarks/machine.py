"""What this machine can do at best."""

import platform
import re
from pathlib import Path

import numpy as np
import psutil

from benchmarks.page import table
from benchmarks.timing import THREADS, timed


def run(bench):
    """`gemm` is in floating-point operations a second, and `bandwidth` in bytes a second."""

    def rate(work, left, right):
        def product(thread):
            return left[thread] @ right[thread]

        runs = (timed(lambda: list(bench.threads.map(product, range(THREADS)))) for _ in range(7))
        return THREADS * work / min(seconds for seconds, _ in runs)

    side, matrices = (256, 1) if bench.quick else (1536, 32)
    square = np.ones((THREADS, side, side), np.complex64)
    wide = np.ones((THREADS, matrices, 401, 8192), np.complex64)
    description = Path("/proc/cpuinfo").read_text()
    named = re.search(r"model name\s*: (.*)", description)
    vectors = ", AVX-512" if "avx512f" in description else ", AVX2" * ("avx2" in description)
    return {
        "processor": (named[1] if named else platform.machine()) + vectors,
        "cores": THREADS,
        "memory": psutil.virtual_memory().total,
        "gemm": rate(8 * side**3, square, square),
        "bandwidth": rate(wide[0].nbytes, wide[..., :1, :401], wide),
    }


def limits(bench):
    """The figures of `run`, which are measured only if none are saved."""
    if "machine" not in bench.results:
        bench.results["machine"] = run(bench)
    return bench.results["machine"]


def show(figures, pages):
    header = "processor", "cores", "memory", "complex64 matrix products", "memory bandwidth"
    row = [
        figures["processor"],
        figures["cores"],
        f"{figures['memory'] / 2**30:.0f} GiB",
        f"{figures['gemm'] / 1e9:.0f} GFLOP/s",
        f"{figures['bandwidth'] / 1e9:.0f} GB/s",
    ]
    pages.put("machine", table(header, [row]))
