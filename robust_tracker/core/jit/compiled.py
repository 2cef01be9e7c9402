"""The numba settings that all kernels share."""

import atexit
import contextlib
import functools
import math
import os
import re
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import is_jitted

from robust_tracker.core.jit import waiting
from robust_tracker.core.jit.linking import QuickCompiler, has_hooks, linked_only
from robust_tracker.errors import TrackerWarning

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Sums may be reordered, so that they vectorise; inf and NaN keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
}

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from robust_tracker\.((?:book|core|nominal)[\w.]+) import", re.MULTILINE)


@functools.cache
def _fingerprint(path: Path) -> int:
    """A checksum of a module and of the modules with kernels under it.

    numba renews a cached kernel only when its own file changes, not when a callee's file does.
    """
    source = path.read_text("utf-8")
    callees = [_PACKAGE / f"{name.replace('.', '/')}.py" for name in _IMPORT.findall(source)]
    return zlib.crc32(f"{source}{[_fingerprint(x) for x in callees if x.is_file()]}".encode())


class _FirstRun(event.Listener):
    """Hears of each compilation. Loading from the cache is none."""

    def __init__(self) -> None:
        self.entry_points: set[Any] = set()
        self.pauses: list[contextlib.ExitStack] = []

    def on_start(self, started: Any) -> None:
        self.pauses.append(contextlib.ExitStack())
        if started.data["dispatcher"] in self.entry_points:
            waiting.say_compiling()
            self.pauses[-1].enter_context(waiting.collection_paused())

    def on_end(self, _: Any) -> None:
        if self.pauses:
            self.pauses.pop().close()


_FIRST_RUN = _FirstRun()
event.register("numba:compile", _FIRST_RUN)


def _as_numpy(value: Any) -> Any:
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*map(_as_numpy, value))
    return np.float64(value) if type(value) is float else value


def _interpreted(function: Function) -> Function:
    """With NUMBA_DISABLE_JIT. Kernels count on inf and NaN, where Python's floats would raise."""
    if function.__globals__.get("math") is math:
        lenient = {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt")}
        function.__globals__["math"] = SimpleNamespace(**vars(math) | lenient)

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*map(_as_numpy, args), **kwargs)

    return cast(Function, run)


def _entry_point(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    function.__qualname__ += f"_{_fingerprint(Path(function.__code__.co_filename)):08x}"
    if has_hooks():
        options |= {"no_cfunc_wrapper": True, "pipeline_class": QuickCompiler}
    compile_lazily = numba.njit(cache=True, nogil=True, **options)
    try:
        compiled = compile_lazily(function)
    except RuntimeError:
        _use_temporary_cache()
        compiled = compile_lazily(function)
    _FIRST_RUN.entry_points.add(compiled)
    return cast(Function, compiled)


def entry_point(function: Function) -> Function:
    """Compile a kernel that Python calls, and cache it on disk."""
    return _entry_point(function, **_OPTIONS)


def _use_temporary_cache() -> None:
    """Without a writable cache, vectorbt cannot even be imported."""
    folder = os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="robust-tracker-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    numba.core.config.reload_config()
    warnings.warn(
        "Neither the package's folder nor your cache folder is writable, so every run compiles "
        "again. Set NUMBA_CACHE_DIR to a writable folder.",
        TrackerWarning,
        stacklevel=4,
    )


def _internal(function: Function, allocates: bool, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    if not has_hooks():
        return cast(Function, numba.njit(**options)(function))
    return linked_only(function, allocates, no_cfunc_wrapper=True, **options)


def kernel(function: Function) -> Function:
    """Compile a function that only kernels call, and that creates no array.

    Reference counting is off: on a window of 104 periods it costs more than the arithmetic.
    """
    return _internal(function, allocates=False, **_OPTIONS)


def allocating(function: Function) -> Function:
    """Compile a function that only kernels call, and that creates arrays."""
    return _internal(function, allocates=True, **_OPTIONS)


@functools.cache
def as_one_unit(foreign: Any) -> Any:
    """A copy of another library's kernel that compiles as ours do, which is quicker.

    It keeps numba's exact arithmetic, and leaves the library's own kernels as they are.
    """
    if not (is_jitted(foreign) and has_hooks()):
        return foreign
    return _entry_point(_calling_copies(foreign.py_func))


@functools.cache
def _linked_copy(foreign: Any) -> Any:
    return _internal(_calling_copies(foreign.py_func), allocates=True)


def _calling_copies(function: Any) -> Any:
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if is_jitted(names.get(name)):
            names[name] = _linked_copy(names[name])
    return FunctionType(function.__code__, names, argdefs=function.__defaults__)
