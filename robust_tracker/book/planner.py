"""The orders of one rebalance, sized so that the weights are on target after their own costs."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robust_tracker.arrays import Flags, Floats
from robust_tracker.core.jit.compiled import entry_point, kernel

Reasons = NDArray[np.int8]

# Why an order was not placed, or a position was closed without one.
TRADED, NO_PRICE, IN_BAND, BELOW_FEE, BELOW_ONE_SHARE, DELISTED, BELOW_MINIMUM = range(7)
REASONS = (
    "",
    "not traded: no price",
    "not traded: within the band",
    "not traded: smaller than its fee",
    "not traded: less than one share",
    "closed as delisted",
    "not traded: below the minimum order",
)

_DUST = 1e-13  # a share of the portfolio's value that is only rounding


class Costs(NamedTuple):
    """`Execution`, with one value for each asset. The borrow fee is for one bar."""

    fees: Floats
    slippage: Floats
    fixed_fees: Floats
    borrow_fee: Floats
    band: float
    whole_shares: bool  # whether any asset has a lot
    lots: Floats = np.zeros(0)  # zero for fractional shares
    min_order: float = 0.0
    reserve: float = 0.0


class Ticket(NamedTuple):
    """One rebalance: what is held and wanted, and the orders being worked out."""

    shares: Floats
    prices: Floats
    targets: Floats
    orders: Floats
    reasons: Reasons


def within_turnover(target: Floats, held: Floats, eligible: Flags, cap: float) -> Floats:
    """Shorten a delayed rebalance that prices have since stretched beyond its cap.

    Exits are made in full. As in the decision, investing cash and forced exits are exempt.
    """
    moves = target - held
    is_exit = target == 0
    forced = np.where(is_exit & ~eligible, held, 0.0)
    exempt = abs(1.0 - held.sum() + forced.sum()) + np.abs(forced).sum()
    sales, purchases = (np.where(is_exit, 0.0, np.maximum(x, 0.0)) for x in (-moves, moves))
    cut = min((np.abs(moves).sum() - cap - exempt) / 2, sales.sum(), purchases.sum())
    if cut <= 0 or not held.any():
        return target
    return target + cut * (sales / sales.sum() - purchases / purchases.sum())


@kernel
def order_cost(costs: Costs, asset: int, order: float, price: float) -> float:
    """Slippage and fees, as vectorbt charges them."""
    if order == 0.0:
        return 0.0
    slipped = math.copysign(costs.slippage[asset], order)
    rate = costs.slippage[asset] + (1.0 + slipped) * costs.fees[asset]
    return abs(order) * price * rate + costs.fixed_fees[asset]


@kernel
def _stretch(ticket: Ticket, value: float) -> float:
    """The share of its size by which each traded position makes up for the untraded ones."""
    missing = gross = 0.0
    for i in range(ticket.shares.size):
        if ticket.reasons[i] == TRADED:
            gross += abs(ticket.targets[i])
        else:
            missing += ticket.targets[i]
            if ticket.shares[i] != 0.0:
                missing -= ticket.shares[i] * ticket.prices[i] / value
    return max(missing / gross, -1.0) if gross > 0.0 else 0.0


@kernel
def _apply_band(ticket: Ticket, band: float, value: float) -> None:
    """Leave positions in the band alone, unless making up for them would push another out."""
    shares, prices, targets, _, reasons = ticket
    for i in range(shares.size):
        may_rest = reasons[i] == TRADED and targets[i] != 0.0
        if may_rest and abs(targets[i] - shares[i] * prices[i] / value) <= band:
            reasons[i] = IN_BAND
    while True:
        imbalance = largest = gross = 0.0
        for i in range(shares.size):
            if reasons[i] == IN_BAND:
                imbalance += targets[i] - shares[i] * prices[i] / value
            elif reasons[i] == TRADED:
                largest, gross = max(largest, abs(targets[i])), gross + abs(targets[i])
        # With nothing else to trade, the imbalance is cash.
        if abs(imbalance) * (largest / gross if gross > 0.0 else 1.0) <= band:
            return
        chosen, furthest = -1, 0.0
        for i in range(shares.size):
            if reasons[i] == IN_BAND:
                gap = (targets[i] - shares[i] * prices[i] / value) * imbalance
                if gap > furthest:
                    chosen, furthest = i, gap
        if chosen < 0:
            return
        reasons[chosen] = TRADED


@kernel
def _size_orders(ticket: Ticket, costs: Costs, value: float) -> float:
    """Iterate V′ = V − costs(orders at V′). Return V′, or NaN if costs would take everything."""
    shares, prices, targets, orders, reasons = ticket
    after = value
    for _ in range(500):
        stretch, total = _stretch(ticket, after), 0.0
        for i in range(shares.size):
            orders[i] = 0.0
            if reasons[i] == TRADED and (targets[i] != 0.0 or shares[i] != 0.0):
                weight = targets[i] + stretch * abs(targets[i])
                orders[i] = weight * after / prices[i] - shares[i]
                if weight != 0.0 and abs(orders[i]) * prices[i] <= _DUST * value:
                    orders[i] = 0.0
                total += order_cost(costs, i, orders[i], prices[i])
        if abs(value - total - after) <= 1e-15 * value:
            break
        after = value - total
        if after <= 0.0:
            return math.nan
    return after


@kernel
def _round_orders(ticket: Ticket, costs: Costs, excess: Floats) -> None:
    """Round to the nearest lot, then round down until no more cash is spent than before."""
    shares, prices, targets, orders, reasons = ticket
    spare = 0.0
    for i in range(shares.size):
        excess[i], lot = 0.0, costs.lots[i]
        if orders[i] != 0.0 and lot > 0.0 and targets[i] != 0.0:
            # Odd shares are sold only with the whole position.
            floor = -shares[i] if min(shares[i], targets[i]) >= 0.0 else -math.inf
            rounded = max(np.rint(orders[i] / lot) * lot, floor)
            spare += (orders[i] - rounded) * prices[i] + order_cost(costs, i, orders[i], prices[i])
            spare -= order_cost(costs, i, rounded, prices[i])
            excess[i], orders[i], reasons[i] = (rounded - orders[i]) / lot, rounded, BELOW_ONE_SHARE
    while spare < -1e-9:
        chosen = 0
        for i in range(shares.size):
            if excess[i] > excess[chosen]:
                chosen = i
        if excess[chosen] <= 0.0:
            break
        price, less, left = prices[chosen], costs.lots[chosen], shares[chosen] + orders[chosen]
        if 0.0 < left < less and targets[chosen] > 0.0:
            less = left
        spare += less * price + order_cost(costs, chosen, orders[chosen], price)
        orders[chosen] -= less
        excess[chosen] -= 1.0
        spare -= order_cost(costs, chosen, orders[chosen], price)
    for i in range(shares.size):
        if orders[i] != 0.0:
            reasons[i] = TRADED


@kernel
def _drop_uneconomic(ticket: Ticket, costs: Costs, all_costs_too_high: bool) -> bool:
    """Drop the orders that are worth less than their costs. Return whether there was one."""
    dropped = False
    for i in range(ticket.shares.size):
        order, price = ticket.orders[i], ticket.prices[i]
        if order != 0.0 and (
            all_costs_too_high or abs(order) * price <= order_cost(costs, i, order, price)
        ):
            ticket.orders[i], ticket.reasons[i], dropped = 0.0, BELOW_FEE, True
    return dropped


@kernel
def _smallest_below(ticket: Ticket, minimum: float) -> int:
    """The asset with the smallest order, if that is below `minimum`; or else −1."""
    chosen = -1
    for i in range(ticket.shares.size):
        if ticket.orders[i] != 0.0 and abs(ticket.orders[i]) * ticket.prices[i] < minimum:
            chosen, minimum = i, abs(ticket.orders[i]) * ticket.prices[i]
    return chosen


@entry_point
def plan_orders(ticket: Ticket, quoted: Flags, value: float, costs: Costs) -> None:
    """Fill in the ticket's orders and reasons. Its targets are scaled to leave the reserve."""
    shares, _, targets, _, reasons = ticket
    is_invested, excess = False, np.empty(shares.size)
    for i in range(shares.size):
        targets[i] *= 1.0 - costs.reserve
        reasons[i] = TRADED if quoted[i] or (targets[i] == 0.0 and shares[i] == 0.0) else NO_PRICE
        is_invested |= shares[i] != 0.0
    if costs.band > 0.0 and is_invested:
        _apply_band(ticket, costs.band, value)
    while True:
        while _drop_uneconomic(ticket, costs, math.isnan(_size_orders(ticket, costs, value))):
            pass
        if costs.whole_shares:
            _round_orders(ticket, costs, excess)
        # One at a time, as the others then grow: a small deposit goes to the largest gaps.
        small = _smallest_below(ticket, costs.min_order)
        if small < 0:
            break
        for i in range(shares.size):
            if reasons[i] == BELOW_ONE_SHARE:
                reasons[i] = TRADED
        reasons[small] = BELOW_MINIMUM
    _drop_uneconomic(ticket, costs, value < 0.0)
