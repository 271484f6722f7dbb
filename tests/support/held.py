"""A service whose imports can be held before they store a link, and whose work is counted."""

import sys
from contextlib import contextmanager

from tests.support.service import Service

_PROGRAM = """
import pathlib, time
from csistore import cli
from csistore.api import bodies
from csistore.store.objects import Folder

def note(step):
    with open("steps", "a") as steps:
        print(step, file=steps)

def read_container(*arguments, read=bodies.read_container):
    note("read")
    return read(*arguments)

def put(self, key, data, put=Folder.put):
    if key.startswith("sources/"):
        note("write")
        while pathlib.Path("hold").exists():
            time.sleep(0.02)
    put(self, key, data)

bodies.read_container, Folder.put = read_container, put
cli.main()
"""


class HeldService(Service):
    def __init__(self, folder, *arguments, **settings):
        command = [sys.executable, "-c", _PROGRAM]
        super().__init__(folder, "--workers", "0", *arguments, command=command, **settings)
        self._steps, self._hold = folder / "steps", folder / "hold"
        self.forget()

    def forget(self):
        self._steps.write_text("")

    def work(self):
        """How many bodies were parsed, and how many links were stored."""
        steps = self._steps.read_text().split()
        return steps.count("read"), steps.count("write")

    @contextmanager
    def holding(self):
        self._hold.touch()
        try:
            yield
        finally:
            self._hold.unlink()
