"""The runner's bar, compiled, for many bars in a row. A test holds the two equal."""

import numpy as np

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.book.costs import Costs, order_cost
from robust_tracker.book.ledger import BarRecords
from robust_tracker.book.sizing import DELISTED, Draft, size_orders
from robust_tracker.core.jit.compiled import entry_point
from robust_tracker.core.jit.linalg import copy


@entry_point
def run_bars(
    records: BarRecords,
    shares: Floats,
    cash: float,
    closes: Floats,
    dividends: Floats,
    tradable: Flags,
    delisted: Flags,
    recovery: float,
    due: Ints,
    targets: Floats,
    costs: Costs,
) -> tuple[int, float]:
    """Advance `shares` and `cash` through some bars without flows, and write their `records`.

    `closes` start one bar earlier, and `dividends` may have no rows. `due` gives for each bar the
    row of `targets` to trade to, or −1. Return the number of bars run, and the cash. The run stops
    at a bar where the value is not positive.
    """
    wanted, closed = np.empty(shares.size), np.empty(shares.size)
    for t in range(due.size):
        prices, orders, reasons, invested = (
            closes[t + 1],
            records.orders[t],
            records.reasons[t],
            0.0,
        )
        for i in range(shares.size):
            closed[i] = 0.0
            if shares[i] == 0.0:
                continue
            if shares[i] < 0.0:
                records.income[t, i] = shares[i] * closes[t, i] * costs.borrow_fee[i]
            if dividends.shape[0]:
                records.income[t, i] += shares[i] * dividends[t, i]
            cash += records.income[t, i]
            if delisted[t, i]:
                cash += shares[i] * prices[i] * recovery
                closed[i], shares[i] = shares[i], 0.0
            else:
                invested += shares[i] * prices[i]
        value = cash + invested
        if due[t] >= 0 and value > 0.0:
            copy(wanted, targets[due[t]])
            size_orders(Draft(shares, prices, wanted, orders, reasons), tradable[t], value, costs)
        for i in range(shares.size):
            if closed[i] != 0.0:
                orders[i], reasons[i] = -closed[i], DELISTED
            elif orders[i] != 0.0:
                cost = order_cost(costs, i, orders[i], prices[i])
                cash -= orders[i] * prices[i] + cost
                shares[i] += orders[i]
                records.cost[t] += cost
        records.value[t] = value - records.cost[t]
        if records.value[t] <= 0.0:
            return t + 1, cash
    return due.size, cash
