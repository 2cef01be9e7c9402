"""A vectorbt portfolio whose benchmark is the index."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import vectorbt as vbt
from vectorbt.utils.config import Config, merge_dicts
from vectorbt.utils.decorators import cached_method

from robust_tracker import metrics
from robust_tracker.arrays import Floats
from robust_tracker.data.market import Market
from robust_tracker.engine.decisions import Decisions
from robust_tracker.engine.ledger import Ledger
from robust_tracker.engine.orders import DELISTED, REASONS, TRADED
from robust_tracker.errors import ParameterError, TrackerError

# A bar's length is a year's share, so that vectorbt's durations stay close to the calendar's.
_YEAR = pd.Timedelta(days=365)

_TRACKING_METRICS = {
    "ete": metrics.ETE,
    "eei": metrics.EEI,
    "tracking_error": metrics.TRACKING_ERROR,
    "tracking_difference": metrics.TRACKING_DIFFERENCE,
    "information_ratio": metrics.INFORMATION_RATIO,
    "beta": metrics.BETA,
    "mean_shortfall": metrics.MEAN_SHORTFALL,
    "worst_period": metrics.WORST_PERIOD,
    "turnover": metrics.TURNOVER,
}


def _tracking_metric(title: str) -> dict[str, Any]:
    def calculate(self: "TrackerPortfolio") -> float:
        return self._tracking_stats()[title]

    return {"title": title, "calc_func": calculate, "tags": ["portfolio", "tracking"]}


def _span(self: "TrackerPortfolio") -> pd.Timedelta:
    labels = self.wrapper.index
    if self.market.dated:
        return labels[-1] - labels[0]
    return ((len(labels) - 1) * self.wrapper.freq).round("D")


class TrackerPortfolio(vbt.Portfolio):
    """A backtest's result: everything that `vbt.Portfolio` offers, measured against the index.

    Its first row is the bar of entry. That row has a return of zero and counts in no statistic;
    the cost of entry falls in the first period.

    Attributes
    ----------
    market : Market
        The market that was traded, warm-up included.
    """

    def __init__(
        self,
        *args: Any,
        market: Market,
        ledger: Ledger,
        decisions: Decisions | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        # Without this, copy() and save() would drop these fields.
        self.update_config(market=market, ledger=ledger, decisions=decisions)
        self.market, self._ledger, self._decisions = market, ledger, decisions

    @property
    def index_levels(self) -> pd.Series:
        """The index at each bar."""
        return self.market.index.loc[self.wrapper.index]

    @property
    def active_returns(self) -> pd.Series:
        """The portfolio's return minus the index's, in each out-of-sample period."""
        return (self.returns() - self.benchmark_returns()).iloc[1:].rename("active_return")

    @property
    def held_weights(self) -> pd.DataFrame:
        """The weights after each bar's trades; all zero at a bar of ruin."""
        value = self.value()
        return self.asset_value(group_by=False).div(value.where(value > 0, np.inf), axis=0)

    @property
    def turnover(self) -> pd.Series:
        """Each bar's purchases plus sales, as a share of the value."""
        return pd.Series(self._ledger.turnover(), self.wrapper.index, name="turnover")

    @property
    def costs(self) -> pd.DataFrame:
        """Each bar's fees and slippage ("trading") and borrow fees ("borrow"), in cash."""
        ledger = self._ledger
        shorts = np.maximum(-ledger.entries.orders.cumsum(axis=0)[:-1], 0.0)
        borrow = np.nansum(shorts * ledger.prices[:-1] * ledger.costs.borrow_fee, axis=1)
        table = {"trading": ledger.entries.cost, "borrow": np.append(0.0, borrow)}
        return pd.DataFrame(table, self.wrapper.index)

    @property
    def events(self) -> pd.DataFrame:
        """Every order that was not placed and every delisting: date, asset and event."""
        reasons = self._ledger.entries.reasons
        bars, assets = np.nonzero(reasons != TRADED)
        return pd.DataFrame(
            {
                "date": self.wrapper.index[bars],
                "asset": self.wrapper.columns[assets],
                "event": np.array(REASONS)[reasons[bars, assets]],
            }
        )

    @property
    def ruined_at(self) -> Any:
        """The bar at which the value reached zero and the run stopped, or None."""
        return self.wrapper.index[-1] if self._ledger.entries.value[-1] <= 0 else None

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Each decision's status, η, α, β, worst-case loss, residual and number of assets."""
        return pd.DataFrame() if self._decisions is None else self._decisions.diagnostics()

    @property
    def emphasis(self) -> pd.Series:
        """Each period's worst-case density, averaged over the windows that hold it.

        It is empty if the nominal's scenarios are not periods.
        """
        if self._decisions is None:
            return pd.Series(dtype=float, name="density")
        return self._decisions.mean_density()

    @cached_method
    def _tracking_stats(self) -> dict[str, float]:
        """The rows that `stats` adds to vectorbt's."""
        return metrics.tracking_stats(
            self.returns().to_numpy()[1:],
            self.benchmark_returns().to_numpy()[1:],
            self._ledger.turnover()[1:],
            self.market.periods_per_year,
        )

    def indexing_func(self, pd_indexing_func: Callable[..., Any], **kwargs: Any) -> Any:
        selected = super().indexing_func(pd_indexing_func, **kwargs)
        if not selected.wrapper.columns.equals(self.wrapper.columns):
            raise ParameterError("The assets share their cash, so none can be selected alone.")
        return selected

    def _wrap(self, values: Floats, group_by: Any, wrap_kwargs: Any) -> Any:
        """Give each group, or each asset, the same column."""
        width = len(self.wrapper.get_columns(group_by=group_by))
        table = np.repeat(values[:, None], width, axis=1)
        return self.wrapper.wrap(table, group_by=group_by, **merge_dicts({}, wrap_kwargs))

    # vectorbt caches by name, so an override that calls its parent must not be cached again.
    def cash_flow(self, group_by: Any = None, *args: Any, **kwargs: Any) -> Any:
        flow = super().cash_flow(group_by, *args, **kwargs)
        # vectorbt sums a group's flows from those of its assets.
        grouped = self.wrapper.grouper.is_grouped(group_by=group_by)
        return flow if grouped else flow + self._ledger.entries.income

    def total_profit(self, group_by: Any = None, *args: Any, **kwargs: Any) -> Any:
        profit = super().total_profit(group_by, *args, **kwargs)
        grouped = self.wrapper.grouper.is_grouped(group_by=group_by)
        return profit if grouped else profit + self._ledger.entries.income.sum(axis=0)

    def returns(self, group_by: Any = None, *args: Any, **kwargs: Any) -> Any:
        returns = super().returns(group_by, *args, **kwargs).copy()
        if len(returns) > 1:
            entry, first = returns.iloc[0], returns.iloc[1]
            returns.iloc[1] = entry + first + entry * first
        returns.iloc[0] = 0.0
        return returns

    @cached_method
    def benchmark_value(self, group_by: Any = None, wrap_kwargs: Any = None, **_: Any) -> Any:
        levels = self.index_levels.to_numpy()
        return self._wrap(self._ledger.cash * levels / levels[0], group_by, wrap_kwargs)

    @cached_method
    def benchmark_returns(self, group_by: Any = None, wrap_kwargs: Any = None, **_: Any) -> Any:
        levels = self.index_levels.to_numpy()
        return self._wrap(np.append(0.0, levels[1:] / levels[:-1] - 1.0), group_by, wrap_kwargs)

    benchmark_rets = benchmark_returns

    @cached_method
    def get_returns_acc(
        self,
        group_by: Any = None,
        benchmark_rets: Any = None,
        freq: Any = None,
        year_freq: Any = None,
        use_asset_returns: bool = False,
        defaults: Any = None,
        **kwargs: Any,
    ) -> Any:
        returns = (self.asset_returns if use_asset_returns else self.returns)(group_by=group_by)
        if benchmark_rets is None:
            benchmark_rets = self.benchmark_returns(group_by=group_by)
        if isinstance(benchmark_rets, pd.Series | pd.DataFrame):
            benchmark_rets = _on_periods(benchmark_rets, returns.index[1:])
        elif np.shape(benchmark_rets)[:1] == (len(returns),):
            benchmark_rets = benchmark_rets[1:]
        return returns.iloc[1:].vbt.returns(
            benchmark_rets=benchmark_rets,
            freq=self.wrapper.freq if freq is None else freq,
            year_freq=_YEAR if year_freq is None else year_freq,
            defaults=defaults,
            **kwargs,
        )

    @property
    def stats_defaults(self) -> dict[str, Any]:
        return merge_dicts(super().stats_defaults, {"settings": {"year_freq": _YEAR}})

    @property
    def plots_defaults(self) -> dict[str, Any]:
        shown = ["cum_returns", "active_returns", "underwater"]
        ours = {"subplots": shown, "settings": {"year_freq": _YEAR}}
        return merge_dicts(super().plots_defaults, ours)

    def plot_active_returns(self, **kwargs: Any) -> Any:
        """Plot the portfolio's growth relative to the index's."""
        growth = (1 + self.returns()).cumprod() / (1 + self.benchmark_returns()).cumprod()
        return (growth - 1).rename("Against the index").vbt.plot(**kwargs)

    _metrics: ClassVar[Config] = Config(
        {
            **vbt.Portfolio._metrics,
            "period": {"title": "Period", "calc_func": _span, "agg_func": None, "tags": "wrapper"},
            **{name: _tracking_metric(title) for name, title in _TRACKING_METRICS.items()},
        },
        copy_kwargs={"copy_mode": "deep"},
    )

    _subplots: ClassVar[Config] = Config(
        {
            **vbt.Portfolio._subplots,
            "active_returns": {
                "title": "Cumulative Active Return",
                "yaxis_kwargs": {"title": "Against the index", "tickformat": ".1%"},
                "plot_func": "plot_active_returns",
                "pass_add_trace_kwargs": True,
                "tags": ["portfolio", "tracking"],
            },
        },
        copy_kwargs={"copy_mode": "deep"},
    )


