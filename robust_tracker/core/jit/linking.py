"""All use of numba's private parts: a quicker way to compile what only kernels call.

Left alone, numba optimises a function and turns it into machine code again at each level of calls.
That is slow, and the compiling process then runs other machine code than the cached one, which
rounds differently.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler, dispatcher, types

TESTED = ((0, 68),)

_HOOKS = {
    (codegen, "JITCodeLibrary"): (
        "_optimize_final_module",
        "_get_module_for_linking",
        "_ensure_finalized",
    ),
    (compiler, "Compiler"): ("define_pipelines",),
    (dispatcher, "Dispatcher"): ("get_call_template",),
}


def has_hooks() -> bool:
    """Whether this numba is one that was tested, and has every hook."""
    return numba.version_info.short in TESTED and all(
        hasattr(getattr(module, owner, None), hook)
        for (module, owner), hooks in _HOOKS.items()
        for hook in hooks
    )


def _with_linkage(module: Any, linkage: str) -> Any:
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = linkage
    return module


_Library: Any = getattr(codegen, "JITCodeLibrary", object)
_Compiler: Any = getattr(compiler, "Compiler", object)


class _LinkedOnly(_Library):
    def _optimize_final_module(self) -> None:
        self.linkable = _with_linkage(self._final_module.clone(), "linkonce_odr")
        _with_linkage(self._final_module, "available_externally")

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self.linkable


class _LinkedOnlyCompiler(_Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), "kernel")
        return super().define_pipelines()


def linked_only(function: Callable[..., Any], allocates: bool, **options: Any) -> Any:
    """A kernel that is optimised and turned into machine code only as part of an entry point."""
    compiled = numba.njit(
        no_cpython_wrapper=True, pipeline_class=_LinkedOnlyCompiler, _nrt=allocates, **options
    )(function)
    resolve = compiled.get_call_template

    # Left alone, numba compiles the function again for each constant that a caller passes.
    def without_constants(args: Any, keywords: Any) -> Any:
        return resolve([*map(types.unliteral, args)], keywords)

    compiled.get_call_template = without_constants
    return compiled
