"""A grid of settings as a list of strategies, with the labels that the table shows."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.errors import ParameterError, TrackerError
from robust_tracker.nominal.named import resolve_nominal
from robust_tracker.strategy.base import Tracker
from robust_tracker.strategy.robust import RobustTracker

Label = bool | int | float | str | None
Route = tuple[str, ...]

# The fields of these settings may be named without their owner.
_OWNERS = ("constraints", "universe", "nominal")
MAX_CELLS = 100_000


class Combinations(NamedTuple):
    """The cells are in the order of nested loops, with the last setting innermost."""

    labels: dict[str, list[Label]]
    cells: list[Tracker | str]  # text says why the settings make no strategy
    twins: dict[int, list[int]]  # the valid cells that are one problem, by the first of them


def expand(strategy: Tracker, grid: Any) -> Combinations:
    """Return `strategy` under every combination of the values in `grid`."""
    if not isinstance(grid, Mapping) or not grid:
        raise ParameterError(
            f'grid must map settings to values, as in {{"eta": [0, 0.005]}}; got {grid!r}.'
        )
    routes = [_route(strategy, name) for name in grid]
    if len(set(routes)) < len(routes):
        raise ParameterError(f"The grid names one setting twice among {list(grid)}. Remove one.")
    values = {name: _values(name, given) for name, given in grid.items()}
    if math.prod(map(len, values.values())) > MAX_CELLS:
        raise ParameterError(
            f"The grid has more than the limit of {MAX_CELLS:,} combinations. List fewer values, "
            "or search a coarse grid first and then a fine one around its best cell."
        )
    labels = {name: _labels(name, each) for name, each in values.items()}
    cells: list[Tracker | str] = []
    problems: dict[tuple[Any, ...], list[int]] = {}
    for place, combination in enumerate(itertools.product(*values.values())):
        changes = dict(zip(routes, combination, strict=True))
        try:
            cells.append(cell := _changed(strategy, changes))
        except Exception as error:  # A user's class may check its settings in any way.
            cells.append(reason(error))
            continue
        idle = _idle_settings(cell)
        problem = tuple((route, id(x)) for route, x in changes.items() if route[0] not in idle)
        problems.setdefault(problem, []).append(place)
    if not problems:
        raise ParameterError(f"No cell of the grid is a valid strategy. The first: {cells[0]}")
    return Combinations(labels, cells, {group[0]: group for group in problems.values()})


def reason(error: BaseException) -> str:
    """Say why a cell failed. The package's own messages need no class name."""
    return str(error) if isinstance(error, TrackerError) else f"{type(error).__name__}: {error}"


def _idle_settings(strategy: Tracker) -> set[str]:
    """The settings without effect, given the others. A subclass may read any."""
    if type(strategy) is not RobustTracker:
        return set()
    holds_all = strategy.max_assets is None and strategy.target_te is None
    idle = {
        "lam": strategy.eta == 0,
        "eps": strategy.loss == "quadratic",
        **dict.fromkeys(("reselect", "selection", "swap_threshold"), holds_all),
    }
    return {name for name in idle if idle[name]}


def _settings(owner: Any) -> list[str]:
    return [name for name in getattr(owner, "__dict__", ()) if not name.startswith("_")]


def _part(owner: Any, name: str) -> Any:
    value = getattr(owner, name, None)
    is_named = name == "nominal" and isinstance(owner, RobustTracker)
    return resolve_nominal(value) if is_named else value


def _route(strategy: Tracker, name: Any) -> Route:
    """The attributes that lead from the strategy to a setting."""
    routes: dict[str, Route] = {own: (own,) for own in _settings(strategy)}
    if isinstance(name, str) and name.partition(".")[0] in routes:
        return tuple(name.split("."))
    for owner in _OWNERS:
        for field in _settings(_part(strategy, owner)):
            routes.setdefault(field, (owner, field))
    return routes[checks.choice("A setting in the grid", name, routes)]


def _changed(owner: Any, changes: dict[Route, Any]) -> Any:
    """Copy `owner` with all changes at once, since only the whole has to be valid."""
    own = {route[0]: value for route, value in changes.items() if len(route) == 1}
    for name in dict.fromkeys(route[0] for route in changes if len(route) > 1):
        inner = {route[1:]: x for route, x in changes.items() if route[0] == name and route[1:]}
        whole = _changed(owner, {(name,): own[name]}) if name in own else owner
        own[name] = _changed(_part(whole, name), inner)
    if isinstance(owner, Tracker):
        return owner.replace(**own)
    if not dataclasses.is_dataclass(owner) or isinstance(owner, type):
        raise ParameterError(
            f"{next(iter(own))!r} cannot be set on a {type(owner).__name__}, which is no "
            "dataclass. List whole objects in the grid instead."
        )
    for name in own:
        checks.choice(f"A setting of {type(owner).__name__}", name, _settings(owner))
    return dataclasses.replace(owner, **own)


def _values(name: str, given: Any) -> list[Any]:
    is_list = pd.api.types.is_list_like(given) and not isinstance(given, Mapping)
    listed = itertools.islice(given if is_list else (), MAX_CELLS + 1)
    values = [x.item() if isinstance(x, np.generic) else x for x in listed]
    if not values:
        raise ParameterError(
            f"The grid needs a list of one or more values for {name!r}; got {given!r}. "
            "Put a single value in a list too."
        )
    return sorted(values, key=repr) if isinstance(given, set | frozenset) else values


def _labels(name: str, values: list[Any]) -> list[Label]:
    labels: dict[Label, None] = {}
    for place, value in enumerate(values, 1):
        label = _label(value)
        if label in labels:
            if label is value:
                raise ParameterError(f"The grid lists {name}={value!r} twice. Remove one.")
            label = f"{label} #{place}"
        labels[label] = None
    return list(labels)


def _label(value: Any) -> Label:
    """A plain value itself, or else short text that is the same in every process."""
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, Label):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        shown = ", ".join(f"{name}={_label(x)}" for name, x in chosen_fields(value).items())
        return f"{type(value).__name__}({shown})"
    text = " ".join(str(value).split())
    return getattr(value, "__name__", type(value).__name__) if " at 0x" in text else text


def chosen_fields(record: Any) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    fields = [field for field in dataclasses.fields(record) if field.init]
    pairs = [(field.name, getattr(record, field.name), field.default) for field in fields]
    return {name: value for name, value, default in pairs if repr(value) != repr(default)}