def _on_periods(benchmark: Any, periods: pd.Index) -> Any:
    """Match by label, where vectorbt would match by position."""
    missing = periods.difference(benchmark.index)
    if len(missing):
        raise ParameterError(f"benchmark_rets has no return for {missing[0]}. Add that period.")
    return benchmark.loc[periods]


def build_portfolio(
    market: Market, first: int, ledger: Ledger, decisions: Decisions | None = None
) -> TrackerPortfolio:
    """Run a ledger's orders through vectorbt. Its first row is bar `first` of the market."""
    orders, costs = ledger.entries.orders, ledger.costs
    labels = market.prices.index[first : first + len(orders)]
    close = pd.DataFrame(ledger.prices, labels, market.prices.columns)
    charged = ledger.entries.reasons != DELISTED
    count = np.count_nonzero(orders)
    # Every option is given, so that none comes from vectorbt's global settings.
    simulated = vbt.Portfolio.from_orders(
        close,
        size=np.where(orders != 0, orders, np.nan),
        size_type="amount",
        direction="both",
        price=ledger.fill_prices(),
        fees=costs.fees * charged,
        fixed_fees=costs.fixed_fees * charged,
        slippage=costs.slippage * charged,
        min_size=0.0,
        max_size=np.inf,
        size_granularity=np.nan,
        reject_prob=0.0,
        lock_cash=False,
        allow_partial=False,
        raise_reject=True,
        log=False,
        val_price=np.inf,
        # A bar's orders pay for each other, so their sequence within the bar must not matter.
        init_cash="auto",
        cash_sharing=True,
        group_by=True,
        call_seq="default",
        max_orders=max(count, 1),
        freq=_YEAR / market.periods_per_year,
    )
    if len(simulated.order_records) != count:
        raise TrackerError(
            f"vectorbt ignored {count - len(simulated.order_records)} orders of under 1e-12 "
            "shares. Start with more cash, or scale the prices down."
        )
    return TrackerPortfolio(
        simulated.wrapper,
        close,
        simulated.order_records,
        simulated.log_records,
        float(ledger.cash),
        True,
        fillna_close=True,
        market=market,
        ledger=ledger,
        decisions=decisions,
    )
