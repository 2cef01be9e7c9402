"""A grid of settings as a list of cells, with the labels that a table shows."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.book.execution import Execution
from robust_tracker.data.market import Market
from robust_tracker.engine.settings import (
    RUN_ROUTES,
    Route,
    RunSettings,
    changed,
    route_to,
    strategy_routes,
    without_run_settings,
)
from robust_tracker.errors import ParameterError, TrackerError

Label = bool | int | float | str | None

MAX_CELLS = 100_000


@dataclasses.dataclass
class Cell:
    """All the settings of one backtest."""

    strategy: Any  # a Tracker, whose module imports this one
    execution: Execution
    periods_per_year: float | None = None  # by default the market's
    offset: int = 0  # the bars by which its first purchase follows the earliest cell's

    def __post_init__(self) -> None:
        run = RunSettings(self.execution, self.periods_per_year).under(self.strategy)
        self.execution, self.periods_per_year = run.execution, run.periods_per_year
        self.strategy = without_run_settings(self.strategy)

    def routes(self, settings: Mapping[str, Any]) -> list[Route]:
        """Where each setting is. A strategy's own goes before the execution's of the same name."""
        found = strategy_routes(self.strategy, settings.get("nominal"))
        own = {name: ("strategy", *route) for name, route in found.items()}
        routes = [route_to(name, own | RUN_ROUTES | own) for name in settings]
        if len(set(routes)) < len(routes):
            raise ParameterError(f"One setting is named twice among {list(settings)}. Remove one.")
        return routes

    def replace(self, settings: Mapping[str, Any]) -> "Cell":
        """Return a copy with some settings changed."""
        return changed(self, dict(zip(self.routes(settings), settings.values(), strict=True)))

    def on(self, market: Market) -> Market:
        """The market with this cell's length of a year."""
        return RunSettings(self.execution, self.periods_per_year).on(market)


def expand(base: Cell, grid: Any) -> tuple[dict[str, list[Label]], list[Cell | str]]:
    """Return each setting's labels, and every combination, with the last setting innermost."""
    if not isinstance(grid, Mapping) or not grid:
        raise ParameterError(
            f'grid must map settings to values, as in {{"eta": [0, 0.005]}}; got {grid!r}.'
        )
    routes = base.routes(grid)
    values = {name: listed(name, given) for name, given in grid.items()}
    check_count(math.prod(map(len, values.values())))
    labels = {name: labels_of(each) for name, each in values.items()}
    for name, each in labels.items():
        if len(set(each)) < len(each):
            twice = next(x for place, x in enumerate(each) if x in each[:place])
            raise ParameterError(f"The grid lists {name}={twice!r} twice. Remove one.")
    cells = combine(base, routes, itertools.product(*values.values()))
    if all(isinstance(cell, str) for cell in cells):
        raise ParameterError(
            f"No cell of the grid is a valid strategy. The first error was: {cells[0]}"
        )
    return labels, cells


def check_count(cells: int) -> None:
    """Refuse a grid that would take too long even to list."""
    if cells > MAX_CELLS:
        raise ParameterError(
            f"The grid has more than the limit of {MAX_CELLS:,} combinations. List fewer values, "
            "or sweep a coarse grid first and then a fine one around its best cell."
        )


def combine(base: Cell, routes: list[Route], rows: Iterable[Sequence[Any]]) -> list[Cell | str]:
    """Return `base` under each row of values, or else text on why the row is not valid."""
    cells: list[Cell | str] = []
    for row in rows:
        try:
            cells.append(changed(base, dict(zip(routes, row, strict=True))))
        except Exception as error:  # A user's class may check its settings in any way.
            cells.append(reason(error))
    return cells


def same_problems(cells: Mapping[int, Cell]) -> dict[int, list[int]]:
    """The places of the cells that need only one backtest, by the first of them."""
    known: dict[int, Any] = {}  # Cells share most of their parts.

    def key_of(value: Any) -> Any:
        if isinstance(value, Label):
            return type(value), value
        if id(value) not in known:
            known[id(value)] = id(value)  # What cannot be looked into equals only itself.
            if type(value) in (list, tuple):
                known[id(value)] = tuple(map(key_of, value))
            elif type(value) is dict:
                known[id(value)] = tuple((name, key_of(x)) for name, x in value.items())
            elif hasattr(value, "choose_weights") or _is_our_record(value):
                idle = getattr(value, "_idle_settings", ())
                parts = [(name, key_of(x)) for name, x in vars(value).items() if name not in idle]
                known[id(value)] = type(value), tuple(parts)
        return known[id(value)]

    groups: dict[Hashable, list[int]] = {}
    for place, cell in cells.items():
        groups.setdefault(key_of(cell), []).append(place)
    return {group[0]: group for group in groups.values()}


def _is_our_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and type(value).__module__.startswith("robust_tracker.")


def reason(error: BaseException) -> str:
    """Say why a cell failed. The package's own messages need no class name."""
    return str(error) if isinstance(error, TrackerError) else f"{type(error).__name__}: {error}"


def listed(name: str, given: Any) -> list[Any]:
    """A setting's values as a list of plain Python objects."""
    is_list = pd.api.types.is_list_like(given) and not isinstance(given, Mapping)
    some = itertools.islice(given if is_list else (), MAX_CELLS + 1)
    values = [x.item() if isinstance(x, np.generic) else x for x in some]
    if not values:
        raise ParameterError(
            f"The grid needs a list of one or more values for {name!r}; got {given!r}. "
            "Put a single value in a list too."
        )
    return sorted(values, key=repr) if isinstance(given, set | frozenset) else values


def labels_of(values: list[Any]) -> list[Label]:
    """A label for each value. Objects that only look alike are told apart by their places."""
    labels, seen = [], set()
    for place, value in enumerate(values, 1):
        label = label_of(value)
        labels.append(f"{label} #{place}" if label in seen and label is not value else label)
        seen.add(labels[-1])
    return labels


def label_of(value: Any) -> Label:
    """A plain value itself, or else short text that is the same in every process."""
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, Label):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        shown = ", ".join(f"{name}={label_of(x)}" for name, x in chosen_fields(value).items())
        return f"{type(value).__name__}({shown})"
    text = " ".join(str(value).split())
    return getattr(value, "__name__", type(value).__name__) if " at 0x" in text else text


def chosen_fields(record: Any) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    fields = [field for field in dataclasses.fields(record) if field.init]
    pairs = [(field.name, getattr(record, field.name), field.default) for field in fields]
    return {name: value for name, value, default in pairs if repr(value) != repr(default)}
