"""The account, bar by bar: borrow fees, delistings, rebalances and ruin."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.book.execution import Execution, rates_of
from robust_tracker.book.planner import DELISTED, Costs, Reasons, Ticket, order_cost, plan_orders
from robust_tracker.core.jit.compiled import entry_point
from robust_tracker.core.jit.linalg import copy
from robust_tracker.errors import ParameterError

# vectorbt refuses a price of zero, so a total loss is paid out at this share of the last price.
_LEAST_RECOVERY = 1e-14


class Entries(NamedTuple):
    """What happens at each bar. All but the last two are (bars, assets)."""

    orders: Floats  # signed shares
    reasons: Reasons
    income: Floats  # cash that is no part of an order: borrow fees, and dividends on paper
    value: Floats  # after the bar's trades
    cost: Floats  # fees and slippage


@dataclass(frozen=True, eq=False)
class Ledger:
    """A run's entries, with what is needed to replay them.

    Each cost is (assets,), or (bars, assets) if it changed during the run.
    """

    entries: Entries
    prices: Floats
    costs: Costs
    haircut: float
    cash: float  # the value before the first bar's trades, opening positions included
    flows: Floats | None = None  # (bars,): deposits less withdrawals, before each bar's trades
    opening: Floats | None = None  # (assets,): the shares held before the first bar's trades

    def fill_prices(self, bars: slice = slice(None)) -> Floats:
        """The price of each order before slippage."""
        recovery, prices = max(1.0 - self.haircut, _LEAST_RECOVERY), self.prices[bars]
        return np.where(self.entries.reasons[bars] == DELISTED, prices * recovery, prices)

    def time_weighted(self, value: Floats) -> Floats:
        """What became of `cash`, given each bar's `value`. It starts before the cost of entry.

        Flows buy and sell units of the account at their worth, as in a fund.
        """
        units = np.ones(value.size)
        if self.flows is not None and (moved := self.flows != 0).any():
            after = (value + self.entries.cost)[moved]
            before = after - self.flows[moved]
            if moved[0] or (np.minimum(before, after) <= 0).any():
                raise ParameterError(
                    "A deposit or withdrawal needs a positive value before and after it, or the "
                    "return around it has no meaning. Count one at the first bar as opening cash."
                )
            units[moved] = after / before
        return np.append(self.cash, (value / units.cumprod())[1:])

    def returns(self) -> Floats:
        """The time-weighted return of each period. The first bears the cost of entry."""
        growth = self.time_weighted(self.entries.value)
        return growth[1:] / growth[:-1] - 1.0

    def trades(self) -> tuple[Ints, Ints, Floats]:
        """The bar, the asset and the worth of each purchase and sale. A delisting is neither."""
        at = np.nonzero((self.entries.orders != 0) & (self.entries.reasons != DELISTED))
        return at[0], at[1], np.abs(self.entries.orders[at]) * self.prices[at]

    def turnover(self) -> Floats:
        """Purchases plus sales at each bar, as a share of the value before them."""
        bars, _, worth = self.trades()
        before = self.entries.value + self.entries.cost
        traded = np.bincount(bars, worth, before.size)
        return np.divide(traded, before, out=np.zeros(before.size), where=before > 0)


def costs_of(execution: Execution, assets: Sequence[Hashable], periods_per_year: float) -> Costs:
    """Spread the settings over the assets."""
    fees, slippage, fixed_fees, borrow_fee = (
        rates_of(execution, name, assets)
        for name in ("fees", "slippage", "fixed_fees", "borrow_fee")
    )
    per_bar = borrow_fee / periods_per_year
    lots = rates_of(execution, "lot_size", assets, others=0.0)
    lots[lots == 0] = float(execution.whole_shares)
    rules = (execution.band, bool(lots.any()), lots, execution.min_order, execution.cash_reserve)
    return Costs(fees, slippage, fixed_fees, per_bar, *rules)


def new_entries(bars: int, assets: int) -> Entries:
    """Entries in which nothing has happened."""
    shape = (bars, assets)
    return Entries(
        np.zeros(shape), np.zeros(shape, np.int8), np.zeros(shape), np.zeros(bars), np.zeros(bars)
    )


def weights_of(shares: Floats, prices: Floats, value: float, costs: Costs) -> Floats:
    """The weights in a portfolio worth `value`, less its cash reserve; zero after ruin."""
    positions, value = np.where(shares != 0, shares * prices, 0.0), value * (1.0 - costs.reserve)
    if abs((invested := positions.sum()) - value) < 1e-13 * value:  # The cash is only rounding.
        value = invested
    return positions / (value if value > 0 else np.inf)


@entry_point
def run_bars(
    entries: Entries,
    shares: Floats,
    cash: float,
    previous_prices: Floats,
    prices: Floats,
    quoted: Flags,
    closing: Flags,
    haircut: float,
    due: Ints,
    targets: Floats,
    costs: Costs,
) -> tuple[int, float]:
    """Advance `shares` and `cash` through some bars, writing their `entries`.

    `due` gives for each bar the row of `targets` to trade to, or −1. A bar that was run without
    trades can be run again with them, so that a decision can come in between. Return the number of
    bars run, and the cash. The run stops at a bar where the value is not positive.
    """
    wanted, closed = np.empty(shares.size), np.empty(shares.size)
    for t in range(due.size):
        before = previous_prices if t == 0 else prices[t - 1]
        orders, reasons, invested = entries.orders[t], entries.reasons[t], 0.0
        for i in range(shares.size):
            if shares[i] < 0.0 and entries.value[t] == 0.0:
                entries.income[t, i] = shares[i] * before[i] * costs.borrow_fee[i]
                cash += entries.income[t, i]
            closed[i] = -orders[i]
            if closing[t, i] and shares[i] != 0.0:
                cash += shares[i] * prices[t, i] * max(1.0 - haircut, _LEAST_RECOVERY)
                closed[i], shares[i] = shares[i], 0.0
            elif shares[i] != 0.0:
                invested += shares[i] * prices[t, i]
        value = cash + invested
        if due[t] >= 0 and value > 0.0:
            copy(wanted, targets[due[t]])
            plan_orders(Ticket(shares, prices[t], wanted, orders, reasons), quoted[t], value, costs)
        for i in range(shares.size):
            if closed[i] != 0.0:
                orders[i], reasons[i] = -closed[i], DELISTED
            elif orders[i] != 0.0:
                cost = order_cost(costs, i, orders[i], prices[t, i])
                cash -= orders[i] * prices[t, i] + cost
                shares[i] += orders[i]
                entries.cost[t] += cost
        entries.value[t] = value - entries.cost[t]
        if entries.value[t] <= 0.0:
            return t + 1, cash
    return due.size, cash
