"""`prices.vbt.tracker`: the package's main calls as a vectorbt accessor."""

from typing import TYPE_CHECKING, Any

import pandas as pd
from vectorbt.base.accessors import BaseDFAccessor
from vectorbt.root_accessors import register_dataframe_vbt_accessor

import robust_tracker as rt

if TYPE_CHECKING:
    from robust_tracker.analysis.comparison import Comparison
    from robust_tracker.portfolio.tracker import TrackerPortfolio


@register_dataframe_vbt_accessor("tracker")
class TrackerAccessor(BaseDFAccessor):
    """Track an index with the columns of a DataFrame of prices.

    Each method takes the index's levels, and either a strategy or `RobustTracker`'s settings.
    """

    def target_weights(self, index: pd.Series, strategy: Any = None, **settings: Any) -> Any:
        """See `Tracker.target_weights`."""
        return _strategy(strategy, settings).target_weights(rt.Market(self.obj, index))

    def backtest(
        self, index: pd.Series, strategy: Any = None, execution: Any = None, **settings: Any
    ) -> "TrackerPortfolio":
        """See `Tracker.backtest`."""
        return _strategy(strategy, settings).backtest(rt.Market(self.obj, index), execution)

    def compare(
        self, index: pd.Series, strategy: Any = None, execution: Any = None, **settings: Any
    ) -> "Comparison":
        """See `compare`."""
        options = {"baselines": settings.pop("baselines", False)}
        chosen = strategy if strategy and not settings else _strategy(strategy, settings)
        return rt.compare(rt.Market(self.obj, index), chosen, execution, **options)


def _strategy(strategy: Any, settings: dict[str, Any]) -> Any:
    if not isinstance(strategy, rt.Tracker | None):
        raise rt.ParameterError(f"strategy must be one Tracker here; got {strategy!r}.")
    return (strategy or rt.RobustTracker()).replace(**settings)
