"""Numba's options, and where what it compiles is kept."""

import fcntl
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

ENTRIES: dict[str, tuple[Any, Any]] = {}  # by name, each with its signature

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: F) -> F:
    """For what only compiled code calls. It is cached as a part of its callers."""
    dispatcher = numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)
    template = dispatcher.get_call_template
    # Numba would compile it anew for each constant that it is called with.
    dispatcher.get_call_template = lambda kinds, named: template(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return cast(F, dispatcher)


def entry(*arguments: Any) -> Callable[[F], F]:
    """For what Python calls. `load` compiles it for these types, and never for others."""

    def decorate(function: F) -> F:
        theirs, folder = numba.config.CACHE_DIR, cache_folder()
        numba.config.CACHE_DIR = str(folder or "")
        try:
            dispatcher = numba.njit(function, nogil=True, cache=bool(folder), **_OPTIONS)
        finally:
            numba.config.CACHE_DIR = theirs
        ENTRIES[function.__name__] = dispatcher, numba.void(*arguments)
        return cast(F, dispatcher)

    return decorate


def array(dtype: Any, axes: int) -> Any:
    """The type of a C-ordered array. Even one that is written is reached only by its address."""
    return numba.types.Array(dtype, axes, "C", readonly=True)


@cache
def cache_folder() -> Path | None:
    """The first of these that is ours and can be written, or else none.

    Numba notices a change only in the file of an entry, so the name stands for all of the kernel.
    """
    sources = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    name = f"kernel-{hashlib.sha256(sources).hexdigest()[:16]}"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    places = [os.environ.get("NUMBA_CACHE_DIR"), f"{home}/csistore"]
    with suppress(OSError):
        places.append(f"{tempfile.gettempdir()}/csistore-{os.getuid()}")
    for place in (Path(x) for x in places if x and Path(x).is_absolute()):
        with suppress(OSError):
            place.mkdir(0o700, parents=True, exist_ok=True)
            if place.stat().st_uid in (os.getuid(), 0):  # what is cached is code
                (place / name).mkdir(exist_ok=True)
                (place / name / "lock").touch()
                return place / name
    return None


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Of the processes that start together, one compiles, and the others then load its result."""
    if (folder := cache_folder()) is None:
        yield
        return
    with (folder / "lock").open("w") as lock:
        with suppress(OSError):  # not every file system has locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield
