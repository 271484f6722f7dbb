"""Runs first in every process of a sabotaged service. `tests.support.sabotage` drives it.

Each step that changes a file or the catalogue is noted in a journal that the processes share,
and the plan says at which of those steps the process dies, or the disk is full.
"""

import errno
import json
import os
import re
import signal
import sys
from pathlib import Path

import sqlalchemy as sa

FOLDER = Path(os.environ["SABOTAGE"])
ROLE = "server" if "serve" in sys.orig_argv else "worker"
STORED = re.compile("/data/(sources|compressions)/")


def step(what, path=""):
    try:
        plan = json.loads((FOLDER / "plan.json").read_bytes())
    except FileNotFoundError:
        return
    if not re.search(plan["steps"], line := f"{ROLE} {what} {path}"):
        return
    with (FOLDER / "journal").open("ab", buffering=0) as journal:
        journal.write(line.encode()[:255].ljust(255) + b"\n")
        number = journal.tell() // 256 - 1
    if not plan["at"] <= number < plan["at"] + plan["times"]:
        return
    if plan["fault"] == "full":
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    try:
        if what == "write":
            (FOLDER / f"torn-{number}").write_bytes(b"PK\3\4 a write that was cut short")
            (FOLDER / f"torn-{number}").replace(path)
    finally:
        os.kill(os.getpid(), signal.SIGKILL)


def audit(event, arguments):
    if event == "open" and STORED.search(str(arguments[0])):
        path, mode, flags = arguments
        if flags & (os.O_WRONLY | os.O_RDWR):
            step("write", path)
        elif mode is None:
            step("sync", path)
    elif event in ("os.remove", "os.rmdir") and not str(arguments[0]).startswith(str(FOLDER)):
        step("delete", arguments[0])


@sa.event.listens_for(sa.Engine, "commit")
def before_commit(connection):
    step("commit")
    connection.info["committed"] = True


@sa.event.listens_for(sa.Pool, "checkin")
def after_commit(_, record):
    if record.info.pop("committed", False):
        step("committed")


sys.addaudithook(audit)
