"""The compiled part of SINR. It runs without the interpreter lock, on numbers where they lie.

| module | job |
| --- | --- |
| `lanes`, `memory` | What the rest is written in: vector registers as numbers, and pointers. |
| `products` | Matrices times lanes, and the way between rows and lanes. |
| `links`, `applying` | One link at some instants: its channels, and vectors taken through it. |
| `hermitian`, `eigen` | Gram matrices, elimination and eigenvectors, a problem in each lane. |
| `precoding`, `reception` | The entry points, for the steps of `sinr.engine`. |
| `channels` | The entry points that form channel matrices and their energies. |
| `records`, `signatures` | What Python hands to the kernel, and its types in Numba. |
| `compiler`, `shortcuts` | The decorators for all of the above, and what halves Numba's time. |
| `caching`, `manifest` | The folder that spares compiling twice, and its files' checksums. |
| `__main__` | The child process that compiles for that folder. |
"""

import threading
from functools import cache
from types import SimpleNamespace

POOLED = 16  # so many small problems fill the lanes of any processor

# The modules whose functions are marked with `compiler.entry`.
ENTRY_MODULES = tuple(f"{__name__}.{module}" for module in ("precoding", "reception", "channels"))

_LOADING = threading.Lock()


@cache
def load() -> SimpleNamespace:
    """The kernel's entry points as attributes, ready to be called from any thread.

    The first call loads them from the cache, and compiles them if that is empty or damaged.
    It also imports Numba, so a process that computes no SINR never does.

    Raises `SetupError` if there is no kernel to be had. The next call then tries again.
    """
    with _LOADING:
        return _load_once()


@cache
def _load_once() -> SimpleNamespace:
    """Threads that waited for the lock in `load` get what the first of them loaded."""
    from csistore.sinr.kernel import caching

    files = caching.fill()
    # Only now, so that Numba does not take its memory here while the child process runs.
    from csistore.sinr.kernel import compiler

    return SimpleNamespace(**compiler.load_entries(ENTRY_MODULES, files))
