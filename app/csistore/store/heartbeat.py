"""Keeping a lease alive while work goes on."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import sqlalchemy as sa

log = logging.getLogger(__name__)


@contextmanager
def heartbeat(beat: Callable[[], None], seconds: float) -> Iterator[None]:
    """Call `beat` every so often on another thread, through outages of the catalogue."""
    done = threading.Event()

    def keep_beating() -> None:
        while not done.wait(seconds):
            try:
                beat()
            except sa.exc.DBAPIError as error:
                log.warning("could not renew a lease: %s", error.orig)

    thread = threading.Thread(target=keep_beating, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
