"""The child process in which `caching.fill` compiles the kernel.

It leaves Numba's cache files below the folder that is its first argument, for the part of the
kernel that is its second. With `--public` after them, it does without `shortcuts`.
"""

import gc
import os
import sys
import threading
from pathlib import Path

from csistore.sinr.kernel import PARTS, compiler


def _end_with_parent() -> None:
    """The parent writes nothing to our standard input, so this read returns when it is gone."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.set_threshold(50_000)  # the compiler makes millions of objects
    if "--public" in sys.argv[2:]:
        compiler.use_public_compiler()
    compiler.save_entries(PARTS[sys.argv[2]], Path(sys.argv[1]))
