"""The rows of a portfolio's `stats()`: vectorbt's, and those of tracking.

vectorbt reduces records with kernels that numba cannot cache, which costs seconds in every
process. The same rows are worked out here with numpy, from the same records.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import vectorbt as vbt
from vectorbt.portfolio.enums import TradeStatus

from robust_tracker import metrics
from robust_tracker.arrays import Floats
from robust_tracker.portfolio.simulation import Records

Row = dict[str, Any]

_TRACKING = {
    "ete": metrics.ETE,
    "eei": metrics.EEI,
    "tracking_error": metrics.TRACKING_ERROR,
    "tracking_difference": metrics.TRACKING_DIFFERENCE,
    "information_ratio": metrics.INFORMATION_RATIO,
    "beta": metrics.BETA,
    "mean_shortfall": metrics.MEAN_SHORTFALL,
    "worst_period": metrics.WORST_PERIOD,
    "turnover": metrics.TURNOVER,
    "period_information_ratio": metrics.PERIOD_INFORMATION_RATIO,
}


def _span(self: Any) -> pd.Timedelta:
    """The time from the bar of entry to the last."""
    labels = self.wrapper.index
    if self.market.dated:
        return labels[-1] - labels[0]
    return ((len(labels) - 1) * self.wrapper.freq).round("D")


def _reduce(portfolio: Any, group_by: Any, records: Any, measure: Callable[..., Any]) -> Any:
    """A measure of each group's or each asset's records, which are vectorbt's object."""
    count, values = len(portfolio.wrapper.get_columns(group_by=group_by)), records.values
    if portfolio.wrapper.get_ndim(group_by=group_by) == 1:
        return measure(values)
    owners = values["col"] // (len(records.wrapper.columns) // count)
    if (np.diff(owners) < 0).any():
        values, owners = values[np.argsort(owners, kind="stable")], np.sort(owners)
    parts = np.split(values, owners.searchsorted(np.arange(1, count)))
    return portfolio.wrapper.wrap_reduced(list(map(measure, parts)), group_by=group_by)


def _over(values: Floats, reduce: Callable[[Floats], Any]) -> float:
    return float(reduce(values)) if values.size else math.nan


def _in_time(portfolio: Any, bars: Any, to_timedelta: bool) -> Any:
    return portfolio.wrapper.to_timedelta(bars) if to_timedelta else bars


def _fees(self: Any, group_by: Any) -> Any:
    return _reduce(self, group_by, self.orders, lambda fills: fills["fees"].sum())


def _max_gross_exposure(self: Any, group_by: Any) -> Any:
    return 100 * self.gross_exposure(group_by=group_by).max()


def _max_drawdown(self: Any, group_by: Any) -> Any:
    def depth(falls: Records) -> float:
        return 100 * np.max(1.0 - falls["valley_val"] / falls["peak_val"], initial=0.0)

    return _reduce(self, group_by, self.get_drawdowns(group_by=group_by), depth)


def _max_drawdown_duration(self: Any, group_by: Any, to_timedelta: bool) -> Any:
    def longest(falls: Records) -> float:
        return _over(_duration(falls["start_idx"], falls["end_idx"], falls["status"]), np.max)

    bars = _reduce(self, group_by, self.get_drawdowns(group_by=group_by), longest)
    return _in_time(self, bars, to_timedelta)


def _duration(start: Any, end: Any, status: Any) -> Floats:
    """A trade or a drawdown that is still open includes the last bar."""
    return end - start + (status == TradeStatus.Open)


class _Trades:
    """The columns of some trades that the rows need."""

    def __init__(self, records: Records, incl_open: bool) -> None:
        self.records, self.is_open = records, records["status"] == TradeStatus.Open
        self.counted = ~self.is_open | incl_open
        self.won, self.lost = (self.counted & (sign * records["pnl"] > 0) for sign in (1, -1))

    def percent(self, which: Any, reduce: Callable[[Floats], Any]) -> float:
        return 100 * _over(self.records["return"][which], reduce)

    def mean_duration(self, which: Any) -> float:
        columns = (self.records[name][which] for name in ("entry_idx", "exit_idx", "status"))
        return _over(_duration(*columns), np.mean)

    def profit_factor(self) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.records["pnl"][self.won].sum() / abs(self.records["pnl"][self.lost].sum())


