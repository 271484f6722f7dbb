"""Numba's options."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import UserProvidedCacheLocator
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from csistore.channel.kernel import caching

F = TypeVar("F", bound=Callable[..., Any])

ENTRIES: dict[str, tuple[Any, Any]] = {}  # by name, each with its signature

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


class _Part(JITCodeLibrary):  # type: ignore[misc]
    """Code that is only linked into others. That halves the time to compile.

    Numba would optimise and assemble each function, and again within each of its callers.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)  # there is no machine code to attach to

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _AsPart(Compiler):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Part(self.state.targetctx.codegen(), "part")


def compiled(function: F) -> F:
    """For what only compiled code calls. It is optimised and cached as a part of an entry."""
    dispatcher = numba.njit(function, no_cpython_wrapper=True, pipeline_class=_AsPart, **_OPTIONS)
    template = dispatcher.get_call_template
    # Numba would compile it anew for each constant that it is called with.
    dispatcher.get_call_template = lambda kinds, named: template(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return cast(F, dispatcher)


def entry(*arguments: Any) -> Callable[[F], F]:
    """For what Python calls. `load` compiles it for these types, and never for others."""

    def decorate(function: F) -> F:
        theirs, cached = numba.config.CACHE_LOCATOR_CLASSES, caching.folder() is not None
        numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator"
        try:
            dispatcher = numba.njit(function, nogil=True, cache=cached, **_OPTIONS)
        finally:
            numba.config.CACHE_LOCATOR_CLASSES = theirs
        ENTRIES[function.__name__] = dispatcher, numba.void(*arguments)
        return cast(F, dispatcher)

    return decorate


def array(dtype: Any, axes: int) -> Any:
    """The type of a C-ordered array. Even one that is written is reached only by its address."""
    return numba.types.Array(dtype, axes, "C", readonly=True)


class Locator(UserProvidedCacheLocator):  # type: ignore[misc]
    """Numba's own would compile anew for each place that the package is installed in."""

    def get_cache_path(self) -> str:
        return str(caching.folder())

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "Locator":
        return cls(function, file)
