"""The compiled part of SINR. It runs without the interpreter lock, on numbers where they lie.

| module | job |
| --- | --- |
| `lanes`, `memory` | What the rest is written in: vector registers as numbers, and pointers. |
| `products` | Matrices times lanes, and the way between rows and lanes. |
| `links`, `applying` | One link at some instants: its channels, and vectors taken through it. |
| `steering` | The same for plane waves, from half of each steering vector. |
| `hermitian`, `eigen` | Gram matrices, elimination and eigenvectors, a problem in each lane. |
| `shared_precoders` | A vector that serves many instants, taken into the link's core first. |
| `equaliser` | The SINR behind an LMMSE equaliser. |
| `precoding`, `reception` | The entry points for the steps of `sinr.engine`. |
| `allocations` | The entry point for a downlink of grants or subbands. |
| `feedback`, `rate_bounds` | The entry points for CSI reports. |
| `channels` | The entry points that form channel matrices and their energies. |
| `records`, `signatures` | What Python hands to the kernel, and its types in Numba. |
| `compiler`, `shortcuts` | The decorators for all of the above, and what halves Numba's time. |
| `caching`, `manifest` | The folder that spares compiling twice, and its files' checksums. |
| `__main__` | The child process that compiles for that folder. |
"""

import threading
from functools import cache
from types import SimpleNamespace

POOLED = 16  # the most lanes of any processor: batch at least this many small problems

# The kernel's parts, each with the modules that hold its entry points. A part is compiled and
# cached on its own, so that the first SINR waits for no other.
PARTS = {
    "sinr": (f"{__name__}.precoding", f"{__name__}.reception"),
    "allocations": (f"{__name__}.allocations",),
    "channels": (f"{__name__}.channels",),
    "feedback": (f"{__name__}.feedback", f"{__name__}.rate_bounds"),
}

_LOADING = threading.Lock()
_LOADED: dict[str, SimpleNamespace] = {}


@cache
def load(part: str = "sinr") -> SimpleNamespace:
    """The entry points of one of `PARTS` as attributes, ready to be called from any thread.

    The first call loads them from the cache, and compiles them if that is empty or damaged.
    It also imports Numba, so a process that computes on no channels never does.

    Raises `SetupError` if there is no kernel to be had. The next call then tries again.
    """
    from csistore.sinr.kernel import caching

    files = caching.fill(part)
    with _LOADING:
        if part not in _LOADED:  # or a thread that held the lock before us has loaded it
            # Only now, so that Numba does not take its memory here while the child process runs.
            from csistore.sinr.kernel import compiler

            _LOADED[part] = SimpleNamespace(**compiler.load_entries(PARTS[part], files))
        return _LOADED[part]
