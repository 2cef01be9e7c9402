"""A sweep over the number of assets, with each cell's forecast."""

from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.book.execution import check_execution
from robust_tracker.cells.dispatch import run_here
from robust_tracker.cells.grid import Cell
from robust_tracker.cells.market import MarketCells
from robust_tracker.data.market import Market
from robust_tracker.engine.backtest import Run
from robust_tracker.engine.schedule import first_decision
from robust_tracker.errors import ParameterError
from robust_tracker.risk.forecast import forecast_run
from robust_tracker.strategy.base import make_panel
from robust_tracker.strategy.robust import RobustTracker

_COUNTS = (5, 10, 15, 20, 30, 50)
_COLUMNS = ("expected", "realised", "turnover", "assets", "expected_now", "upper_now")


class _ForecastCells(MarketCells):
    def _more_statistics(self, done: Run) -> dict[str, float]:
        forecast, panel = forecast_run(done), done.decisions.panel
        active = done.ledger.returns() - panel.index_returns[self.periods]
        return {
            "expected": np.sqrt(np.mean(forecast["expected"] ** 2)),
            "realised": np.sqrt(self.market.periods_per_year * np.mean(active**2)),
            "assets": np.count_nonzero(done.decisions.weights, axis=1).mean(),
            "expected_now": forecast["expected"].iloc[-1],
            "upper_now": forecast["upper"].iloc[-1],
        }


def frontier_table(
    market: Market, strategy: Any, counts: Any, execution: Any, workers: int | None
) -> pd.DataFrame:
    """See `frontier`."""
    strategy = RobustTracker() if strategy is None else strategy
    if not isinstance(strategy, RobustTracker):
        raise ParameterError(
            f"strategy must be a RobustTracker, with max_assets; got {strategy!r}."
        )
    panel, execution = make_panel(strategy, market), check_execution(execution)
    first_decision(panel)
    counts = _check_counts(counts, int(panel.eligible.sum(axis=1).max()))
    cells = {x: Cell(strategy.replace(max_assets=x, target_te=None), execution) for x in counts}
    results = run_here(_ForecastCells(market, cells), workers, False)
    if all(result.error for result in results.values()):
        raise ParameterError(
            f"No count can run: the backtest failed for every number of assets. For {counts[-1]} "
            f"assets, the error was: {results[counts[-1]].error}"
        )
    rows = [results[count].stats or {} for count in counts]
    table = pd.DataFrame(rows, pd.Index(counts, name="max_assets"), _COLUMNS)
    return table.assign(error=pd.Series([results[x].error for x in counts], counts, object))


def _check_counts(counts: Any, assets: int) -> list[int]:
    if counts is None:
        return sorted({min(count, assets) for count in _COUNTS})
    if not pd.api.types.is_list_like(counts) or not (counts := list(counts)):
        raise ParameterError(f"counts must list numbers of assets, as [10, 20]; got {counts!r}.")
    return sorted({checks.integer("Each of counts", count, minimum=1) for count in counts})
