"""Any finished `vbt.Portfolio` as a backtest on a market's bars, so that it can be compared."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.book.book import worth
from robust_tracker.book.costs import costs_of, price_and_fee
from robust_tracker.book.execution import Execution
from robust_tracker.book.ledger import Ledger, new_records
from robust_tracker.data.market import Market, foreign_assets
from robust_tracker.data.periods import label_text, row_labels
from robust_tracker.data.vectorbt_data import on_local_dates
from robust_tracker.errors import DataError, DataWarning, ParameterError
from robust_tracker.portfolio.tracker import TrackerPortfolio, build_portfolio

_DUST = 1e-11  # shares: what is left of a purchase and a sale within one bar


class Finished:
    """A portfolio with one group, from its first order on.

    Attributes
    ----------
    bars
        The positions of the market's bars that the portfolio spans.
    """

    def __init__(self, name: str, portfolio: Any, market: Market) -> None:
        self.name, self.portfolio, self.market = name, portfolio, market
        if len(portfolio.wrapper.get_columns()) > 1:
            raise ParameterError(
                f"{name!r} holds several portfolios. Select one, or make its assets one group with "
                "group_by=True and cash_sharing=True."
            )
        if not len(portfolio.order_records):
            raise ParameterError(f"{name!r} has no orders, so there is nothing to compare.")
        stamps = on_local_dates(pd.Series(0, portfolio.wrapper.index)).index
        self.labels, bars = row_labels(stamps, repr(name)), market.prices.index
        self.entry = int(portfolio.order_records["idx"].min())
        self.bars = np.arange(0)
        if isinstance(self.labels, pd.DatetimeIndex) == market.dated:
            self.bars = np.flatnonzero(
                (bars >= self.labels[self.entry]) & (bars <= self.labels[-1])
            )
        if self.bars.size < 2:
            raise DataError(
                f"{name!r} runs {span_text(self.labels[self.entry :])}, and shares no period with "
                f"{market!r}. Give both for the same dates."
            )
        self.ledger = getattr(portfolio, "_ledger", None) or _ledger_of(portfolio)

    def from_bar(self, first: int, execution: Execution) -> TrackerPortfolio:
        """The portfolio from a bar of the market on. One that is cut starts with the same cash."""
        market, bars = self.market, self.market.prices.index[first : self.bars[-1] + 1]
        if getattr(self.portfolio, "market", None) is market and bars.equals(self.labels):
            return self.portfolio
        rows = self.labels.get_indexer(bars)
        if len(bars) < 2 or rows.min() < 0:
            missing = bars[rows.argmin()] if len(bars) > 1 else market.prices.index[first + 1]
            raise DataError(
                f"{self.name!r} has no value at {label_text(missing)}, which the comparison needs. "
                "Run it on the market's dates, or select or resample the market to match it."
            )
        ledger = _on_rows(self.ledger, rows, rows[0] == self.entry, execution.cash)
        closes = pd.DataFrame(ledger.prices, bars, self.portfolio.wrapper.columns.to_flat_index())
        facts: dict[str, Any] = {"periods_per_year": market.periods_per_year, "name": market.name}
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return build_portfolio(Market(closes, market.index.loc[bars], **facts), 0, ledger)

    def differences(self, others: pd.Index, common: pd.Index, execution: Execution) -> list[str]:
        """Say how its dates differ from the `others`' bars, and its costs from the execution's."""
        notes, own = [], self.labels[self.entry :]
        if not own.equals(others):
            notes.append(
                f"The dates of {self.name!r} differ: it has {len(own)} bars {span_text(own)}, and "
                f"the others have {len(others)} {span_text(others)}. All are compared "
                f"{span_text(common)}."
            )
        ledger, names = self.ledger, list(self.portfolio.wrapper.columns)
        rows, assets, amounts = ledger.trades()
        shares, closes = ledger.records.orders[rows, assets], ledger.prices[rows, assets]
        known = list(dict.fromkeys([*names, *self.market.prices.columns]))
        foreign = pd.Index(known).isin(self.market.prices.columns[foreign_assets(self.market)])
        costs = costs_of(execution, known, 1.0, foreign)
        prices, fees = price_and_fee(costs, assets, shares, closes)
        totals = np.array([ledger.records.cost.sum(), (shares * (prices - closes) + fees).sum()])
        paid, charged = totals / (amounts.sum() or 1.0)
        if not np.isclose(paid, charged, rtol=0.01, atol=1e-9):
            notes.append(
                f"The costs of {self.name!r} differ: it paid {paid:.3%} of what it traded in fees "
                f"and slippage, and this comparison's execution would charge {charged:.3%}."
            )
        return notes


def span_text(labels: pd.Index) -> str:
    """The first and the last of some bars, in words."""
    return f"from {label_text(labels[0])} to {label_text(labels[-1])}"


def _ledger_of(portfolio: Any) -> Ledger:
    """Each order is booked at the close with its fee, and its slippage is income."""
    shape, fills = portfolio.wrapper.shape_2d, portfolio.order_records
    tables = portfolio.get_filled_close(), portfolio.asset_flow(), portfolio.cash_flow(False)
    closes, orders, received = (np.reshape(table.to_numpy(), shape) for table in tables)
    fees, gained = np.zeros(shape), received + worth(orders, closes)
    np.add.at(fees, (fills["idx"], fills["col"]), fills["fees"])
    fees[orders == 0] = 0.0
    value = np.ravel(portfolio.value())
    records = new_records(*shape)._replace(
        orders=orders, income=gained + fees, value=value, cost=-gained.sum(axis=1)
    )
    costs, cash = costs_of(Execution(), range(shape[1]), 1.0), float(np.sum(portfolio.init_cash))
    return Ledger(records, closes, costs, 0.0, cash, booked_fills=np.array([closes, fees]))


def _on_rows(ledger: Ledger, rows: Any, enters: bool, cash: float) -> Ledger:
    """The ledger seen at some of its rows, with the orders between them netted, scaled to `cash`.

    If it `enters` at the first, it bears the cost of entry. Else it opens with its holdings there.
    """
    enters &= ledger.opening is None
    scale = cash / (ledger.cash if enters else ledger.records.value[rows[0]])

    def summed(table: Floats) -> Floats:
        sums = scale * np.add.reduceat(table[: rows[-1] + 1], np.append(0, rows[:-1] + 1))
        sums[0] *= enters
        return sums

    own, closes, (prices, fees) = ledger.records, ledger.prices[rows], ledger.fills(slice(None))
    fees = np.where(own.orders != 0, fees, 0.0)
    orders, received = summed(own.orders), summed(own.income - worth(own.orders, prices) - fees)
    orders[np.abs(orders) < _DUST] = 0.0
    fees, shares = np.where(orders != 0, summed(fees), 0.0), scale * ledger.shares()[rows[0]]
    income, value = received + worth(orders, closes) + fees, scale * own.value[rows]
    records = own.part(rows)._replace(
        orders=orders, income=income, value=value, cost=summed(own.cost)
    )
    flows = None if ledger.flows is None else summed(ledger.flows)
    opening = None if enters else np.where(np.abs(shares) < _DUST, 0.0, shares)
    costs = costs_of(Execution(), range(closes.shape[1]), 1.0)
    return Ledger(records, closes, costs, 0.0, cash, flows, opening, np.array([closes, fees]))
