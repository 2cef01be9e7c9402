"""Where orders become fills."""

from typing import Protocol

from robust_tracker.book.costs import Costs, price_and_fee
from robust_tracker.book.events import Fill
from robust_tracker.book.planner import Orders


class Venue(Protocol):
    """A market or a broker."""

    def execute(self, orders: Orders, costs: Costs) -> list[Fill]:
        """Place the orders, and return what is filled at once."""


class SimulatedVenue:
    """Fills every order in full at its reference price, less slippage and fees."""

    def execute(self, orders: Orders, costs: Costs) -> list[Fill]:
        assets = orders.shares.nonzero()[0]
        shares = orders.shares[assets]
        return [Fill(assets, shares, *price_and_fee(costs, assets, shares, orders.prices[assets]))]


class RealVenue:
    """Fills nothing at once. The fills reach the book later, as events from outside."""

    def execute(self, orders: Orders, costs: Costs) -> list[Fill]:
        return []
