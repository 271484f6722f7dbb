"""Loading the SINR kernel while the service already answers."""

import logging
import threading
import time

from csistore.sinr import kernel
from csistore.sinr.kernel import caching

log = logging.getLogger(__name__)

_IDLE_SECONDS = 10.0  # so that a service that lives only briefly does not pay for the kernel
_RETRY_SECONDS = 60.0


class WarmUp:
    """An empty cache is filled at once. The kernel is loaded once it is wanted, or soon anyway.

    A query need not come here: it calls `kernel.load` itself.
    """

    def __init__(self) -> None:
        self.loaded = self.failed = False
        self._wanted = threading.Event()

    def start(self) -> None:
        """Begin, in a thread of its own."""
        threading.Thread(target=self._run, name="warm-up", daemon=True).start()

    def hurry(self) -> None:
        """Load the kernel without further delay, or try again after a failure."""
        self._wanted.set()

    def _run(self) -> None:
        while not self.loaded:
            try:
                self._load()
            except Exception:
                log.exception("the SINR kernel cannot be compiled or loaded, so SINR will fail")
                self.failed = True
                time.sleep(_RETRY_SECONDS)
                self._wanted.clear()
                self._wanted.wait()
        for part in kernel.PARTS:  # the others are compiled now, and loaded when a query needs them
            try:
                caching.fill(part)
            except Exception:
                log.exception("a part of the kernel cannot be compiled", extra={"part": part})

    def _load(self) -> None:
        if caching.folder() is None:
            log.warning("no folder can keep the compiled SINR kernel: set NUMBA_CACHE_DIR")
        elif caching.is_filled():
            self._wanted.wait(_IDLE_SECONDS)
        kernel.load()
        self.loaded = True
        log.info("the SINR kernel is loaded")
