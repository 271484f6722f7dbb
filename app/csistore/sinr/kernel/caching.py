"""Where the compiled kernel is kept, and how it gets there. This does not import Numba.

Processes share a folder, which is named after everything that the machine code depends on. Only
`fill` writes there, and only when the files fail the checksums of their `manifest`. It compiles in
a child process that gets none of the user's settings for Numba but the choice of processor, so
the files are the same whoever comes first.
"""

import fcntl
import hashlib
import logging
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from csistore.errors import SetupError
from csistore.sinr.kernel import manifest
from csistore.sinr.kernel.manifest import Files

log = logging.getLogger(__name__)

_KERNEL = Path(__file__).parent
_ROOT = _KERNEL.parents[__name__.count(".") - 1]  # the folder that holds the package
_NOT_COMPILED = "__init__.py", "__main__.py", "caching.py", "manifest.py"
_IMPORT = re.compile(r"^from (csistore[\w.]+) import", re.M)
_PROCESSOR = re.compile(r"^(?:model name|flags|Features|CPU part)\s*:.*", re.M)
_PROCESSOR_SETTINGS = "NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX"
_LOCK = "lock"
_ROOM = 16 << 20  # several times what the compiler writes


@cache
def folder(part: str = "sinr") -> Path | None:
    """The folder of a part of this kernel, in the first place that is ours to write, or None."""
    name = f"kernel-{_fingerprint()}-{part}"
    for place in _places():
        with suppress(OSError):
            # What is cached is code, so nobody else may have put it there.
            place.mkdir(0o700, parents=True, exist_ok=True)
            if not {place.lstat().st_uid, place.stat().st_uid} <= {os.getuid(), 0}:
                continue
            (ours := place / name).mkdir(0o700, exist_ok=True)
            if ours.lstat().st_uid != os.getuid():
                continue
            (ours / _LOCK).touch()
            if _has_room(ours) or manifest.read(ours):
                return ours
    return None


def is_filled() -> bool:
    """Whether the part for SINR is there undamaged, so that loading it needs no compiler."""
    return (ours := folder()) is not None and manifest.read(ours) is not None


def fill(part: str = "sinr") -> Files | None:
    """A part's cache files, checked, or None if there is no folder to keep them in.

    If they are absent or damaged, one process compiles them, and the others wait for it.
    """
    if (ours := folder(part)) is None:
        return None
    if files := manifest.read(ours):
        return files
    with _locked(ours) as alone:
        if files := manifest.read(ours):  # another process compiled while we waited
            return files
        if os.path.lexists(ours / manifest.NAME):
            log.warning("the cached SINR kernel is damaged", extra={"folder": str(ours)})
        log.info("compiling the SINR kernel", extra={"folder": str(ours)})
        if alone:
            _clear(ours)
        files = _compile(ours, part)
        manifest.write(ours, files)
        return files


def scratch_place() -> Path | None:
    """Where a process can put its own copy of the cache files while it loads them, or None."""
    places = [ours.parent] if (ours := folder()) else []
    with suppress(OSError):
        places.insert(0, Path(tempfile.gettempdir()))
    for place in places:
        with suppress(OSError):
            if os.access(place, os.W_OK) and _has_room(place):
                return place
    return None


def _has_room(place: Path) -> bool:
    return shutil.disk_usage(place).free >= _ROOM


def _places() -> list[Path]:
    """Where the folder may be, in order of preference."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    places = [os.environ.get("NUMBA_CACHE_DIR"), f"{home}/csistore"]
    with suppress(OSError):
        places.append(f"{tempfile.gettempdir()}/csistore-{os.getuid()}")
    return [Path(x) for x in places if x and Path(x).is_absolute()]


def _fingerprint() -> str:
    """A hash of all that the machine code depends on. Numba watches only the file of an entry."""
    facts = [sys.implementation.cache_tag, str(sys.flags.optimize), platform.machine()]
    facts += [version("numba"), version("llvmlite")]
    facts += [os.getenv(name, "-") for name in _PROCESSOR_SETTINGS]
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
def _locked(ours: Path) -> Iterator[bool]:
    """Wait for the folder's lock. Gives False on a file system that has no locks."""
    ours.mkdir(0o700, parents=True, exist_ok=True)  # a cache may be deleted at any time
    with (ours / _LOCK).open("w") as lock:
        alone = False
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
            alone = True
        try:
            yield alone
        finally:
            if alone:  # closing would not do, if a process was forked meanwhile
                fcntl.flock(lock, fcntl.LOCK_UN)


def _clear(ours: Path) -> None:
    """Delete damaged files, and whatever a compiler that was killed left behind."""
    for path in ours.iterdir():
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        elif path.name != _LOCK:
            path.unlink(missing_ok=True)


def _compile(ours: Path, part: str) -> Files:
    """Compile with `shortcuts`, or if that fails or crashes, with Numba's public compiler."""
    for options in [], ["--public"]:
        with tempfile.TemporaryDirectory(prefix="compiling-", dir=ours) as scratch:
            status, output = _run_child(scratch, [part, *options])
            files = {x.name: x.read_bytes() for x in Path(scratch).rglob("*") if x.is_file()}
        if status == 0 and files:
            return files
        if status in (-signal.SIGKILL, -signal.SIGTERM):  # which is no fault of the shortcuts
            break
        if not options:
            log.warning(
                "compiling the SINR kernel with Numba's public compiler", extra={"cause": output}
            )
    cause = f"was killed by signal {-status}, perhaps for memory" if status < 0 else "failed"
    settings = "".join(f" Try without {x}." for x in _PROCESSOR_SETTINGS if x in os.environ)
    error = SetupError(
        f"The compiler of the SINR kernel {cause}. The log has its output.{settings}"
    )
    error.add_note(output)
    raise error


def _run_child(scratch: str, options: list[str]) -> tuple[int, str]:
    """Compile into `scratch` in a child process, and return its exit status and its output.

    There the compiler neither holds our interpreter lock nor leaves us its memory.
    """
    environment = {
        name: value
        for name, value in os.environ.items()
        if name in _PROCESSOR_SETTINGS or not name.startswith("NUMBA_")
    }
    environment["PYTHONPATH"] = os.pathsep.join(str(Path(x).absolute()) for x in sys.path)
    environment["PYTHONOPTIMIZE"] = str(sys.flags.optimize)  # Numba compares the bytecode
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __package__, scratch, *options],
        stdin=subprocess.PIPE,  # by which it ends when we do
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        cwd=scratch,  # Numba also reads settings from a file in the working folder
        env=environment,
        start_new_session=True,  # Ctrl-C is for us to handle
    ) as child:
        output = child.stdout.read() if child.stdout else b""
        return child.wait(), output.decode(errors="replace")
