"""The numba settings that all kernels share."""

import atexit
import functools
import os
import re
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types import unliteral

from robust_tracker.errors import TrackerWarning

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Sums may be reordered, so that they vectorise; inf and NaN keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from robust_tracker\.(core|engine)\.(\w+) import", re.MULTILINE)


@functools.cache
def _fingerprint(path: Path) -> int:
    """A checksum of a module and of the modules with kernels under it.

    numba renews a cached kernel only when its own file changes, not when a callee's file does.
    """
    source = path.read_bytes()
    callees = [_PACKAGE / f"{b'/'.join(parts).decode()}.py" for parts in _IMPORT.findall(source)]
    return zlib.crc32(source + str([_fingerprint(callee) for callee in callees]).encode())


def entry_point(function: Function) -> Function:
    """Compile a kernel that Python calls, and cache it on disk."""
    function.__qualname__ += f"_{_fingerprint(Path(function.__code__.co_filename)):08x}"
    compile_lazily = numba.njit(cache=True, nogil=True, **_OPTIONS)
    try:
        return cast(Function, compile_lazily(function))
    except RuntimeError:
        _use_temporary_cache()
        return cast(Function, compile_lazily(function))


def _use_temporary_cache() -> None:
    """Without a writable cache, vectorbt cannot even be imported."""
    folder = os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="robust-tracker-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    numba.core.config.reload_config()
    warnings.warn(
        "Neither the package's folder nor your cache folder is writable, so every run compiles "
        "again. Set NUMBA_CACHE_DIR to a writable folder.",
        TrackerWarning,
        stacklevel=3,
    )


class _LinkedOnly(JITCodeLibrary):
    """Code that is optimised and turned into machine code only as part of an entry point.

    Left alone, numba does both again at each level of calls. That is slow, and the compiling
    process then runs other machine code than the cached one, which rounds differently.
    """

    def _optimize_final_module(self) -> None:
        self.linkable = _with_linkage(self._final_module.clone(), "linkonce_odr")
        _with_linkage(self._final_module, "available_externally")

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self.linkable


def _with_linkage(module: Any, linkage: str) -> Any:
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = linkage
    return module


class _LinkedOnlyCompiler(Compiler):
    def define_pipelines(self) -> Any:
        # The two hooks are private. A numba without them compiles in its usual, slower way.
        if {"_optimize_final_module", "_get_module_for_linking"} <= set(dir(JITCodeLibrary)):
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), "kernel")
        return super().define_pipelines()


def _internal(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(
        no_cpython_wrapper=True, pipeline_class=_LinkedOnlyCompiler, **_OPTIONS, **options
    )(function)
    resolve = dispatcher.get_call_template
    # Left alone, numba compiles the function again for each constant that a caller passes.
    dispatcher.get_call_template = lambda args, kws: resolve([*map(unliteral, args)], kws)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that only kernels call, and that creates no array.

    Reference counting is off: on a window of 104 periods it costs more than the arithmetic.
    """
    return _internal(function, _nrt=False)


def allocating(function: Function) -> Function:
    """Compile a function that only kernels call, and that creates arrays."""
    return _internal(function)
