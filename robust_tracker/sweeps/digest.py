"""Checksums of settings and code, by which a results file knows its own sweep."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import logging
import sys
import uuid
from collections.abc import Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd

from robust_tracker import __version__
from robust_tracker.cells.grid import chosen_fields
from robust_tracker.strategy.base import Tracker

_CONSTANT = bool | int | float | str | bytes | tuple | frozenset | FunctionType


def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    source = "".join(file.read_text("utf-8") for file in files)
    return hashlib.sha256(f"{__version__}{source}".encode()).hexdigest()


# Taken on import, since an upgrade can replace the files under a running program.
_RELEASE = _source_digest()


def settings_digest(value: Any) -> str:
    """A checksum of settings and of users' code among them. Stored files need it unchanged."""
    return _Describer().digest(value)


def code_digest(strategies: list[Tracker]) -> str:
    """A checksum that also covers this package, and all that users' code reads by name."""
    parts = [part for each in strategies for part in (each, getattr(each, "nominal", each))]
    packages = {type(part).__module__.partition(".")[0] for part in parts} - {"builtins"}
    try:
        return _Describer(packages - {"robust_tracker"}).digest([_RELEASE, strategies])
    except (RecursionError, TypeError):  # What cannot be described may have changed.
        return uuid.uuid4().hex


def _is_ours(kind: Any) -> bool:
    return str(kind.__module__).startswith("robust_tracker.")


class _Describer:
    """Describes each object once: cells share most of theirs, and some refer to themselves.

    Given the strategies' `packages`, it follows every name in these and in modules that are not
    installed. Otherwise it follows only constants, and functions of the same module.
    """

    def __init__(self, packages: set[str] | None = None) -> None:
        self.packages = packages
        self.known: dict[int, tuple[Any, str]] = {}

    def _follows(self, module: str | None) -> bool:
        package = str(module).partition(".")[0]
        if self.packages is None or package in self.packages:
            return self.packages is not None
        file = Path(getattr(sys.modules.get(package), "__file__", None) or "")
        is_installed = {"site-packages", "dist-packages"} & set(file.parts)
        return not (is_installed or package in {*sys.stdlib_module_names, "robust_tracker"})

    def digest(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str | bytes):
            return repr(value)
        if id(value) not in self.known:
            self.known[id(value)] = value, "itself"
            text = json.dumps([self.digest(part) for part in self._parts(value)])
            self.known[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return self.known[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            rows = pd.util.hash_pandas_object(value).to_numpy().tobytes()
            return [rows, list(map(str, value.columns)) if value.ndim == 2 else None]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, ModuleType | logging.Logger):  # They lead to the whole program.
            return [getattr(value, "__name__", None)]
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if hasattr(value, "__wrapped__"):  # compiled or cached, with state that is no setting
            return [value.__wrapped__]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if _is_ours(type(value)) and dataclasses.is_dataclass(value):
            # Without the defaults, a setting that a later release adds changes no checksum.
            return [type(value), chosen_fields(value)]
        if getattr(value, "__dict__", None):
            return [type(value), getattr(value, "__self__", None), vars(value)]
        try:
            return [type(value), joblib.hash(value)]
        except Exception:  # An open file or a lock holds no setting.
            return [type(value)]

    def _class_parts(self, kind: type) -> list[Any]:
        parts: list[Any] = [kind.__name__]
        for base in kind.__mro__:
            if _is_ours(base) or base.__module__ == "builtins":
                continue
            follows = self._follows(base.__module__)
            for name, member in vars(base).items():
                inner = getattr(member, "__func__", None) or getattr(member, "fget", member)
                is_special = name.startswith("__") and name not in ("__call__", "__post_init__")
                if (follows or isinstance(inner, _CONSTANT)) and not is_special:
                    parts += [name, inner]
        return parts

    def _function_parts(self, function: FunctionType) -> list[Any]:
        names, home = _names(function.__code__), function.__module__
        follows = self._follows(home)
        used: list[Any] = [function.__globals__.get(name) for name in names]
        used = [x for x in used if follows or type(x) is not FunctionType or x.__module__ == home]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                used.append(cell.cell_contents)
        opened: set[ModuleType] = set()
        for module in used if follows else ():  # The list grows, to reach `package.settings.TABLE`.
            is_new = isinstance(module, ModuleType) and module not in opened
            if is_new and self._follows(module.__name__):
                opened.add(module)
                used += map(vars(module).get, names)
        kept = [x for x in used if follows or isinstance(x, _CONSTANT)]
        return [function.__code__, function.__defaults__, function.__kwdefaults__, *kept]


def _names(code: CodeType) -> list[str]:
    inner = [name for x in code.co_consts if isinstance(x, CodeType) for name in _names(x)]
    return [name for name in (*code.co_names, *inner) if not name.startswith("__")]
