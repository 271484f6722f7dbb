"""Making a real service die, or find its disk full, at a chosen step."""

import json
import os
from contextlib import contextmanager
from pathlib import Path

NEVER = 10**9


class Sabotage:
    """Affects the processes that are started while `monkeypatch` lasts."""

    def __init__(self, folder, monkeypatch):
        self.folder = folder / "sabotage"
        self.folder.mkdir()
        monkeypatch.setenv("SABOTAGE", str(self.folder))
        monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("saboteur")), os.pathsep)

    @contextmanager
    def planned(self, steps, at=NEVER, fault="kill", times=1):
        """`steps` is a pattern for lines such as "worker write PATH". `at` counts those lines."""
        (self.folder / "journal").write_bytes(b"")
        plan = {"steps": steps, "at": at, "fault": fault, "times": times}
        (self.folder / "draft").write_text(json.dumps(plan))
        (self.folder / "draft").replace(self.folder / "plan.json")
        try:
            yield
        finally:
            (self.folder / "plan.json").unlink()

    @property
    def steps(self):
        return [line.strip() for line in (self.folder / "journal").read_text().splitlines()]
