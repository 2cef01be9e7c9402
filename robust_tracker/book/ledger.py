"""A run's trades, income and value, bar by bar, and the returns that follow from them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats, Ints
from robust_tracker.book.book import worth
from robust_tracker.book.costs import Costs, borrow_fees, price_and_fee
from robust_tracker.book.events import recovery
from robust_tracker.book.sizing import DELISTED, Reasons
from robust_tracker.errors import ParameterError
from robust_tracker.metrics import money_weighted_return
from robust_tracker.tax.record import TaxRecord


class BarRecords(NamedTuple):
    """What happens at each bar. All but the last two are (bars, assets)."""

    orders: Floats  # signed shares
    reasons: Reasons
    income: Floats  # cash that is no part of an order: dividends and borrow fees
    value: Floats  # after the bar's trades
    cost: Floats  # fees and slippage

    def part(self, bars: slice) -> "BarRecords":
        """A view of some bars."""
        return BarRecords._make(column[bars] for column in self)


def new_records(bars: int, assets: int) -> BarRecords:
    """Records in which nothing has happened."""
    shape = (bars, assets)
    return BarRecords(
        np.zeros(shape), np.zeros(shape, np.int8), np.zeros(shape), np.zeros(bars), np.zeros(bars)
    )


@dataclass(frozen=True, eq=False)
class Ledger:
    """A run's records, with what is needed to run its orders through vectorbt.

    The borrow fee among the costs is (assets,), or (bars, assets) if it changed during the run.
    """

    records: BarRecords
    prices: Floats
    costs: Costs
    haircut: float
    cash: float  # the value before the first bar's trades, opening positions included
    flows: Floats | None = None  # (bars,): deposits less withdrawals, before each bar's trades
    opening: Floats | None = None  # (assets,): the shares held before the first bar's trades
    # (2, bars, assets): each order's price and fee, where they do not follow from the costs
    booked_fills: Floats | None = None
    tax: TaxRecord | None = None

    def __setstate__(self, saved: dict[str, Any]) -> None:
        """0.1.0 and 0.2.0 called the records "entries", and had fewer costs."""
        fields = {"records" if name == "entries" else name: x for name, x in saved.items()}
        vars(self).update(fields, costs=fields["costs"].completed())

    def fills(self, bars: slice) -> tuple[Floats, Floats]:
        """The price at which each order of some bars was filled, and its fee."""
        if self.booked_fills is not None:
            return self.booked_fills[0, bars], self.booked_fills[1, bars]
        orders, closes = self.records.orders[bars], self.prices[bars]
        prices, fees = price_and_fee(self.costs, slice(None), orders, closes)
        is_closed = self.records.reasons[bars] == DELISTED
        return np.where(is_closed, closes * recovery(self.haircut), prices), fees * ~is_closed

    def shares(self) -> Floats:
        """The holdings after each bar's trades."""
        return self.records.orders.cumsum(axis=0) + (0.0 if self.opening is None else self.opening)

    def borrow_fees(self) -> Floats:
        """What each short position paid in each period."""
        rates = np.broadcast_to(self.costs.borrow_fee, self.prices.shape)[1:]
        return 0.0 - borrow_fees(self.shares()[:-1], self.prices[:-1], rates)

    def delisting_losses(self, bars: slice = slice(None)) -> Floats:
        """What each delisted holding paid less than its last price."""
        closes, is_closed = self.prices[bars], self.records.reasons[bars] == DELISTED
        paid = closes * recovery(self.haircut) if self.booked_fills is None else self.fills(bars)[0]
        return worth(self.records.orders[bars] * is_closed, paid - closes)

    def time_weighted(self, value: Floats) -> Floats:
        """What became of `cash`, given each bar's `value`. It starts before the cost of entry.

        Flows buy and sell units of the account at their worth, as in a fund. A deposit arrives
        before its bar's costs and a withdrawal leaves after them, so that the money that is traded
        bears those costs.
        """
        units = np.ones(value.size)
        if self.flows is not None and (moved := self.flows != 0).any():
            after = (value + self.records.cost * (self.flows > 0))[moved]
            before = after - self.flows[moved]
            if moved[0] or (np.minimum(before, after) <= 0).any():
                raise ParameterError(
                    "Returns cannot be measured around a deposit or withdrawal unless the "
                    "portfolio has a positive value before and after it. Withdraw less, and give "
                    "money that arrives at the first bar as the opening cash."
                )
            units[moved] = after / before
        return np.append(self.cash, (value / units.cumprod())[1:])

    def returns(self) -> Floats:
        """The time-weighted return of each period. The first bears the cost of entry."""
        growth = self.time_weighted(self.records.value)
        return growth[1:] / growth[:-1] - 1.0

    def money_weighted_return(self, labels: pd.Index, periods_per_year: float) -> float:
        """The annual internal rate of return, up to the last of `labels`, which name the bars."""
        years = np.arange(len(labels)) / periods_per_year
        if isinstance(labels, pd.DatetimeIndex):
            years = ((labels - labels[0]) / pd.Timedelta(days=365)).to_numpy()
        paid_in = np.zeros(years.size) if self.flows is None else self.flows[: years.size].copy()
        paid_in[0] += self.cash
        return money_weighted_return(years, paid_in, self.records.value[years.size - 1])

    def capital(self) -> Floats:
        """The value that each bar's trades start from: after a deposit, before a withdrawal."""
        withdrawn = 0.0 if self.flows is None else np.maximum(-self.flows, 0.0)
        return self.records.value + self.records.cost + withdrawn

    def costs_before_deposits(self) -> Floats:
        """Each bar's fees and slippage, less the share of them that the bar's deposit bears."""
        costs = self.records.cost.copy()
        if self.flows is not None:
            is_deposit = self.flows > 0
            costs[is_deposit] *= 1.0 - self.flows[is_deposit] / self.capital()[is_deposit]
        return costs

    def trades(self) -> tuple[Ints, Ints, Floats]:
        """The bar, the asset and the worth of each purchase and sale. A delisting is neither."""
        at = np.nonzero((self.records.orders != 0) & (self.records.reasons != DELISTED))
        return at[0], at[1], np.abs(self.records.orders[at]) * self.prices[at]

    def turnover(self) -> Floats:
        """Purchases plus sales at each bar, as a share of the value before them."""
        bars, _, amounts = self.trades()
        before = self.capital()
        traded = np.bincount(bars, amounts, before.size)
        return np.divide(traded, before, out=np.zeros(before.size), where=before > 0)


def from_first_fill(whole: Ledger, waited: int) -> Ledger:
    """Cut off the bars that a new book `waited` for its first fill. Statistics start there.

    `whole` starts at the opening, with its cash alone as `cash`. All that comes in up to the first
    fill counts as opening value.
    """
    bars, flows = slice(waited, None), np.zeros(1) if whole.flows is None else whole.flows
    later = np.append(0.0, flows[waited + 1 :])
    ledger = replace(
        whole,
        records=whole.records.part(bars),
        prices=whole.prices[bars],
        cash=whole.cash + float(flows[: waited + 1].sum()),
        flows=later if later.any() else None,
        booked_fills=None if whole.booked_fills is None else whole.booked_fills[:, bars],
    )
    if whole.opening is None:
        return ledger
    *_, income, value, cost = ledger.records
    income = np.vstack([np.zeros_like(income[:1]), income[1:]])
    return replace(
        ledger,
        records=ledger.records._replace(income=income),
        cash=float(value[0] + cost[0] + ledger.delisting_losses(slice(1)).sum()),
        opening=whole.opening + whole.records.orders[:waited].sum(axis=0),
    )
