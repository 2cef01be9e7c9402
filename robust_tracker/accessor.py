"""`prices.vbt.tracker`: the package's main calls as a vectorbt accessor."""

from typing import TYPE_CHECKING, Any

import pandas as pd
from vectorbt.base.accessors import BaseDFAccessor
from vectorbt.root_accessors import register_dataframe_vbt_accessor

import robust_tracker as rt

if TYPE_CHECKING:
    from robust_tracker.analysis.comparison import Comparison
    from robust_tracker.cells.grid import Cell
    from robust_tracker.portfolio.tracker import TrackerPortfolio

_RUN = ("progress", "flows", "holdings", "trade_from")


@register_dataframe_vbt_accessor("tracker")
class TrackerAccessor(BaseDFAccessor):
    """Track an index with the columns of a DataFrame of prices.

    Each method takes the index's levels, a strategy (by default `RobustTracker()`), and any
    settings that `Tracker.backtest` takes, such as `eta`, `max_weight`, `fees` or `init_cash`.
    """

    def target_weights(self, index: pd.Series, strategy: Any = None, **settings: Any) -> Any:
        """See `Tracker.target_weights`. Target weights are those without costs."""
        market = self._market(index, strategy, settings)
        cell = _one_cell(market, strategy, None, settings)
        return cell.strategy.target_weights(cell.on(market))

    def backtest(
        self, index: pd.Series, strategy: Any = None, execution: Any = None, **settings: Any
    ) -> "TrackerPortfolio":
        """See `Tracker.backtest`. Any setting can be an array."""
        from robust_tracker.cells.arrays import arrays_among, backtest_arrays
        from robust_tracker.cells.grid import Cell

        market, options = self._market(index, strategy, settings), _take(_RUN, strategy, settings)
        for_arrays = _take(("param_product", "workers"), strategy, settings)
        base = Cell(_one_strategy(strategy), execution)
        if arrays := arrays_among(settings, base, market):
            return backtest_arrays(base, market, settings, arrays, **options, **for_arrays)
        cell = base.replace(settings)
        return cell.strategy.backtest(cell.on(market), cell.execution, **options)

    def compare(
        self, index: pd.Series, strategy: Any = None, execution: Any = None, **settings: Any
    ) -> "Comparison":
        """See `compare`. With several named strategies, only execution settings may be given."""
        from robust_tracker.engine.settings import RUN_ROUTES

        market = self._market(index, strategy, settings)
        options = {"baselines": settings.pop("baselines", False)}
        options |= _take(_RUN, strategy, settings)
        is_one = isinstance(strategy, rt.Tracker | None) or not settings.keys() <= RUN_ROUTES.keys()
        cell = _one_cell(market, strategy if is_one else None, execution, settings)
        rivals = cell.strategy if is_one else strategy
        return rt.compare(cell.on(market), rivals, cell.execution, **options)

    def _market(self, index: pd.Series, strategy: Any, settings: dict[str, Any]) -> "rt.Market":
        if pd.api.types.is_list_like(settings.get("periods_per_year")):
            raise rt.ParameterError(
                "Give one periods_per_year here, not a list. To try several values, use rt.sweep."
            )
        is_own = "periods_per_year" in getattr(strategy, "__dict__", ())
        yearly = None if is_own else settings.get("periods_per_year")
        return rt.Market(self.obj, index, periods_per_year=yearly)


def _take(names: tuple[str, ...], strategy: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """Remove some options from the settings, unless the strategy has a setting of that name."""
    own = getattr(strategy, "__dict__", ())
    return {name: settings.pop(name) for name in names if name in settings and name not in own}


def _one_strategy(strategy: Any) -> "rt.Tracker":
    if not isinstance(strategy, rt.Tracker | None):
        raise rt.ParameterError(f"strategy must be one Tracker here; got {strategy!r}.")
    return (strategy or rt.RobustTracker()).replace()


def _one_cell(
    market: "rt.Market", strategy: Any, execution: Any, settings: dict[str, Any]
) -> "Cell":
    from robust_tracker.cells.arrays import arrays_among
    from robust_tracker.cells.grid import Cell

    base = Cell(_one_strategy(strategy), execution)
    if arrays := arrays_among(settings, base, market):
        raise rt.ParameterError(
            f"Only backtest takes arrays, and {next(iter(arrays))} is one. Give a single value."
        )
    return base.replace(settings)
