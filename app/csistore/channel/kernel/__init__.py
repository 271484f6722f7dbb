"""The compiled part of SINR. It runs without the interpreter lock, on numbers where they lie.

| module | job |
| --- | --- |
| `lanes`, `memory` | What the rest is written in: vector registers as numbers, and pointers. |
| `products` | Matrices times lanes, and the way between rows and lanes. |
| `links`, `carrying` | One link at some instants: its channels, and vectors taken through it. |
| `hermitian`, `eigen` | Gram matrices, elimination and eigenvectors, a problem in each lane. |
| `precoding`, `reception` | The two passes of a slot, which `radio` calls. |
"""

from functools import cache
from importlib import import_module
from types import SimpleNamespace

POOLED = 16  # so many small problems fill the lanes of any processor


@cache
def load() -> SimpleNamespace:
    """The entry points, compiled or from the cache. What computes no SINR never loads Numba."""
    from csistore.channel.kernel import compiler

    for module in "precoding", "reception":
        import_module(f"{__name__}.{module}")
    with compiler.one_at_a_time():
        for dispatcher, signature in compiler.ENTRIES.values():
            if not dispatcher.signatures:
                dispatcher.compile(signature)
                dispatcher.disable_compile()
    return SimpleNamespace(**{name: entry[0] for name, entry in compiler.ENTRIES.items()})
