"""A vectorbt portfolio that also knows a ledger's income and flows, and its index."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import vectorbt as vbt
from vectorbt.utils.config import merge_dicts
from vectorbt.utils.datetime_ import freq_to_timedelta
from vectorbt.utils.decorators import cached_method, cached_property

from robust_tracker.arrays import Floats
from robust_tracker.book.ledger import Ledger
from robust_tracker.data.market import Market
from robust_tracker.portfolio.defaults import BAR_LENGTHS, YEAR
from robust_tracker.portfolio.returns import FrameReturns, SeriesReturns, on_periods
from robust_tracker.portfolio.simulation import Records, Totals, add_up


class LedgerPortfolio(vbt.Portfolio):
    """Overrides vectorbt's values and returns, and keeps the arguments of each method.

    Each group has a ledger of its own, with the same assets and bars. Deposits and withdrawals
    belong to the group. With `group_by=False`, an asset's value is the opening value plus its own
    profit, as in vectorbt.
    """

    market: Market
    _ledgers: tuple[Ledger, ...]

    @cached_property
    def wrapper(self) -> Any:
        """vectorbt's array wrapper, which vectorbt would build anew at every use."""
        return super().wrapper

    @property
    def index_levels(self) -> pd.Series:
        """The index at each bar."""
        return self.market.index.loc[self.wrapper.index]

    def _is_whole(self, group_by: Any) -> bool:
        return bool(self.wrapper.grouper.is_grouped(group_by=group_by))

    def _each(self, read: Callable[[Ledger], Any]) -> Floats:
        """What each ledger gives, side by side: a column for each group, or for each asset."""
        return np.column_stack([read(ledger) for ledger in self._ledgers])

    def _spread(self, by_group: Floats, group_by: Any) -> Floats:
        """Give each asset its group's column, if the assets are asked for."""
        width = len(self.wrapper.get_columns(group_by=group_by))
        return np.repeat(by_group, width // by_group.shape[-1], axis=-1)

    def _wrap(self, values: Floats, group_by: Any, wrap_kwargs: Any) -> Any:
        table = self._spread(values, group_by)
        return self.wrapper.wrap(table, group_by=group_by, **merge_dicts({}, wrap_kwargs))

    def _wrap_total(self, totals: Any, name: str, group_by: Any, wrap_kwargs: Any) -> Any:
        layout = merge_dicts({"name_or_index": name}, wrap_kwargs)
        spread = self._spread(np.atleast_1d(totals).astype(float), group_by)
        return self.wrapper.wrap_reduced(spread, group_by=group_by, **layout)

    def _opening_values(self) -> Floats:
        return np.array([ledger.cash for ledger in self._ledgers])

    def _income(self) -> Floats:
        return self._each(lambda ledger: ledger.records.income)

    def _flows(self, group_by: Any = None) -> Floats:
        none, is_whole = np.zeros(len(self.wrapper.index)), self._is_whole(group_by)
        return self._each(lambda x: x.flows if is_whole and x.flows is not None else none)

    def _by_group(self, records: Records) -> list[Records]:
        """Each group's orders or trades. The records come group by group."""
        groups = records["col"] // self._ledgers[0].prices.shape[1]
        return np.split(records, groups.searchsorted(np.arange(1, len(self._ledgers))))

    @cached_method
    def _totals(self) -> Totals:
        pairs = zip(self._by_group(self.order_records), self._ledgers, strict=True)
        totals = [add_up(orders, ledger.prices) for orders, ledger in pairs]
        return Totals._make(map(np.column_stack, zip(*totals, strict=True)))

    @cached_method
    def _value(self) -> Floats:
        income, totals = self._each(lambda x: x.records.income.sum(axis=1)), self._totals()
        received = np.cumsum(income + self._flows(), axis=0)
        return self._opening_values() + received - totals.spent + totals.net

    def _growth(self) -> Floats:
        pairs = zip(self._ledgers, self._value().T, strict=True)
        return np.column_stack([ledger.time_weighted(value) for ledger, value in pairs])

    # vectorbt caches by name, so an override that calls its parent must not be cached again.
    def cash_flow(self, group_by: Any = None, *args: Any, **kwargs: Any) -> Any:
        """The cash from orders and income at each bar. Deposits and withdrawals are left out."""
        flow = super().cash_flow(group_by, *args, **kwargs)
        # vectorbt sums a group's flows from those of its assets.
        return flow if self._is_whole(group_by) else flow + self._income()

    def get_init_cash(
        self, group_by: Any = None, wrap_kwargs: Any = None, engine: Any = None
    ) -> Any:
        """The value before the first trades, opening positions included."""
        return self._wrap_total(self._opening_values(), "init_cash", group_by, wrap_kwargs)

    def cash(self, group_by: Any = None, *args: Any, **kwargs: Any) -> Any:
        """The cash after each bar's trades."""
        cash, flows = super().cash(group_by, *args, **kwargs), self._flows(group_by).cumsum(axis=0)
        return cash + self._spread(flows, group_by).reshape(cash.shape)

    def total_profit(self, group_by: Any = None, *args: Any, **kwargs: Any) -> Any:
        """The final value less all that was paid in."""
        profit = super().total_profit(group_by, *args, **kwargs)
        return profit if self._is_whole(group_by) else profit + self._income().sum(axis=0)

    def value(
        self,
        group_by: Any = None,
        in_sim_order: bool = False,
        wrap_kwargs: Any = None,
        engine: Any = None,
    ) -> Any:
        """The worth of cash and positions after each bar's trades."""
        if self._is_whole(group_by):
            return self._wrap(self._value(), group_by, wrap_kwargs)
        return super().value(group_by, in_sim_order, wrap_kwargs, engine)

    def gross_exposure(
        self,
        direction: Any = "both",
        group_by: Any = None,
        wrap_kwargs: Any = None,
        engine: Any = None,
    ) -> Any:
        """Long plus short positions, as a share of the value."""
        if direction != "both" or not self._is_whole(group_by):
            return super().gross_exposure(direction, group_by, wrap_kwargs, engine)
        value = self._value()
        exposure = self._totals().gross / np.where(value != 0, value, np.inf)
        return self._wrap(exposure, group_by, wrap_kwargs)

    def final_value(self, group_by: Any = None, wrap_kwargs: Any = None, engine: Any = None) -> Any:
        """The value at the last bar."""
        if self._is_whole(group_by):
            return self._wrap_total(self._value()[-1], "final_value", group_by, wrap_kwargs)
        return super().final_value(group_by, wrap_kwargs, engine)

    def total_return(
        self, group_by: Any = None, wrap_kwargs: Any = None, engine: Any = None
    ) -> Any:
        """The periods' returns, compounded."""
        if self._is_whole(group_by) and len(growth := self._growth()) > 1:
            total = growth[-1] / growth[0] - 1.0
            return self._wrap_total(total, "total_return", group_by, wrap_kwargs)
        return super().total_return(group_by, wrap_kwargs, engine)

    def money_weighted_return(self) -> Any:
        """The annual return on the owner's money, as a fraction: a spreadsheet's XIRR.

        It is the rate at which the opening value, the deposits and the withdrawals grow to the
        final value, so it depends on when money came and went. All other returns are time-weighted
        and do not. A year has 365 days, or `market.periods_per_year` bars if there are no dates.

        Examples
        --------
        >>> dates = pd.to_datetime(["2019", "2020", "2021", "2022", "2023"])
        >>> prices = pd.DataFrame({"A": [100.0, 100, 100, 200, 100]}, dates)
        >>> market = rt.Market(prices, prices["A"].rename("I"))
        >>> portfolio = rt.EqualWeight(2).backtest(market, init_cash=100, flows={"2022": 200})
        >>> print(f"{portfolio.total_return():z.1%}, {portfolio.money_weighted_return():.1%}")
        0.0%, -26.8%
        """
        time = self.wrapper.index, self.market.periods_per_year
        rates = [ledger.money_weighted_return(*time) for ledger in self._ledgers]
        return self._wrap_total(rates, "money_weighted_return", None, None)

    def returns(self, group_by: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Time-weighted returns. The row of entry is zero, and its cost falls in the next."""
        if self._is_whole(group_by):
            wrap_kwargs = args[1] if len(args) > 1 else kwargs.get("wrap_kwargs")
            return self._wrap(_returns_of(self._growth()), group_by, wrap_kwargs)
        returns = super().returns(group_by, *args, **kwargs).copy()
        if len(returns) > 1:
            entry, first = returns.iloc[0], returns.iloc[1]
            returns.iloc[1] = entry + first + entry * first
        returns.iloc[0] = 0.0
        return returns

    @cached_method
    def get_drawdowns(
        self,
        group_by: Any = None,
        wrap_kwargs: Any = None,
        wrapper_kwargs: Any = None,
        **kwargs: Any,
    ) -> Any:
        """The drawdowns of `returns`, in units of the opening value."""
        if self._is_whole(group_by):
            growth = self._wrap(self._growth(), group_by, wrap_kwargs)
        else:
            growth = self.value(group_by, wrap_kwargs=wrap_kwargs).copy()
            growth.iloc[0] = self._spread(self._opening_values(), group_by)
        layout = merge_dicts(self.wrapper.config, wrapper_kwargs, {"group_by": None})
        return vbt.Drawdowns.from_ts(growth, wrapper_kwargs=layout, engine=self.engine, **kwargs)

    @cached_method
    def benchmark_value(self, group_by: Any = None, wrap_kwargs: Any = None, **_: Any) -> Any:
        """What the same payments would be worth in the index."""
        levels = self.index_levels.to_numpy()[:, None]
        units = self._opening_values() / levels[0] + np.cumsum(self._flows(group_by) / levels, 0)
        return self._wrap(units * levels, group_by, wrap_kwargs)

    @cached_method
    def benchmark_returns(self, group_by: Any = None, wrap_kwargs: Any = None, **_: Any) -> Any:
        """The index's returns. The row of entry is zero."""
        return self._wrap(_returns_of(self.index_levels.to_numpy()[:, None]), group_by, wrap_kwargs)

    benchmark_rets = benchmark_returns

    def total_benchmark_return(
        self, group_by: Any = None, wrap_kwargs: Any = None, engine: Any = None
    ) -> Any:
        """The index's return from the bar of entry to the last."""
        total = self.index_levels.iloc[-1] / self.index_levels.iloc[0] - 1.0
        return self._wrap_total(total, "total_benchmark_return", group_by, wrap_kwargs)

    @property
    def _calendars(self) -> tuple[pd.Index, pd.Index]:
        return self.market.prices.index, self.wrapper.index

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
        """vectorbt's returns accessor on the periods, which leave out the row of entry."""
        returns = (self.asset_returns if use_asset_returns else self.returns)(group_by=group_by)
        if benchmark_rets is None:
            benchmark_rets = self.benchmark_returns(group_by=group_by)
        freq = self.wrapper.freq if freq is None else freq_to_timedelta(freq)
        is_own = freq == YEAR / self.market.periods_per_year
        return (SeriesReturns if returns.ndim == 1 else FrameReturns)(
            returns.iloc[1:],
            benchmark_rets=on_periods(benchmark_rets, returns.index[1:], self._calendars),
            freq=freq,
            year_freq=YEAR if year_freq is None else year_freq,
            defaults=defaults,
            calendars=self._calendars,
            bar_length=BAR_LENGTHS.get(self.market._spacing) if is_own else None,
            **kwargs,
        )

    def plot_cum_returns(
        self,
        column: Any = None,
        group_by: Any = None,
        benchmark_rets: Any = None,
        use_asset_returns: bool = False,
        **kwargs: Any,
    ) -> Any:
        """Plot the growth of the portfolio and of the benchmark, both from the bar of entry."""
        if benchmark_rets is not None:
            benchmark_rets = self._benchmark_from_entry(group_by, benchmark_rets)
        return super().plot_cum_returns(
            column, group_by, benchmark_rets, use_asset_returns, **kwargs
        )

    def _benchmark_from_entry(self, group_by: Any, benchmark_rets: Any) -> Any:
        matched = self.get_returns_acc(group_by, benchmark_rets).benchmark_rets
        return matched.reindex(self.wrapper.index, fill_value=0.0)


def _returns_of(levels: Floats) -> Floats:
    return np.vstack([np.zeros(levels.shape[1]), levels[1:] / levels[:-1] - 1.0])
