"""The compiled part of SINR. It runs without the interpreter lock, on numbers where they lie.

| module | job |
| --- | --- |
| `lanes`, `memory` | What the rest is written in: vector registers as numbers, and pointers. |
| `products` | Matrices times lanes, and the way between rows and lanes. |
| `links`, `carrying` | One link at some instants: its channels, and vectors taken through it. |
| `hermitian`, `eigen` | Gram matrices, elimination and eigenvectors, a problem in each lane. |
| `precoding`, `reception` | The two passes of a slot, which `radio` calls. |
| `compiler`, `caching` | Numba's options, and the folder that spares compiling twice. |
"""

import logging
import threading
from functools import cache
from importlib import import_module
from types import SimpleNamespace

log = logging.getLogger(__name__)

POOLED = 16  # so many small problems fill the lanes of any processor

_LOADING = threading.Lock()


@cache
def load() -> SimpleNamespace:
    """The entry points, for any thread. What computes no SINR never loads Numba."""
    from csistore.channel.kernel import caching

    with _LOADING:
        caching.fill()
        try:
            return entry_points()
        except Exception as error:
            if isinstance(error, ImportError) or not caching.is_filled():
                raise
            log.warning("the cached SINR kernel does not load", exc_info=error)
        caching.discard()
        caching.fill()
        return entry_points()


@cache
def entry_points() -> SimpleNamespace:
    """From the cache, or else compiled in this thread."""
    from csistore.channel.kernel import compiler

    for module in "precoding", "reception":
        import_module(f"{__name__}.{module}")
    for dispatcher, signature in compiler.ENTRIES.values():
        if not dispatcher.signatures:
            dispatcher.compile(signature)
            dispatcher.disable_compile()
    return SimpleNamespace(**{name: entry[0] for name, entry in compiler.ENTRIES.items()})
