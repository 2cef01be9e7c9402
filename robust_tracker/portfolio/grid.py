"""Backtests under several settings as one vectorbt portfolio."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.book.ledger import Ledger
from robust_tracker.data.market import Market
from robust_tracker.engine.backtest import Run
from robust_tracker.errors import ParameterError
from robust_tracker.portfolio.simulation import order_records
from robust_tracker.portfolio.tracker import TrackerPortfolio, build_portfolio, plain_arguments
from robust_tracker.portfolio.tracking import TrackingPortfolio

_HEATMAP_FIGURES = (
    *("tracking_error", "tracking_difference", "ete", "eei", "mean_shortfall", "annual_turnover"),
    *("total_return", "annualized_return", "sharpe_ratio", "information_ratio", "max_drawdown"),
)


class PortfolioGrid(TrackingPortfolio):
    """The result of a backtest with arrays: a `vbt.Portfolio` with a group for each combination.

    The settings are the levels of its columns. Figures such as `total_return()` and
    `tracking_error()` are Series, and `stats(agg_func=None)` has a row for each combination.

    Indexing by a whole combination gives its `TrackerPortfolio`, with holdings, diagnostics and
    forecast. Indexing by only some of the settings, or by a mask, gives a smaller grid. A level
    that holds anything but numbers is labelled with text, as in `["0.1", "None"]`.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> arrays = {"eta": [0, 0.05], "fees": [0, 0.001]}
    >>> grid = rt.RobustTracker().backtest(market, **arrays, param_product=True)
    >>> grid.tracking_error().unstack().shape, type(grid[0.05, 0.001]).__name__
    ((2, 2), 'TrackerPortfolio')
    """

    _FIELDS = ("market", "ledgers", "decisions", "twins", "places")

    def __init__(
        self,
        *args: Any,
        market: Market,
        ledgers: tuple[Ledger, ...],
        decisions: tuple[Any, ...],
        twins: Any = None,
        places: Sequence[int] = (),
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.update_config(market=market, ledgers=ledgers, decisions=decisions)
        # What runs the twins of the whole grid, and the places of these combinations in it.
        self.update_config(twins=twins, places=tuple(places))
        self.market, self._ledgers, self._all_decisions = market, ledgers, decisions
        if np.any(self.config["init_cash"] != self._opening_values()):
            raise ParameterError(
                "The cash of finished backtests cannot be replaced, because their orders were "
                "sized for it. Run the backtests again with init_cash=…."
            )

    def indexing_func(self, pd_indexing_func: Callable[..., Any], **kwargs: Any) -> Any:
        places = pd_indexing_func(pd.Series(range(len(self._ledgers)), self._combinations))
        first = self.market.prices.index.get_loc(self.wrapper.index[0])
        if not isinstance(places, pd.Series):
            ledger, decisions = self._ledgers[places], self._all_decisions[places]
            return build_portfolio(self.market, first, ledger, decisions)
        if places.empty or places.index.has_duplicates:
            raise ParameterError("Select one or more of the grid's combinations, once each.")
        runs = [Run(self._all_decisions[at], self._ledgers[at], first) for at in places]
        twins, in_whole = self.config["twins"], self.config["places"]
        return build_grid(runs, places.index, twins, [in_whole[at] for at in places if twins])

    def beating_time(self) -> pd.Series:
        """Each combination's BT: the share of periods with a loss no higher than its own twin's.

        The twins are run at the first call, and combinations that share a twin run it once.
        """
        return self._against_twins("bt")

    def loss_ratio(self) -> pd.Series:
        """Each combination's mean loss over its own twin's. Below 1, robustness helped."""
        return self._against_twins("loss_ratio")

    def _against_twins(self, name: str) -> pd.Series:
        if self.config["twins"] is None:
            raise ParameterError(
                "This grid was saved by an earlier release, without its strategies, so its twins "
                "cannot run. Run the backtests again."
            )
        scores = self.config["twins"].scores()[name]
        return scores.iloc[list(self.config["places"])].set_axis(self._combinations)

    def heatmap(self, x: str | None = None, y: str | None = None, value: str = "loss_ratio") -> Any:
        """Return a plotly figure of one figure over two settings, by default the first two.

        `value` is "loss_ratio", "bt", or the name of a method such as "tracking_error".
        """
        from robust_tracker.heatmap import heatmap

        method = {"bt": "beating_time"}.get(value, value)
        checks.choice("value", method, ("loss_ratio", "beating_time", *_HEATMAP_FIGURES))
        table = self._combinations.to_frame(index=False)
        settings, name = list(table.columns), "bt" if method == "beating_time" else value
        table[name] = getattr(self, method)().to_numpy()
        return heatmap(table.assign(market=self.market.name), settings, x, y, name)

    @property
    def _combinations(self) -> pd.Index:
        assets = self._ledgers[0].prices.shape[1]
        return self.wrapper.columns[::assets].droplevel(-1)

    def __getitem__(self, key: Any) -> Any:
        """Where a level is text, the setting's own value finds its label too."""
        labels, parts = self._combinations, key if isinstance(key, tuple) else (key,)
        is_text = (labels.get_level_values(x).dtype.kind == "O" for x in range(labels.nlevels))
        if labels.nlevels >= len(parts) and all(map(pd.api.types.is_scalar, parts)):
            parts = tuple(str(x) if text else x for x, text in zip(parts, is_text, strict=False))
            key = parts if len(parts) > 1 else parts[0]
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in vars(TrackerPortfolio):
            raise AttributeError(
                f"{name} belongs to one combination. Select it first: portfolio.iloc[0].{name}"
            )
        return object.__getattribute__(self, name)

    def plots(
        self, subplots: Any = None, tags: Any = None, column: Any = None, **kwargs: Any
    ) -> Any:
        """Plot the combination `column`. To see all in one chart, use `value().vbt.plot()`."""
        if column is None:
            raise ParameterError(
                "Name the combination to plot with column=, or plot all with value().vbt.plot()."
            )
        return self.select_one(column).plots(subplots, tags, **kwargs)

    plot = plots


def build_grid(
    runs: Sequence[Run], labels: pd.Index, twins: Any, places: Sequence[int]
) -> PortfolioGrid:
    """Run the orders of several backtests, all over the same bars, through vectorbt."""
    market, ledgers = runs[0].decisions.panel.traded_market, tuple(run.ledger for run in runs)
    assets, records = market.prices.columns, list(map(order_records, ledgers))
    for group, orders in enumerate(records):
        orders["col"] += group * len(assets)
    orders = np.concatenate(records)
    orders["id"] = np.arange(len(orders))
    groups = labels.repeat(len(assets))
    levels = [*map(groups.get_level_values, range(groups.nlevels)), [*assets] * len(runs)]
    close = pd.DataFrame(
        np.hstack([ledger.prices for ledger in ledgers]),
        market.prices.index[runs[0].first :],
        pd.MultiIndex.from_arrays(levels, names=[*labels.names, assets.name or "asset"]),
        copy=False,
    )
    cash = np.array([ledger.cash for ledger in ledgers])
    return PortfolioGrid(
        **plain_arguments(market, close, orders, cash, group_by=groups, grouped_ndim=2),
        market=market,
        ledgers=ledgers,
        decisions=tuple(run.decisions for run in runs),
        twins=twins,
        places=places,
    )
