"""A backtest's result: a vectorbt portfolio whose benchmark is the index."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import vectorbt as vbt
from vectorbt.portfolio.enums import log_dt
from vectorbt.utils.config import Config, merge_dicts

from robust_tracker.book.ledger import Ledger
from robust_tracker.book.sizing import REASONS, TRADED
from robust_tracker.data.market import Market
from robust_tracker.engine.backtest import Run
from robust_tracker.engine.decisions import Decisions
from robust_tracker.errors import ParameterError
from robust_tracker.portfolio.after_tax import after_tax, record_in
from robust_tracker.portfolio.allocation import draw_allocation
from robust_tracker.portfolio.defaults import YEAR, builder_defaults
from robust_tracker.portfolio.simulation import Records, order_records
from robust_tracker.portfolio.tracking import TrackingPortfolio
from robust_tracker.risk.attribution import attribute
from robust_tracker.risk.exposures import exposures_of
from robust_tracker.risk.forecast import forecast_run, with_outcomes


class TrackerPortfolio(TrackingPortfolio):
    """A backtest's result: everything that `vbt.Portfolio` offers, measured against the index.

    The first row is the bar of entry, at which the first portfolio is bought. That row has a return
    of zero and counts in no statistic; the cost of entry falls in the first period. Returns are
    time-weighted, so a paper account's deposits and withdrawals move its value and none of its
    statistics.

    Attributes
    ----------
    market : Market
        The market that was traded, including the history before the first decision.

    Notes
    -----
    `returns_acc` and `returns_stats()` hold the periods only, so they start one bar after
    `stats()`. vectorbt's global settings for seeds, orders, the year's length and subplots do not
    affect a backtest, and a backtest does not change them. The global settings for statistics, such
    as `risk_free`, apply to this class, but not to comparisons, sweeps or reports.

    Examples
    --------
    >>> dates = pd.date_range("2024-01-05", periods=5, freq="W-FRI")
    >>> prices = pd.DataFrame({"A": [100.0, 100, 100, 90, 75]}, dates)
    >>> portfolio = rt.EqualWeight(window=2).backtest(rt.Market(prices, prices["A"].rename("I")))
    >>> print(round(portfolio.stats()["Max Drawdown [%]"], 6))
    25.0
    >>> portfolio.save("backtest.pickle")
    >>> print(round(rt.TrackerPortfolio.load("backtest.pickle").final_value()))
    750000
    """

    _FIELDS = ("market", "ledger", "decisions")

    def __init__(
        self,
        *args: Any,
        market: Market,
        ledger: Ledger,
        decisions: Decisions | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        if np.any(self.config["init_cash"] != ledger.cash):
            raise ParameterError(
                "A finished backtest's cash cannot be replaced, because its orders were sized for "
                "it. Run the backtest again with Execution(cash=…)."
            )
        if isinstance(close := self.config["close"], pd.DataFrame):
            self._close = close.copy(deep=False)  # vectorbt would keep a second table of prices.
        # Without this, copy() and save() would drop these fields.
        self.update_config(market=market, ledger=ledger, decisions=decisions)
        self.market, self._ledger, self._decisions = market, ledger, decisions
        self._ledgers = (ledger,)

    @property
    def held_weights(self) -> pd.DataFrame:
        """The weights after each bar's trades; all zero at a bar of ruin."""
        value = self.value()
        return self.asset_value(group_by=False).div(value.where(value > 0, np.inf), axis=0)

    @property
    def costs(self) -> pd.DataFrame:
        """Each bar's fees and slippage ("trading") and borrow fees ("borrow"), in cash."""
        borrow = np.append(0.0, self._ledger.borrow_fees().sum(axis=1))
        table = {"trading": self._ledger.records.cost, "borrow": borrow}
        return pd.DataFrame(table, self.wrapper.index)

    @property
    def events(self) -> pd.DataFrame:
        """Every order that was not placed and every delisting: date, asset and event."""
        reasons = self._ledger.records.reasons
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
        return self.wrapper.index[-1] if self._ledger.records.value[-1] <= 0 else None

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Each decision's status, η, α, β, worst-case loss, residual and number of assets."""
        return pd.DataFrame() if self._decisions is None else self._decisions.diagnostics()

    @property
    def emphasis(self) -> pd.Series:
        """How much weight the worst case gave each past period, where 1 is the nominal's weight.

        The value is averaged over the windows that contain the period. The result is empty if the
        nominal's scenarios are not past periods.
        """
        if self._decisions is None:
            return pd.Series(dtype=float, name="density")
        return self._decisions.mean_density()

    @property
    def forecast(self) -> pd.DataFrame:
        """For each decision, the tracking error to expect of its holdings over the next quarter.

        The columns are `expected` and `upper` (annual fractions; the bound is meant to hold 90 %
        of the time), the `eta` whose ball gives that bound, and `calibrated`, which says whether
        the forecast has been corrected by the misses of the run's earlier forecasts. The table is
        computed when first asked for.

        `eta` is NaN if the bound exceeds every scenario's loss, or is below their mean. For a
        strategy that has no ball, `eta` is that of a ball around the window's returns, with λ =
        0.2. The same holds, with a warning, for a saved backtest whose nominal was not saved with
        it. While the first orders wait for their delay, the forecast is for the target weights.
        """
        if "_forecast" not in vars(self):
            self._forecast = forecast_run(self._run)
        return self._forecast.copy()

    @property
    def realised(self) -> pd.DataFrame:
        """With `Execution(tax=...)`, a row for each lot sold, as `realised_gains` returns them."""
        return record_in(self._ledger).realised.copy()

    @property
    def lots(self) -> pd.DataFrame:
        """The lots open at the last bar, as `Holdings` takes them, with their term and gain."""
        return record_in(self._ledger).lots.copy()

    def taxes(self, *, liquidated: bool = False) -> pd.DataFrame:
        """Return each year's gains, losses carried on and tax; see `Tax.by_year`.

        With `liquidated`, everything is sold at the last bar.
        """
        return record_in(self._ledger).by_year(liquidated=liquidated)

    def after_tax(self, *, blind: bool = True) -> pd.DataFrame:
        """Return the annual returns after tax, beside the alternatives. All are fractions.

        The rows are the "strategy", an "index fund" without costs and, for the backtest of a
        `HarvestTracker`, the same strategy "blind to tax". That takes a second backtest, which
        `blind=False` leaves out.

        The columns are `net_losses` (realised, as a share of the money paid in), `tracking_error`,
        and the return `before_tax`, after tax if the holdings are `kept`, and after tax if they are
        `sold` at the last bar. `kept_with_other_gains` and `sold_with_other_gains` are for an owner
        whose losses all offset other gains. Each year's tax is paid from the portfolio at the
        year's end, and a saving is invested.
        """
        # A terminal, a report and JSON may each ask for the same second backtest.
        if blind not in (tables := self.__dict__.setdefault("_after_tax", {})):
            tables[blind] = after_tax(self.market, self.wrapper.index, self._ledger, blind)
        return tables[blind].copy()

    def attribution(self, by: str = "asset", frequency: str | None = None) -> pd.DataFrame:
        """Split the active return into assets, cash drag, costs and what is unexplained.

        Parameters
        ----------
        by : {"asset", "sector"}
        frequency : {"monthly", "quarterly", "yearly", "total"}, optional
            Combine the periods into rows of this length. By default there is a row for each period.
            So that the parts add up, each period's part is compounded with the portfolio's returns
            before that period, and with the index's returns after it.

        Returns
        -------
        DataFrame
            Fractions that sum, in each row, to the portfolio's return minus the index's.

        Examples
        --------
        >>> portfolio = rt.EqualWeight(rebalance=13).backtest(rt.load_sample("simulated"))
        >>> bool(np.allclose(portfolio.attribution().sum(axis=1), portfolio.active_returns))
        True
        """
        return attribute(self._run, by, frequency)

    def exposures(self, scores: Iterable[str] | None = None) -> pd.DataFrame:
        """Return the holdings' exposure to each score minus the index's, after each bar's trades.

        By default the scores are the market's and the strategy's or, without any, "beta",
        "momentum" and "volatility". Limits hold at a rebalance, and the holdings drift in between.

        Examples
        --------
        >>> portfolio = rt.EqualWeight(rebalance=13).backtest(rt.load_sample("simulated"))
        >>> portfolio.exposures().columns.tolist()
        ['beta', 'momentum', 'volatility']
        """
        return exposures_of(self._run, self.held_weights, scores)

    @property
    def _run(self) -> Run:
        if self._decisions is None:
            raise ParameterError(
                "This portfolio has no decisions. Make it with a strategy's backtest."
            )
        first = self.market.prices.index.get_indexer(self.wrapper.index[:1])[0]
        return Run(self._decisions, self._ledger, int(first))

    def indexing_func(self, pd_indexing_func: Callable[..., Any], **kwargs: Any) -> Any:
        selected = super().indexing_func(pd_indexing_func, **kwargs)
        if not selected.wrapper.columns.equals(self.wrapper.columns):
            raise ParameterError(
                "The assets share their cash, so none can be selected alone as a portfolio."
            )
        return selected

    def stats(
        self,
        metrics: Any = None,
        tags: Any = None,
        column: Any = None,
        group_by: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Return vectorbt's statistics with added rows on tracking. The arguments are vectorbt's.

        All rows share one basis: the `benchmark_rets` and the `year_freq` in `settings`, and the
        asset that `column` names. "Information Ratio" is annual, and "Information Ratio per
        Period" is what the method `information_ratio` gives.

        A benchmark Series is matched by date. An array needs a return for each period, each row of
        the portfolio or each bar of the market.
        """
        is_group = self._is_whole(group_by) and column in self.wrapper.get_columns(group_by)
        if column is not None and not is_group:
            if column not in self.wrapper.columns:
                raise ParameterError(f"column must name one of the assets; got {column!r}.")
            group_by = False
        return super().stats(metrics, tags, column, group_by, *args, **kwargs)

    @property
    def plots_defaults(self) -> dict[str, Any]:
        shown = ["cum_returns", "active_returns", "underwater"]
        # Upright in the margin, the toolbar covers no legend.
        layout = {"modebar": {"orientation": "v"}, "margin": {"r": 45}}
        own = {"subplots": shown, "layout_kwargs": layout}
        return merge_dicts(builder_defaults("portfolio", "plots", **self._settings), own)

    def plot_active_returns(self, benchmark_rets: Any = None, **kwargs: Any) -> Any:
        """Plot the portfolio's growth relative to the index's, or to that of `benchmark_rets`."""
        benchmark = self._benchmark_from_entry(None, benchmark_rets)
        growth = (1 + self.returns()).cumprod() / (1 + benchmark).cumprod()
        style = merge_dicts({"trace_kwargs": {"line": {"color": "#0072b2"}}}, kwargs)
        return (growth - 1).rename("Against the index").vbt.plot(**style)

    @functools.wraps(vbt.Portfolio.plot_underwater)  # `plots` reads the signature.
    def plot_underwater(self, *args: Any, **kwargs: Any) -> Any:
        figure = super().plot_underwater(*args, **kwargs)
        # vectorbt's own ticks have six decimals.
        return figure.update_yaxes(tickformat=".1~%", selector={"tickformat": "%"})

    def plot_allocation(self, top: int = 12, add_trace_kwargs: Any = None, fig: Any = None) -> Any:
        """Plot the weights over time as stacked areas, with a mark above each bar that has trades.

        The `top` assets with the largest mean weight have an area each, and the rest share one.
        Short positions lie below zero. `plot(subplots="allocation")` shows the same picture.
        """
        return draw_allocation(self.held_weights, self.turnover, top, add_trace_kwargs, fig)

    def plot_forecast(self, **kwargs: Any) -> Any:
        """Plot each decision's forecast tracking error, its bound, and the error that followed.

        The arguments are those of vectorbt's `plot` for a table.
        """
        style: dict[str, Any] = {"trace_kwargs": [{}, {"line": {"dash": "dot"}}, {}]}
        if kwargs.get("fig") is None:
            style |= {"yaxis": {"title": "Annual tracking error", "tickformat": ".1%"}}
        return with_outcomes(self).rename(columns=str.capitalize).vbt.plot(**style | kwargs)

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
            "allocation": {
                "title": "Allocation and Rebalances",
                "yaxis_kwargs": {"title": "Weight", "tickformat": ".0%"},
                "plot_func": "plot_allocation",
                "tags": ["portfolio", "tracking"],
            },
            "forecast": {
                "title": "Tracking Error, Forecast and Realised",
                "yaxis_kwargs": {"title": "Annual tracking error", "tickformat": ".1%"},
                "plot_func": "plot_forecast",
                "pass_add_trace_kwargs": True,
                "tags": ["portfolio", "tracking"],
            },
        },
        copy_kwargs={"copy_mode": "deep"},
    )


def portfolio_of(run: Run) -> TrackerPortfolio:
    """Run a backtest's orders through vectorbt."""
    return build_portfolio(run.decisions.panel.traded_market, run.first, run.ledger, run.decisions)


def build_portfolio(
    market: Market, first: int, ledger: Ledger, decisions: Decisions | None = None
) -> TrackerPortfolio:
    """Run a ledger's orders through vectorbt. Its first row is bar `first` of the market."""
    labels = market.prices.index[first : first + len(ledger.prices)]
    close = pd.DataFrame(ledger.prices, labels, market.prices.columns, copy=False)
    arguments = plain_arguments(market, close, order_records(ledger), float(ledger.cash))
    return TrackerPortfolio(**arguments, market=market, ledger=ledger, decisions=decisions)


def plain_arguments(
    market: Market, close: pd.DataFrame, orders: Records, cash: Any, **grouping: Any
) -> dict[str, Any]:
    """What `vbt.Portfolio` takes. Every option is given, so none comes from global settings."""
    layout = {"group_by": True, "column_only_select": False, "group_select": True} | grouping
    return {
        "wrapper": vbt.ArrayWrapper.from_obj(close, freq=YEAR / market.periods_per_year, **layout),
        "close": close,
        "order_records": orders,
        "log_records": np.empty(0, log_dt),
        "init_cash": cash,
        "cash_sharing": True,
        "fillna_close": True,
    }
