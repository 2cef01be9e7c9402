"""The orders of one rebalance, sized so that the weights are on target after their own costs."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robust_tracker.arrays import Flags, Floats
from robust_tracker.book.costs import Costs, order_cost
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


class Draft(NamedTuple):
    """One rebalance: what is held and wanted, and the orders being worked out."""

    shares: Floats
    prices: Floats
    targets: Floats
    orders: Floats
    reasons: Reasons


@kernel
def _stretch(draft: Draft, value: float) -> float:
    """The share of its size by which each traded position makes up for the untraded ones."""
    missing = gross = 0.0
    for i in range(draft.shares.size):
        if draft.reasons[i] == TRADED:
            gross += abs(draft.targets[i])
        else:
            missing += draft.targets[i]
            if draft.shares[i] != 0.0:
                missing -= draft.shares[i] * draft.prices[i] / value
    return max(missing / gross, -1.0) if gross > 0.0 else 0.0


@kernel
def _apply_band(draft: Draft, band: float, value: float) -> None:
    """Leave positions in the band alone, unless making up for them would push another out."""
    shares, prices, targets, _, reasons = draft
    for i in range(shares.size):
        may_rest = reasons[i] == TRADED and targets[i] != 0.0
        if may_rest and abs(targets[i] - shares[i] * prices[i] / value) <= band:
            reasons[i] = IN_BAND
    for _ in range(shares.size):  # Each round takes one position out of the band.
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
def _size_after_costs(draft: Draft, costs: Costs, value: float) -> float:
    """Iterate V′ = V − costs(orders at V′). Return V′, or NaN if costs would take everything."""
    shares, prices, targets, orders, reasons = draft
    after = value
    for _ in range(500):
        stretch, total = _stretch(draft, after), 0.0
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
def _round_orders(draft: Draft, costs: Costs, excess: Floats) -> None:
    """Round to the nearest lot, then round down until no more cash is spent than before."""
    shares, prices, targets, orders, reasons = draft
    spare = 0.0
    for i in range(shares.size):
        excess[i], lot = 0.0, costs.lot_sizes[i]
        if orders[i] != 0.0 and lot > 0.0 and targets[i] != 0.0:
            # Odd shares are sold only with the whole position.
            floor = -shares[i] if min(shares[i], targets[i]) >= 0.0 else -math.inf
            rounded = max(np.rint(orders[i] / lot) * lot, floor)
            spare += (orders[i] - rounded) * prices[i] + order_cost(costs, i, orders[i], prices[i])
            spare -= order_cost(costs, i, rounded, prices[i])
            excess[i], orders[i], reasons[i] = (rounded - orders[i]) / lot, rounded, BELOW_ONE_SHARE
    for _ in range(shares.size):  # An order that was rounded up is lowered at most once.
        if spare >= -1e-9:
            break
        chosen = 0
        for i in range(shares.size):
            if excess[i] > excess[chosen]:
                chosen = i
        if excess[chosen] <= 0.0:
            break
        price, less, left = prices[chosen], costs.lot_sizes[chosen], shares[chosen] + orders[chosen]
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
def _drop_uneconomic(draft: Draft, costs: Costs, all_costs_too_high: bool) -> bool:
    """Drop the orders that are worth less than their costs. Return whether there was one."""
    dropped = False
    for i in range(draft.shares.size):
        order, price = draft.orders[i], draft.prices[i]
        if order != 0.0 and (
            all_costs_too_high or abs(order) * price <= order_cost(costs, i, order, price)
        ):
            draft.orders[i], draft.reasons[i], dropped = 0.0, BELOW_FEE, True
    return dropped


@kernel
def _smallest_below(draft: Draft, minimum: float) -> int:
    """The asset with the smallest order, if that is below `minimum`; or else −1."""
    chosen = -1
    for i in range(draft.shares.size):
        if draft.orders[i] != 0.0 and abs(draft.orders[i]) * draft.prices[i] < minimum:
            chosen, minimum = i, abs(draft.orders[i]) * draft.prices[i]
    return chosen


@entry_point
def size_orders(draft: Draft, quoted: Flags, value: float, costs: Costs) -> None:
    """Fill in the draft's orders and reasons. Its targets are scaled to leave the reserve."""
    shares, _, targets, _, reasons = draft
    is_invested, excess = False, np.empty(shares.size)
    for i in range(shares.size):
        targets[i] *= 1.0 - costs.reserve
        reasons[i] = TRADED if quoted[i] or (targets[i] == 0.0 and shares[i] == 0.0) else NO_PRICE
        is_invested |= shares[i] != 0.0
    if costs.band > 0.0 and is_invested:
        _apply_band(draft, costs.band, value)
    for _ in range(shares.size + 1):  # Each round of either loop but its last drops an order.
        for _attempt in range(shares.size + 1):
            costs_take_all = math.isnan(_size_after_costs(draft, costs, value))
            if not _drop_uneconomic(draft, costs, costs_take_all):
                break
        if costs.whole_shares:
            _round_orders(draft, costs, excess)
        # One at a time, as the others then grow: a small deposit goes to the largest gaps.
        small = _smallest_below(draft, costs.min_order)
        if small < 0:
            break
        for i in range(shares.size):
            if reasons[i] == BELOW_ONE_SHARE:
                reasons[i] = TRADED
        reasons[small] = BELOW_MINIMUM
    _drop_uneconomic(draft, costs, value < 0.0)
