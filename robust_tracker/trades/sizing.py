"""Target weights as orders: the backtest's fill, within what the user allows today."""

from dataclasses import dataclass

import numpy as np

from robust_tracker.arrays import Flags, Floats
from robust_tracker.book.ledger import weights_of
from robust_tracker.book.planner import Costs, Reasons, Ticket, plan_orders
from robust_tracker.data.window import TradeRestrictions
from robust_tracker.errors import InfeasibleError

# An order below half a cent, or this share of the value, is only the solver's rounding.
_HALF_CENT, _ROUNDING = 0.005, 1e-8


def order_costs(costs: Costs, orders: Floats, prices: Floats) -> Floats:
    """Each order's slippage and fees; the fill's `order_cost`, which Python cannot call."""
    rates = costs.slippage + (1.0 + np.copysign(costs.slippage, orders)) * costs.fees
    return np.where(orders != 0, np.abs(orders) * prices * rates + costs.fixed_fees, 0.0)


@dataclass(frozen=True, eq=False)
class Sizer:
    """An account just before its trades. Its `cash` includes today's `flow`."""

    shares: Floats
    prices: Floats
    cash: float
    flow: float
    costs: Costs
    terms: TradeRestrictions
    tradable: Flags

    @property
    def value(self) -> float:
        return self.cash + float(self.shares @ self.prices)

    @property
    def held(self) -> Floats:
        return weights_of(self.shares, self.prices, self.value, self.costs)

    @property
    def must_move_cash(self) -> bool:
        return self.flow != 0 or self.cash < 0 or not self.shares.any()

    def cash_after(self, orders: Floats) -> float:
        """The cash left; exactly zero if it is only rounding."""
        left = self.cash - orders @ self.prices - order_costs(self.costs, orders, self.prices).sum()
        return 0.0 if abs(left) < 1e-11 * self.value + 2e-9 else float(left)

    def within_terms(self, target: Floats) -> Floats:
        """The nearest weights that buy and sell nothing forbidden.

        The robust tracker has already solved within the terms. For any other rule, this fills the
        largest gaps first.
        """
        held, (no_buy, no_sell, *_) = self.held, self.terms
        lower = np.where(no_sell | ~self.tradable, held, np.minimum(target, 0.0))
        upper = np.where(no_buy | ~self.tradable, held, np.where(target != 0, np.inf, 0.0))
        lower = np.where(no_sell, lower, np.minimum(lower, upper))
        upper, total = np.maximum(upper, lower), target.sum()
        if (np.abs(np.clip(target, lower, upper) - target) < _ROUNDING).all():
            return target
        if not lower.sum() - _ROUNDING <= total <= upper.sum() + _ROUNDING:
            raise InfeasibleError(
                "What may be bought and sold cannot bring the holdings to the account's value. "
                "Allow more in no_buy, no_sell or buy_only, or change the deposit."
            )
        high = 1.0 + np.abs(held).sum() + np.abs(target).sum()
        low = -high
        for _ in range(64):
            shift = (low + high) / 2
            is_short = np.clip(target + shift, lower, upper).sum() < total
            low, high = (shift, high) if is_short else (low, shift)
        return np.clip(target + shift, lower, upper)

    def orders(self, target: Floats, upper: Floats | float) -> tuple[Floats, Reasons]:
        """Return signed shares to trade, and why any order was left out.

        New money is invested to the last lot, within the bounds `upper` on the weights. Without a
        flow, positions that are off only by rounding are left as they are.
        """
        (orders, reasons), costs = self._fill(target), self.costs
        value = self.value - order_costs(costs, orders, self.prices).sum()
        per_weight = value * (1.0 - costs.reserve) / self.prices
        wanted = target * per_weight - self.shares
        is_rounding = (np.abs(wanted) < costs.lots) & (target != 0)
        if self.flow > 0 or not self.shares.any():
            most = np.where((target > 0) & self.tradable, upper * per_weight - self.shares, -np.inf)
            most = np.where(self.terms.no_buy, np.minimum(most, 0.0), most)
            orders = self._top_up(orders, wanted, most, costs.reserve * value)
        elif not self.must_move_cash and is_rounding[orders != 0].all():
            orders = 0.0 * orders
        if (left := self.cash_after(orders)) < 0:
            raise InfeasibleError(
                f"The orders would leave {left:,.2f} in cash, as none that raises enough is "
                "allowed. Withdraw less, lower min_order, or allow more sales."
            )
        return orders, reasons

    def _fill(self, target: Floats) -> tuple[Floats, Reasons]:
        least = max(self.costs.min_order, _HALF_CENT, _ROUNDING * self.value)
        costs, tradable = self.costs._replace(min_order=least), self.tradable.copy()
        while True:
            orders, reasons = np.zeros(target.size), np.zeros(target.size, np.int8)
            ticket = Ticket(self.shares, self.prices, target.copy(), orders, reasons)
            plan_orders(ticket, tradable, self.value, costs)
            # Paying for the costs shrinks every position a little, the protected ones too.
            forbidden = (self.terms.no_buy & (orders > 0)) | (self.terms.no_sell & (orders < 0))
            is_idle = self.must_move_cash and not orders.any()
            if forbidden.any():
                tradable &= ~forbidden
            elif costs.band and (is_idle or self.cash_after(orders) < 0):
                costs = costs._replace(band=costs.band / 2 if costs.band > 1e-6 else 0.0)
            else:
                return orders, reasons

    def _top_up(self, orders: Floats, wanted: Floats, most: Floats, reserve: float) -> Floats:
        """Add lots where the orders fall furthest short of those `wanted`, up to `most` shares."""
        costs, prices, lots = self.costs, self.prices, self.costs.lots
        while True:
            more, spare = orders + lots, self.cash_after(orders) - reserve
            charges, amounts = order_costs(costs, more, prices), np.abs(more) * prices
            outlay = lots * prices + charges - order_costs(costs, orders, prices)
            is_placeable = (more == 0) | ((amounts >= costs.min_order) & (amounts > charges))
            possible = (lots > 0) & (orders < wanted) & (more <= most) & is_placeable
            if not (places := np.flatnonzero(possible & (outlay <= spare))).size:
                return orders
            best = places[((wanted - orders)[places] / lots[places]).argmax()]
            orders = np.where(np.arange(orders.size) == best, more, orders)
