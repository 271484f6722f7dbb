"""How the kernel's Python functions become machine code.

The kernel's modules mark their functions with `entry` or `compiled`. `save_entries` compiles them
into Numba's cache files, and `load_entries` makes callable functions of those files. Numba only
ever sees a private copy of them, so nothing that it does can reach the cache that processes share.
"""

import logging
import os
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.extending import register_jitable

from csistore.errors import SetupError
from csistore.sinr.kernel import caching
from csistore.sinr.kernel.manifest import Files

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

ENTRIES: dict[str, tuple[Callable[..., Any], Any]] = {}  # by name, each with its signature

_OPTIONS = {"error_model": "numpy"}  # dividing by zero gives inf or nan, and raises nothing

_marked_modules: set[str] = set()  # those that have used `compiled` or `entry`
_public_only = False


def compiled(function: F) -> F:
    """Mark a function that only compiled code calls. It is compiled as a part of each entry."""
    _marked_modules.add(function.__module__)
    if not _public_only:
        # Where this fails, Numba's public way serves as well, and only takes longer.
        with suppress(Exception), _overruled(DISABLE_JIT=0):
            from csistore.sinr.kernel.shortcuts import link_only

            return cast(F, link_only(function, **_OPTIONS))
    return cast(F, register_jitable(**_OPTIONS)(function))


def entry(*arguments: Any) -> Callable[[F], F]:
    """Mark a function that Python calls, as an attribute of `kernel.load()`. It returns nothing.

    `arguments` are the Numba types of its arguments. It is compiled for these, and for no others.
    """

    def decorate(function: F) -> F:
        ENTRIES[function.__name__] = function, numba.void(*arguments)
        return compiled(function)

    return decorate


def array(dtype: Any, axes: int) -> Any:
    """The type of a C-ordered array. Even one that is written is reached only by its address."""
    return numba.types.Array(dtype, axes, "C", readonly=True)


def use_public_compiler() -> None:
    """Do without `shortcuts` in this process.

    Modules whose functions are marked already are forgotten, so that an import marks them anew.
    """
    global _public_only
    _public_only = True
    ENTRIES.clear()
    while _marked_modules:
        name = _marked_modules.pop()
        package, _, module = name.rpartition(".")
        sys.modules.pop(name, None)
        with suppress(KeyError, AttributeError):
            delattr(sys.modules[package], module)


def save_entries(modules: Collection[str], folder: Path) -> None:
    """Compile the entries of these modules, and leave Numba's cache files below `folder`."""
    for name, (function, signature) in _entries(modules).items():
        _dispatcher(function, folder / name).compile(signature)
        # Numba merely warns of what it cannot cache.
        if not any(path.is_file() for path in (folder / name).rglob("*")):
            raise SetupError(f"Numba compiled the entry point {name}, but did not save it.")


def load_entries(modules: Collection[str], files: Files | None) -> dict[str, Any]:
    """The entries of these modules by name, as machine code that Python can call.

    `files` are what `save_entries` left. Whatever they lack is compiled in this thread.
    """
    _check_processor()
    with _overruled(DISABLE_JIT=0):  # the kernel's vectors and pointers have no meaning in Python
        try:
            return _load(modules, files)
        except Exception:
            log.warning("compiling the SINR kernel with Numba's public compiler", exc_info=True)
        try:
            use_public_compiler()
            return _load(modules, None)
        except Exception as error:
            settings = ", ".join(sorted(x for x in os.environ if x.startswith("NUMBA_")))
            raise SetupError(
                f"Numba {numba.__version__} cannot compile the SINR kernel in this process. "
                "Set NUMBA_CACHE_DIR to a folder that can be written, unset Numba's other "
                f"settings (set here: {settings or 'none'}), or install an earlier Numba."
            ) from error


def _load(modules: Collection[str], files: Files | None) -> dict[str, Any]:
    loaded = {}
    with _private_folder() as folder:
        copied = set()
        for name, (function, signature) in _entries(modules).items():
            dispatcher = _dispatcher(function, folder if files else None)
            if folder and files and (path := dispatcher.stats.cache_path) not in copied:
                copied.add(path)
                for file, content in files.items():
                    Path(path, file).write_bytes(content)
            dispatcher.compile(signature)  # which loads it, if it is in the cache files
            dispatcher.disable_compile()
            if files and not dispatcher.stats.cache_hits:
                log.warning("the SINR kernel's %s did not load, so it was compiled here", name)
            loaded[name] = dispatcher
    return loaded


def _entries(modules: Collection[str]) -> dict[str, tuple[Callable[..., Any], Any]]:
    for module in modules:
        import_module(module)
    return {name: x for name, x in ENTRIES.items() if x[0].__module__ in modules}


def _dispatcher(function: Callable[..., Any], folder: Path | None) -> Any:
    """Numba's handle on an entry, not compiled yet, whose cache files are below `folder`."""
    with _overruled(CACHE_DIR=str(folder or ""), CACHE_LOCATOR_CLASSES=""):
        return numba.njit(function, nogil=True, cache=folder is not None, **_OPTIONS)


@contextmanager
def _private_folder() -> Iterator[Path | None]:
    """A temporary folder with room for the cache files, or None if there is no place for one."""
    if (place := caching.scratch_place()) is None:
        yield None
        return
    with tempfile.TemporaryDirectory(prefix="csistore-loading-", dir=place) as folder:
        yield Path(folder)


@contextmanager
def _overruled(**settings: Any) -> Iterator[None]:
    """Change Numba's settings for a while. The program's own Numba code keeps those it chose."""
    chosen = {name: getattr(numba.config, name, None) for name in settings}
    vars(numba.config).update(settings)
    try:
        yield
    finally:
        vars(numba.config).update(chosen)


def _check_processor() -> None:
    """Code for instructions that the processor lacks would load, and crash at the first query."""
    if not (wanted := numba.config.CPU_FEATURES):
        return
    present = llvmlite.binding.get_host_cpu_features()
    if lacking := [x for x in wanted.split(",") if x[:1] == "+" and not present.get(x[1:], True)]:
        raise SetupError(
            f"NUMBA_CPU_FEATURES asks for {','.join(lacking)}, which this processor lacks, "
            "so the SINR kernel cannot run. Unset it."
        )
