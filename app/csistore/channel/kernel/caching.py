"""Where the compiled kernel is kept, and how it gets there. This does not load Numba."""

import fcntl
import hashlib
import logging
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from csistore.errors import SetupError

log = logging.getLogger(__name__)

COMPLETE = "complete"  # the file that says that every entry point is in the folder

_KERNEL = Path(__file__).parent
_ROOT = _KERNEL.parents[2]  # the folder that holds the package
_NOT_COMPILED = "__init__.py", "__main__.py", "caching.py"
_IMPORT = re.compile(r"^from (csistore[\w.]+) import", re.M)
_PROCESSOR = re.compile(r"^(?:model name|flags|Features|CPU part)\s*:.*", re.M)
_ROOM = 16 << 20  # several times what the compiler writes


@cache
def folder() -> Path | None:
    """A folder for this kernel, in the first place that is ours and can be written, or none."""
    name = f"kernel-{_fingerprint()}"
    for place in _places():
        with suppress(OSError):
            # What is cached is code, so nobody else may have put it there.
            place.mkdir(0o700, parents=True, exist_ok=True)
            if not {place.lstat().st_uid, place.stat().st_uid} <= {os.getuid(), 0}:
                continue
            (ours := place / name).mkdir(0o700, exist_ok=True)
            if ours.lstat().st_uid != os.getuid():
                continue
            (ours / "lock").touch()
            if (ours / COMPLETE).exists() or shutil.disk_usage(ours).free >= _ROOM:
                return ours
    return None


def is_filled() -> bool:
    return (ours := folder()) is not None and (ours / COMPLETE).exists()


def fill() -> None:
    """Compile into the folder, if there is one and it lacks the kernel.

    Of the processes that come together one compiles, and the others wait for it.
    """
    if (ours := folder()) is None or is_filled():
        return
    with _locked(ours):
        if not is_filled():
            log.info("compiling the SINR kernel", extra={"folder": str(ours)})
            for leftover in ours.glob("*.nb[ic]*"):
                leftover.unlink()
            _compile_in_a_child()
            (ours / COMPLETE).touch()


def discard() -> None:
    """Have `fill` start afresh."""
    if ours := folder():
        (ours / COMPLETE).unlink(missing_ok=True)


def _places() -> list[Path]:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    places = [os.environ.get("NUMBA_CACHE_DIR"), f"{home}/csistore"]
    with suppress(OSError):
        places.append(f"{tempfile.gettempdir()}/csistore-{os.getuid()}")
    return [Path(x) for x in places if x and Path(x).is_absolute()]


def _fingerprint() -> str:
    """Of all that the machine code depends on. Numba itself watches only the file of an entry."""
    facts = [sys.implementation.cache_tag, version("numba"), version("llvmlite")]
    facts += [platform.machine(), *(os.getenv(f"NUMBA_CPU_{x}", "-") for x in ("NAME", "FEATURES"))]
    facts += [os.getenv("NUMBA_ENABLE_AVX", "-")]
    with suppress(OSError):
        facts += sorted(set(_PROCESSOR.findall(Path("/proc/cpuinfo").read_text())))
    facts += [file.read_text("utf-8") for file in _sources()]
    return hashlib.sha256("\0".join(facts).encode()).hexdigest()[:16]


def _sources() -> list[Path]:
    """The kernel's files, and those that it imports, whose constants are compiled into it."""
    own = {file for file in _KERNEL.glob("*.py") if file.name not in _NOT_COMPILED}
    modules = {name for file in own for name in _IMPORT.findall(file.read_text("utf-8"))}
    imported = {_ROOT / f"{name.replace('.', '/')}.py" for name in modules}
    return sorted(file for file in own | imported if file.is_file())


@contextmanager
def _locked(ours: Path) -> Iterator[None]:
    ours.mkdir(0o700, parents=True, exist_ok=True)  # a cache may be deleted at any time
    with (ours / "lock").open("w") as lock:
        with suppress(OSError):  # not every file system has locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _compile_in_a_child() -> None:
    """There it neither holds our interpreter lock nor leaves us its memory. It ends when we do."""
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __package__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        start_new_session=True,  # Ctrl-C is for us to handle
    ) as child:
        output = child.stdout.read() if child.stdout else b""
        status = child.wait()
    if status:
        cause = f"was killed by signal {-status}, perhaps for memory" if status < 0 else "failed"
        error = SetupError(f"The compiler of the SINR kernel {cause}. The log has its output.")
        error.add_note(output.decode(errors="replace"))
        raise error
