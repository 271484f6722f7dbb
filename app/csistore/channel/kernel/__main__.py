"""The child process in which `caching.fill` compiles."""

import gc
import os
import sys
import threading

from csistore.channel import kernel


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.set_threshold(50_000)  # the compiler makes millions of objects
    kernel.entry_points()
