"""A backtest whose settings are arrays, as in vectorbt: a sweep that keeps each cell's run."""

import contextlib
import dataclasses
import itertools
import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from robust_tracker import checks
from robust_tracker.cells.dispatch import run_here
from robust_tracker.cells.grid import Cell, check_count, combine, label_of, labels_of, listed
from robust_tracker.cells.market import CellResult, MarketCells
from robust_tracker.cells.twins import GridTwins
from robust_tracker.data.market import Market
from robust_tracker.engine.backtest import Run
from robust_tracker.engine.funding import Funding
from robust_tracker.engine.schedule import MEMBERS, decision_bars
from robust_tracker.engine.settings import part_of, warn_of_global_costs
from robust_tracker.engine.strategy import Progress
from robust_tracker.errors import DataError, ParameterError, RuinWarning, TrackerError

# Bytes that a portfolio and its statistics take for each bar and asset, and for each order.
_PER_PRICE, _PER_ORDER = 50, 150
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_EVENT = re.compile(rf"{MEMBERS}|\d{{4}}-")  # in a list, it makes the list one schedule
_SCALARS = re.compile(r"(<class '|typing\.|Optional|Union|int|float|str|bool|None|\W)+")


def arrays_among(settings: Mapping[str, Any], base: Cell, market: Market) -> dict[str, list[Any]]:
    """The values of each setting that is given several."""
    given, arrays = dict(zip(base.routes(settings), settings.values(), strict=True)), {}
    for name, (route, value) in zip(settings, given.items(), strict=True):
        owner: Any = base
        for depth, step in enumerate(route[:-1], 1):  # The same call may give a new owner.
            owner = given.get(route[:depth], part_of(owner, step))
        if _is_array(value, owner, route[-1], market.prices.columns):
            arrays[name] = listed(name, value)
    return arrays


def _is_list(value: Any) -> bool:
    return pd.api.types.is_list_like(value) and not isinstance(value, Mapping | pd.DataFrame)


def _is_array(value: Any, owner: Any, name: str, assets: pd.Index) -> bool:
    """Whether `value` lists several values of a setting, rather than being one that is a list."""
    is_by_asset = isinstance(value, pd.Series) and value.index.isin([*assets, checks.OTHERS]).any()
    if is_by_asset or not _is_list(value):
        return False
    home = next((x for x in type(owner).__mro__ if name in _annotations(x)), type(owner))
    # A user's own setting may take a list. Names and dicts stand for this package's objects.
    if not home.__module__.startswith(("robust_tracker.", "builtins")):
        present = getattr(owner, name, None)
        if name in _annotations(home):
            return not _is_list(present) and bool(_SCALARS.fullmatch(str(_annotations(home)[name])))
        return present is not None and not _is_list(present)
    if name not in ("rebalance", "exclude", "exclude_sectors"):
        return True
    if not hasattr(value, "__len__"):  # A look inside would use it up.
        return False
    if any(x is None or _is_list(x) for x in value):
        return True
    return name == "rebalance" and not any(_EVENT.match(str(x).strip().lower()) for x in value)


def _annotations(kind: type) -> dict[str, Any]:
    return getattr(kind, "__annotations__", {})


def backtest_arrays(
    base: Cell,
    market: Market,
    settings: Mapping[str, Any],
    arrays: dict[str, list[Any]],
    progress: Progress | bool | None = None,
    flows: Any = None,
    holdings: Any = None,
    param_product: bool = False,
    workers: int | None = None,
    trade_from: Any = None,
) -> Any:
    """See `Tracker.backtest`. `arrays` are those among the `settings`."""
    from robust_tracker.portfolio.grid import build_grid  # vectorbt is slow to import.

    funding = Funding(flows, holdings)
    rows, labels = _rows(arrays, checks.flag("param_product", param_product))
    filled = ([*{**settings, **dict(zip(arrays, row, strict=True))}.values()] for row in rows)
    cells: list[Any] = combine(base, base.routes(settings), filled)
    invalid = [place for place, cell in enumerate(cells) if isinstance(cell, str)]
    if invalid:
        raise ParameterError(f"With {_describe(labels, invalid[0])}: {cells[invalid[0]]}")
    if len({cell.periods_per_year for cell in cells}) > 1:
        raise ParameterError(
            "A backtest takes only one periods_per_year, not a list. To try several values, use "
            "rt.sweep."
        )
    own = _KeptRuns(market, dict(enumerate(cells)), funding, trade_from)
    if own.refused:
        place = min(own.refused)
        raise DataError(f"With {_describe(labels, place)}: {own.refused[place]}")
    _check_memory(own)
    warn_of_global_costs(cells[-1].execution)
    results = run_here(own, workers, True if progress is None else progress, stop_at_error=True)
    runs = _runs(own, results, labels)
    kept = [place for place in range(len(cells)) if runs[place].ledger.records.value[-1] > 0]
    if ruined := sorted(set(runs) - set(kept)):
        text = (
            f"{len(ruined)} of {len(runs)} combinations lose all their value, the first with "
            f"{_describe(labels, ruined[0])}. To limit the risk, set long_only or max_gross."
        )
        if not kept:
            raise ParameterError(text)
        warnings.warn(
            f"{text} Those combinations are left out of the result.", RuinWarning, stacklevel=3
        )
    actives = {place: CellResult(None, results[place].active) for place in results}
    first_fill = market.prices.index[own.fills[0]]
    twins = GridTwins(market, cells, funding, first_fill, actives, workers)
    return build_grid([runs[place] for place in kept], labels[kept], twins, kept)


