"""Strategies as TOML files, and users' own classes from Python files."""

import dataclasses
import hashlib
import importlib
import inspect
import os
import sys
import tomllib
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from robust_tracker import checks
from robust_tracker.data.durations import bars_of
from robust_tracker.engine.settings import refuse_run_settings
from robust_tracker.engine.strategy import LOADED_MODULES
from robust_tracker.errors import ParameterError
from robust_tracker.export import write_text
from robust_tracker.nominal.named import NOMINALS, is_nominal
from robust_tracker.strategy.base import Tracker
from robust_tracker.strategy.robust import RobustTracker
from robust_tracker.strategy.walk_forward import WalkForward

FORMAT = 1
_MAX_DEPTH = 50
_MAX_BYTES = 10 * 2**20


def load_strategy(path: str | os.PathLike[str]) -> Tracker:
    """Load a preset, a TOML file, or a Python file that defines one `Tracker`.

    A preset is a ready-made set of settings: "fund" (the recommended long-only set-up), "broad",
    "harvest", "paper" or "downside". If a file of the same name exists, with or without ".toml",
    the file is loaded instead.

    A Python file is run, and so is one that a TOML file names in `class`: load only files that
    you trust.

    Examples
    --------
    >>> rt.load_strategy("paper") == rt.RobustTracker()
    True
    """
    return _load(_locate(Path(path)))


def load_preset(name: str) -> Tracker:
    """Load a preset, whatever files of the same name the current folder holds."""
    return _load(_presets()[name])


def _load(file: Path) -> Tracker:
    if file.suffix == ".py":
        return checks.record(str(file), {}, _only_tracker(file))
    try:
        with file.open("rb") as stream:
            data = stream.read(_MAX_BYTES + 1)
    except OSError as error:
        raise ParameterError(
            f"Cannot read the strategy file {file}: {error.strerror}. Name a file, or one of the "
            f"presets {', '.join(_presets())}."
        ) from error
    if len(data) > _MAX_BYTES:
        raise ParameterError(
            f"{file} is larger than a strategy file's limit of {_MAX_BYTES >> 20} MiB. "
            "Check the path."
        )
    try:
        is_utf16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        settings = tomllib.loads(data.decode("utf-16" if is_utf16 else "utf-8-sig"))
        _check_depth(settings)
    except RecursionError:
        raise ParameterError(
            f"{file} nests its tables or lists more than {_MAX_DEPTH} deep. Check its brackets."
        ) from None
    except UnicodeDecodeError as error:
        raise ParameterError(f"{file} is not UTF-8 text. Save it with that encoding.") from error
    except ValueError as error:
        raise ParameterError(
            f'{file} is not valid TOML: {error}. Write, for example, loss = "downside".'
        ) from error
    if not settings:
        raise ParameterError(f"{file} holds no settings. For the defaults, write format = 1.")
    try:
        return from_settings(settings, file.parent)
    except ParameterError as error:
        raise ParameterError(f"In {file}: {error}") from error


def _check_depth(value: Any, depth: int = 0) -> None:
    if depth > _MAX_DEPTH:
        raise RecursionError
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_depth(item, depth + 1)


def _presets() -> dict[str, Path]:
    """A wheel has them inside the package, and a clone beside it."""
    package = Path(__file__).parents[1]
    folder = next(
        filter(Path.is_dir, (package / "presets", package.parent / "strategies")), package
    )
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def _locate(file: Path) -> Path:
    preset = _presets().get(str(file).lower())
    own = [] if preset is None else [file, file.with_suffix(".toml")]
    return next(filter(Path.is_file, own), preset or file)


def save_strategy(strategy: Tracker, path: str | os.PathLike[str]) -> None:
    """Write `strategy` as TOML."""
    file = Path(path)
    if file.suffix == ".py":
        raise ParameterError(f"{file} would be read as Python. End the name with .toml.")
    write_text(file, tomli_w.dumps(to_settings(strategy, file.parent)))


def to_settings(strategy: Tracker, folder: Path | None = None) -> dict[str, Any]:
    """Return every setting as plain values. A class's file is named relative to `folder`."""
    return {"format": FORMAT, **plain(strategy, folder)}


def from_settings(settings: Mapping[str, Any], folder: Path | None = None) -> Tracker:
    """The inverse of `to_settings`. Settings that are left out take their defaults."""
    rest = dict(settings)
    if checks.integer("format", rest.pop("format", FORMAT), minimum=1) > FORMAT:
        raise ParameterError(
            f"format {settings['format']} is newer than this release reads ({FORMAT}). "
            "Upgrade robust-tracker."
        )
    strategy = _build(rest, folder, RobustTracker)
    if not isinstance(strategy, Tracker):
        raise ParameterError(f"class must name a subclass of Tracker; got {settings['class']!r}.")
    return strategy


def _build(table: dict[str, Any], folder: Path | None, default: type | None = None) -> Any:
    kind = _find_class(table.pop("class"), folder) if "class" in table else default
    for key, value in table.items():
        is_strategy = key == "strategy" and isinstance(value, dict)
        if is_strategy or (isinstance(value, dict) and isinstance(value.get("class"), str)):
            table[key] = _build(dict(value), folder, RobustTracker)
        elif key == "grid" and kind is WalkForward and isinstance(value, dict):
            table[key] = {name: _build_each(each, folder) for name, each in value.items()}
    return checks.record(getattr(kind, "__name__", "class"), table, kind or dict)


