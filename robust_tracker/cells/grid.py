"""A grid of settings as a list of cells, with the labels that a table shows."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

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


class Combinations(NamedTuple):
    """Some cells, and which of them need only one backtest."""

    cells: list[Cell | str]  # text says why the settings are not valid
    twins: dict[int, list[int]]  # the valid cells that are one problem, by the first of them


def expand(base: Cell, grid: Any) -> tuple[dict[str, list[Label]], Combinations]:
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
    combinations = combine(base, routes, itertools.product(*values.values()))
    if not combinations.twins:
        raise ParameterError(
            f"No cell of the grid is a valid strategy. The first error was: {combinations.cells[0]}"
        )
    return labels, combinations


def check_count(cells: int) -> None:
    """Refuse a grid that would take too long even to list."""
    if cells > MAX_CELLS:
        raise ParameterError(
            f"The grid has more than the limit of {MAX_CELLS:,} combinations. List fewer values, "
            "or sweep a coarse grid first and then a fine one around its best cell."
        )


def combine(base: Cell, routes: list[Route], rows: Iterable[Sequence[Any]]) -> Combinations:
    """Return `base` under each row of values, which has one for each route."""
    cells: list[Cell | str] = []
    problems: dict[tuple[Any, ...], list[int]] = {}
    for place, row in enumerate(rows):
        changes = dict(zip(routes, row, strict=True))
        try:
            cells.append(cell := changed(base, changes))
        except Exception as error:  # A user's class may check its settings in any way.
            cells.append(reason(error))
            continue
        idle = {("strategy", name) for name in cell.strategy._idle_settings}
        problem = tuple((route, id(x)) for route, x in changes.items() if route not in idle)
        problems.setdefault(problem, []).append(place)
    return Combinations(cells, {group[0]: group for group in problems.values()})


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