def _rows(arrays: dict[str, list[Any]], is_product: bool) -> tuple[list[Any], pd.Index]:
    """The values of each combination, and its label."""
    lengths = {name: len(values) for name, values in arrays.items()}
    check_count(math.prod(lengths.values()) if is_product else max(lengths.values()))
    if not is_product and len(set(lengths.values()) - {1}) > 1:
        raise ParameterError(
            "Lists of settings are paired value by value, but these lists differ in length: "
            f"{lengths}. Make them equally long, or pass param_product=True for every combination."
        )

    def combined(columns: Any) -> list[Any]:
        if is_product:
            return list(itertools.product(*columns))
        return list(zip(*(x * (max(lengths.values()) // len(x)) for x in columns), strict=True))

    rows = combined(map(_level, arrays.values()))
    labels: pd.Index = pd.MultiIndex.from_tuples(rows, names=list(arrays))
    labels = labels if len(arrays) > 1 else labels.get_level_values(0)
    if labels.has_duplicates:
        twice = _describe(labels, int(labels.duplicated().argmax()))
        raise ParameterError(f"The arrays give {twice} twice. Remove one.")
    return combined(arrays.values()), labels


def _level(values: list[Any]) -> list[Any]:
    """Numbers, or else all text, because vectorbt sorts a level to draw it."""
    distinct = list({id(x): x for x in values}.values())
    by_id = dict(zip(map(id, distinct), labels_of(distinct), strict=True))
    labels = [by_id[id(x)] for x in values]
    return labels if all(isinstance(x, int | float) for x in labels) else list(map(str, labels))


def _describe(labels: pd.Index, place: int) -> str:
    levels = (labels.get_level_values(name) for name in labels.names)
    return ", ".join(f"{level.name}={label_of(level.tolist()[place])}" for level in levels)


class _KeptRuns(MarketCells):
    def _result(self, done: Run) -> CellResult:
        """Without the market, which another process would send back with every cell."""
        active, index = None, done.decisions.panel.index_returns[self.periods]
        if done.ledger.records.value[-1] > 0:
            active = done.ledger.returns() - index
        return CellResult(None, active, run=_on_panel(done, None, np.empty(0)))


def _on_panel(done: Run, panel: Any, prices: Any) -> Run:
    return done._replace(
        decisions=dataclasses.replace(done.decisions, panel=panel),
        ledger=dataclasses.replace(done.ledger, prices=prices),
    )


def _runs(own: MarketCells, results: dict[int, CellResult], labels: pd.Index) -> dict[int, Run]:
    """Each combination's run, with its market again."""
    # A cell that failed runs again here, to raise its own error with its traceback.
    failed = [place for place in sorted(own.cells) if place in results and results[place].error]
    runs: dict[int, Run] = {}
    for place in dict.fromkeys([*failed, *own.cells]):
        try:
            done = results.get(place, CellResult(None)).run or own.backtest(place)
        except TrackerError as error:
            error.args = (
                f"With {_describe(labels, place)}: {error} To skip combinations that fail, use "
                "rt.sweep.",
            )
            raise
        panel = own.panel(place)
        closes = panel.closes[done.first : done.first + len(done.ledger.records.value)]
        runs |= dict.fromkeys(own.groups[place], _on_panel(done, panel, closes))
    return runs


def _check_memory(own: MarketCells) -> None:
    needed, assets = 0, own.market.prices.shape[1]
    for place, cell in own.cells.items():
        bars = decision_bars(own.panel(place), cell.strategy.rebalance, own.start_of(place))
        orders = bars.size * min(getattr(cell.strategy, "max_assets", None) or assets, assets)
        prices = (len(own.market) - int(bars[0])) * assets
        needed += len(own.groups[place]) * (_PER_PRICE * prices + _PER_ORDER * orders)
    if needed > (free := _free_memory()):
        raise ParameterError(
            f"A portfolio of {sum(map(len, own.groups.values())):,} combinations would need about "
            f"{needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            "free. Use rt.sweep, which keeps only the statistics of each combination, and can "
            "rebuild any one portfolio later."
        )


def _free_memory() -> int:
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # The file is missing, or says "max".
        free = min(free, int(_CONTAINER_LIMIT.read_text()) - psutil.Process().memory_info().rss)
    return int(free)
