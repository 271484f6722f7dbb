"""What a default compression costs, in this tree and in the released one."""

from types import SimpleNamespace

from benchmarks.bench import (
    DEFAULT_SCOPE,
    RELEASED,
    Bench,
    duration,
    mib,
)
from benchmarks.page import table
from csistore.quotas import default_worker_memory_bytes


def row(version: str, scope: str, made: SimpleNamespace, released: SimpleNamespace) -> list[str]:
    return [
        version,
        f"`{scope}`",
        f"{duration(made.seconds)}, **{made.seconds / released.seconds:.2f}x**",
        f"{duration(made.cpu_seconds)}, {made.cpu_seconds / released.cpu_seconds:.2f}x",
        f"{mib(made.memory)} of {mib(default_worker_memory_bytes())}",
    ]


def run(bench: Bench) -> str:
    name = "rays-small" if bench.quick else "rays-large"
    released = bench.released_store(name, anew=True)
    ours = bench.compressed(name, 1, DEFAULT_SCOPE)
    return table(
        [f"{name} at 1%", "default scope", "wall time", "CPU time", "peak memory, of the budget"],
        [
            row(f"commit {RELEASED}", "full_load", released, released),
            row("this version", DEFAULT_SCOPE, ours, released),
        ],
    )
