"""All use of numba's private parts: a quicker way to compile what only kernels call.

Left alone, numba optimises a function and turns it into machine code again at each level of calls.
That is slow, and the compiling process then runs other machine code than the cached one, which
rounds differently.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler, dispatcher, types

TESTED = ((0, 68),)
# These loop over all scenarios, and run a quarter faster if each kernel is also optimised alone.
_HOT_MODULES = ("core.losses", "core.solver.objective")

_HOOKS = {
    (codegen, "JITCodeLibrary"): (
        "_optimize_functions",
        "_optimize_final_module",
        "_get_module_for_linking",
        "_ensure_finalized",
        "_verify_declare_only_symbols",
        "add_linking_library",
    ),
    (compiler, "Compiler"): ("define_pipelines",),
    (compiler, "Flags"): ("values", "options"),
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
_Flags: Any = getattr(compiler, "Flags", object)


class _QuickFlags(_Flags):
    """numba hashes and compares its flags, option by option, at each array access it compiles."""

    def values(self) -> dict[str, Any]:
        return _default_flags() | self._values

    def __hash__(self) -> int:
        return _flags_hash()


@functools.cache
def _default_flags() -> dict[str, Any]:
    return _Flags().values()


@functools.cache
def _flags_hash() -> int:
    """numba's hash is that of the options' names, and so the same for all flags."""
    return hash(_Flags())


class QuickCompiler(_Compiler):
    """numba's usual compiler, with those flags."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.state.flags = _QuickFlags(self.state.flags)


class _LinkedOnly(_Library):
    """One kernel's code, as it was lowered. Its callees join it only in an entry point."""

    def __init__(self, *args: Any, is_hot: bool) -> None:
        super().__init__(*args)
        self.is_hot = is_hot
        self.callees: dict[Any, None] = {}  # in order, with those that they call

    def add_linking_library(self, library: Any) -> None:
        library._ensure_finalized()
        self.callees |= {library: None} | getattr(library, "callees", {})

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        if self.is_hot:
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        self.own = _with_linkage(self._final_module.clone(), "weak_odr")
        _with_linkage(self._final_module, "available_externally")

    def _verify_declare_only_symbols(self) -> None:
        """The entry point's library checks that no callee is missing."""

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        whole = self.own.clone()
        for callee in self.callees:
            is_ours = isinstance(callee, _LinkedOnly)
            whole.link_in(callee.own if is_ours else callee._get_module_for_linking(), True)
        return _with_linkage(whole, "linkonce_odr")


class _LinkedOnlyCompiler(QuickCompiler):
    def define_pipelines(self) -> Any:
        is_hot = self.state.func_id.modname.endswith(_HOT_MODULES)
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), "kernel", is_hot=is_hot)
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
