"""Backtest rivals from several starts on several markets."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from robust_tracker import checks
from robust_tracker.book.execution import Execution, check_execution
from robust_tracker.cells.grid import Cell, check_count
from robust_tracker.cells.market import CellResult, MarketCells
from robust_tracker.cells.twins import twin_of
from robust_tracker.core.losses import LOSSES
from robust_tracker.data.market import Market
from robust_tracker.engine.settings import refuse_run_settings, warn_of_global_costs
from robust_tracker.engine.strategy import Progress
from robust_tracker.errors import ParameterError, TrackerWarning
from robust_tracker.export import FilePath
from robust_tracker.strategy.base import Tracker
from robust_tracker.strategy.robust import RobustTracker
from robust_tracker.studies.pooling import ALL, TWIN_OF, MarketRuns, Pair
from robust_tracker.studies.result import Study
from robust_tracker.sweeps.jobs import JobOptions, header_of, name_markets, run_jobs


def study(
    markets: Market | Sequence[Market] | Mapping[str, Market],
    strategy: Tracker | Mapping[str, Tracker] | None = None,
    execution: Execution | None = None,
    *,
    starts: int = 8,
    twins: bool = False,
    loss: str | None = None,
    trade_from: Any = None,
    results: FilePath | None = None,
    workers: int | None = None,
    cluster: Any = None,
    progress: Progress | bool | None = True,
) -> Study:
    """Compare a strategy with its twin, or with any rivals, over several starts and markets.

    One backtest is an anecdote: if it starts a week later, it may hold other stocks and reach the
    opposite verdict. A study repeats the comparison, and pools what it finds.

    Parameters
    ----------
    markets
        A market, a list of them, or a mapping from names to markets.
    strategy
        One strategy, by default `RobustTracker()`, to compare with its twin. Or a mapping from
        names to strategies, of which the first is compared with each of the others.
    execution
        The starting cash, costs and frictions, which are the same for all runs.
    starts
        The number of first purchases. They are spread evenly over the longest cycle of rebalancing
        or reselection, at least one bar apart. All runs of a market are scored on the periods after
        the last start. With one start, the figures are those of `compare`.
    twins
        Compare each strategy of the mapping with its own twin instead, which is named "twin of"
        and the strategy's name.
    loss
        The loss on which all are scored. By default, that of the first of each pair.
    trade_from
        The date of the first start. Earlier bars are only history.
    results, workers, cluster, progress
        See `sweep`. A run that fails is named in a warning and in the verdict, and its start is
        left out for both rivals.

    Examples
    --------
    >>> market = rt.load_sample("simulated")
    >>> found = rt.study(market, rt.RobustTracker(rebalance=13), starts=4, workers=1)
    >>> found.summary().index.tolist(), len(found.runs)
    (['Sample market (simulated)', 'all'], 8)
    """
    named, starts = name_markets(markets), checks.integer("starts", starts, minimum=1)
    if ALL in named:
        raise ParameterError(f"{ALL!r} names the pooled row of a study. Rename that market.")
    options = JobOptions(results, workers, cluster, progress)
    loss = None if loss is None else checks.keyword("loss", loss, LOSSES)
    strategy, execution = (
        RobustTracker() if strategy is None else strategy,
        check_execution(execution),
    )
    given, has_twins = _cells_of(strategy, execution), checks.flag("twins", twins)
    has_twins |= isinstance(strategy, Tracker)
    pairs = _pairs(given, has_twins, loss)
    names = list(dict.fromkeys(name for pair in pairs for name in pair[:2]))
    check_count(starts * len(names))
    warn_of_global_costs(next(iter(given.values())).execution)
    prepared = {}
    for title, market in named.items():
        rivals = dict(given)
        if has_twins:
            rivals |= {pair.against: twin_of(given[pair.name], market) for pair in pairs}
        cells = _staggered([rivals[name] for name in names], market, starts)
        prepared[title] = MarketCells(market, dict(enumerate(cells)), trade_from=trade_from)
    header = header_of(prepared, {"run": list(range(starts)), "strategy": names}, pairs[0].loss)
    header["fills"] = [own.fills.tolist() for own in prepared.values()]
    finished = run_jobs(list(prepared.values()), header, dict(enumerate(cells)), execution, options)
    runs = {}
    for place, (title, own) in enumerate(prepared.items()):
        done = [finished[place, cell] for cell in range(len(cells))]
        runs[title] = _market_runs(own, names, done)
    found = Study(runs, pairs, has_twins)
    if found._failures():
        warnings.warn(found._failures(), TrackerWarning, stacklevel=2)
    return found


def _cells_of(strategy: Any, execution: Execution) -> dict[str, Cell]:
    if isinstance(strategy, Tracker):
        name = "robust" if strategy._has_ball else type(strategy).__name__
        return {name: Cell(strategy.replace(), execution)}
    rivals = list(strategy.values()) if isinstance(strategy, Mapping) else [strategy]
    strangers = [type(each).__name__ for each in rivals if not isinstance(each, Tracker)]
    if strangers or not rivals:
        raise ParameterError(
            "strategy must be a Tracker, or a mapping from names to Trackers; got "
            f"{strangers[0] if strangers else 'none'}. A finished portfolio cannot start on other "
            "dates, so give it to `compare`."
        )
    for each in rivals:
        refuse_run_settings(each, "one of several strategies in a study")
    return {str(name): Cell(each.replace(), execution) for name, each in strategy.items()}


def _pairs(cells: dict[str, Cell], has_twins: bool, loss: str | None) -> list[Pair]:
    first, *others = cells
    if has_twins:
        names = [(name, TWIN_OF + name if others else "non-robust") for name in cells]
    else:
        names = [(first, other) for other in others]
    if not names or (has_twins and any(twin in cells for _, twin in names)):
        raise ParameterError(
            f"A study needs two or more strategies with different names; got {list(cells)}. For a "
            "strategy and its twin, pass the strategy itself, and leave the twin out."
        )
    return [Pair(name, other, loss or cells[name].strategy._scored_loss) for name, other in names]


def _staggered(rivals: list[Cell], market: Market, starts: int) -> list[Cell]:
    """Each rival from each start, with the rivals innermost."""
    cycle = max(each.strategy._cycle(each.on(market).periods_per_year) for each in rivals)
    offsets = [start * max(cycle, starts) // starts for start in range(starts)]
    return [dataclasses.replace(each, offset=offset) for offset in offsets for each in rivals]


def _market_runs(own: MarketCells, names: list[str], done: list[CellResult]) -> MarketRuns:
    labels = own.market.prices.index
    offsets = sorted({cell.offset for cell in own.cells.values()})
    starts = list(labels[own.fills[offsets]]) or [None] * (len(done) // len(names))
    by_name = {name: done[place :: len(names)] for place, name in enumerate(names)}
    return MarketRuns(labels[own.periods], starts, by_name)
