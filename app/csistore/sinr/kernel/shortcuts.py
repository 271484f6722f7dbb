"""Overrides of private parts of Numba, which halve the time to compile the kernel.

Numba optimises and assembles each function, and then again within each of its callers. Only the
entry points need that. Any release of Numba may break this module, at import or while compiling:
`compiler` then does without it.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is only linked into other code, and so neither optimised nor assembled."""

    codegen = SimpleNamespace(set_env=lambda *_: None)  # there is no machine code to attach to

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LinkOnlyCompiler(Compiler):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), "part")


def link_only(function: Callable[..., Any], **options: Any) -> Any:
    """Like `numba.njit`, for a function that only compiled code calls."""
    dispatcher = numba.njit(
        function,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        pipeline_class=_LinkOnlyCompiler,
        **options,
    )
    template = dispatcher.get_call_template
    # Numba would compile it anew for each constant that it is called with.
    dispatcher.get_call_template = lambda kinds, named: template(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return dispatcher