def _build_each(values: Any, folder: Path | None) -> Any:
    """A grid's values, among which may be objects of a user's class."""
    if not isinstance(values, list):
        return values
    return [_build(dict(x), folder) if isinstance(x, dict) and "class" in x else x for x in values]


def window_in(settings: Mapping[str, Any], periods_per_year: float) -> int:
    """The bars of history that saved settings need, without running a user's code."""
    if "window" in settings:
        return bars_of(settings["window"], periods_per_year)
    windows = [bars_of(each, periods_per_year) for each in settings["grid"].get("window", [])]
    return max(windows) if windows else window_in(settings["strategy"], periods_per_year)


def deciding_part(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """The saved settings that hold the schedule and the universe. A `WalkForward` nests them."""
    return settings if "window" in settings else deciding_part(settings["strategy"])


def plain(value: Any, folder: Path | None = None) -> Any:
    """Turn settings objects into the tables, lists and scalars that TOML and JSON hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(x, folder) for key, x in value.items() if x is not None}
    if isinstance(value, list | tuple):
        return [plain(x, folder) for x in value]
    kind, fields = type(value), _fields(value)
    names = [name for name, builtin in NOMINALS.items() if kind is builtin]
    if names:
        fields = {"name": names[0], **fields}
    elif isinstance(value, Tracker) or not kind.__module__.startswith("robust_tracker."):
        fields = {"class": None if kind is RobustTracker else _address(kind, folder), **fields}
    return plain(fields, folder)


def _fields(value: Any) -> dict[str, Any]:
    """The arguments that make `value` again."""
    refuse_run_settings(value, "a strategy file or a paper account")
    name, state = type(value).__name__, getattr(value, "__dict__", None)
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    known = {field.name for field in fields}
    if isinstance(value, pd.DataFrame | pd.Series):
        raise ParameterError(f"A strategy file cannot hold a {name}. Save the table on its own.")
    if state is None or any(key not in known and key[0] != "_" for key in state):
        raise ParameterError(
            f"A {name} cannot be saved. Make its class a dataclass, with a field for each setting."
        )
    for field in fields:
        if getattr(value, field.name) is None and field.default is not None:
            raise ParameterError(
                f"{name}.{field.name}=None cannot be saved. Make None its default."
            )
    return {field.name: getattr(value, field.name) for field in fields if field.init}


def _address(kind: type, folder: Path | None) -> str:
    module, name = sys.modules.get(kind.__module__), kind.__qualname__
    if kind.__module__.startswith("robust_tracker."):
        return f"robust_tracker:{name}"
    source = getattr(module, "__file__", None)
    if source is None or "." in name or kind.__module__ == "__main__":
        raise ParameterError(
            f"{name} cannot be saved, because a strategy file could not import it again. Define "
            "the class at the top level of a module, not in a notebook, the running script or a "
            "function."
        )
    if getattr(module, "__package__", ""):
        return f"{kind.__module__}:{name}"
    file = Path(source).resolve()
    if folder is not None and file.is_relative_to(folder.resolve()):
        file = file.relative_to(folder.resolve())
    return f"{file.as_posix()}:{name}"


def _find_class(address: object, folder: Path | None) -> type:
    source, _, name = str(address).rpartition(":")
    if not source:
        raise ParameterError(f'class must be "file.py:Name" or "module:Name"; got {address!r}.')
    try:
        is_file = source.endswith(".py")
        module = _run((folder or Path()) / source) if is_file else importlib.import_module(source)
    except ImportError as error:
        raise ParameterError(f"Cannot import {source}: {error}. Install it.") from error
    kind = getattr(module, name, None)
    if not inspect.isclass(kind) or not (
        issubclass(kind, Tracker) or dataclasses.is_dataclass(kind) or is_nominal(kind)
    ):
        raise ParameterError(f"{source} has no strategy or nominal {name!r}. Correct the name.")
    return kind


def _run(file: Path) -> ModuleType:
    try:
        source = file.read_bytes()
    except OSError as error:
        raise ParameterError(f"Cannot read the Python file {file}: {error.strerror}.") from error
    name = LOADED_MODULES + hashlib.sha256(bytes(file.resolve()) + source).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(file.resolve())
        try:
            exec(compile(source, file, "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            raise ParameterError(f"{file} fails to run: {error!r}. Correct it.") from error
    return sys.modules[name]


def _only_tracker(file: Path) -> type[Tracker]:
    module = _run(file)
    own = [x for x in vars(module).values() if getattr(x, "__module__", "") == module.__name__]
    found = [kind for kind in own if inspect.isclass(kind) and issubclass(kind, Tracker)]
    if len(found) != 1:
        raise ParameterError(
            f"{file} defines {len(found)} subclasses of Tracker. Keep exactly one, or name it in "
            f'a TOML file: class = "{file.name}:Name".'
        )
    return found[0]