_TRADE_ROWS: dict[str, Callable[[_Trades], Any]] = {
    "total_trades": lambda trades: trades.counted.sum(),
    "total_closed_trades": lambda trades: (~trades.is_open).sum(),
    "total_open_trades": lambda trades: (trades.is_open & trades.counted).sum(),
    "open_trade_pnl": lambda trades: trades.records["pnl"][trades.is_open & trades.counted].sum(),
    "win_rate": lambda trades: 100 * _over(trades.won[trades.counted], np.mean),
    "best_trade": lambda trades: trades.percent(trades.counted, np.max),
    "worst_trade": lambda trades: trades.percent(trades.counted, np.min),
    "avg_winning_trade": lambda trades: trades.percent(trades.won, np.mean),
    "avg_losing_trade": lambda trades: trades.percent(trades.lost, np.mean),
    "avg_winning_trade_duration": lambda trades: trades.mean_duration(trades.won),
    "avg_losing_trade_duration": lambda trades: trades.mean_duration(trades.lost),
    "profit_factor": _Trades.profit_factor,
    "expectancy": lambda trades: _over(trades.records["pnl"][trades.counted], np.mean),
}


def _trade_row(measure: Callable[[_Trades], Any]) -> Callable[..., Any]:
    def calculate(self: Any, group_by: Any, incl_open: bool) -> Any:
        return _reduce(self, group_by, self.trades, lambda some: measure(_Trades(some, incl_open)))

    return calculate


def _benchmark_return(returns_acc: Any) -> Any:
    return 100 * ((1.0 + returns_acc.benchmark_rets).prod() - 1.0)


def has_flows(portfolio: Any, settings: dict[str, Any]) -> bool:
    """A filter of vectorbt's. Deposits and withdrawals belong to no single asset."""
    return bool(portfolio._flows(settings["group_by"]).any())


def _annual_return(returns_acc: Any) -> Any:
    return 100 * returns_acc.annualized()


def _money_weighted_return(self: Any) -> Any:
    return 100 * self.money_weighted_return()


def tracking_row(title: str) -> Callable[..., Any]:
    """From the accessor that gives the Sharpe ratio, and so on the same basis as all other rows."""

    def calculate(self: Any, returns_acc: Any, group_by: Any) -> Any:
        own, yearly = returns_acc.to_2d_array(), returns_acc.ann_factor
        index = np.reshape(returns_acc.benchmark_rets.to_numpy(), own.shape)
        values = []
        for columns in zip(own.T, index.T, self._turnover(group_by)[1:].T, strict=True):
            with np.errstate(invalid="ignore"):
                rows = metrics.tracking_stats(*columns, yearly)
            per_period = rows[metrics.INFORMATION_RATIO] / math.sqrt(yearly)
            values.append((rows | {metrics.PERIOD_INFORMATION_RATIO: per_period})[title])
        return returns_acc.wrapper.wrap_reduced(values)

    return calculate


def _rows() -> dict[str, Row]:
    rows = {name: dict(row) for name, row in vbt.Portfolio._metrics.items()}
    replacements: dict[str, Callable[..., Any]] = {
        "period": _span,
        "benchmark_return": _benchmark_return,
        "max_gross_exposure": _max_gross_exposure,
        "total_fees_paid": _fees,
        "max_dd": _max_drawdown,
        "max_dd_duration": _max_drawdown_duration,
        **{name: _trade_row(measure) for name, measure in _TRADE_ROWS.items()},
    }
    for name, calculate in replacements.items():
        kept = ("title", "tags", "agg_func", "incl_open", "apply_to_timedelta")
        rows[name] = {key: value for key, value in rows[name].items() if key in kept}
        rows[name]["calc_func"] = calculate
    del rows["period"]["apply_to_timedelta"]
    for name, title in _TRACKING.items():
        tags = ["portfolio", "tracking"]
        rows[name] = {"title": title, "calc_func": tracking_row(title), "tags": tags}
    with_flows = {
        "annual_return": (metrics.ANNUAL_RETURN, _annual_return),
        "money_weighted_return": (metrics.MONEY_WEIGHTED_RETURN, _money_weighted_return),
    }
    for name, (title, calculate) in with_flows.items():
        tags = ["portfolio", "flows"]
        rows[name] = {"title": title, "calc_func": calculate, "tags": tags, "check_has_flows": True}
    for name in ("benchmark_return", "annual_return", *_TRACKING):
        rows[name]["resolve_returns_acc"] = True
    return rows


ROWS = _rows()
