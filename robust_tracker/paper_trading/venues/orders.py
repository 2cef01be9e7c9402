"""Real orders, and how far each has been filled."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from robust_tracker.paper_trading.sources import Action
from robust_tracker.paper_trading.store.schema import DISTRIBUTIONS, FILLED, OPEN
from robust_tracker.paper_trading.store.tables import END, Store

# Fewer shares than this are only the rounding of a file or of a broker.
DUST = 1e-6
SHORT_SALE = "short sale"


class Splits:
    """Converts shares of one date into shares of another."""

    def __init__(self, actions: Iterable[Action]) -> None:
        self._of: dict[str, list[Action]] = defaultdict(list)
        for action in actions:
            if action.kind not in DISTRIBUTIONS:
                self._of[action.symbol].append(action)

    def ratio(self, symbol: str, since: str, until: str = END) -> float:
        """What one share of the date `since` has become by the date `until`."""
        return math.prod(x.factor for x in self._of[symbol] if since < x.ex_date <= until)


def order_id(date: str, asset: int, repeat: int = 1) -> str:
    """An order's bar and its asset's place in the account, neither of which ever changes."""
    return f"{date.replace('-', '')}-{asset + 1}" + f"-{repeat}" * (repeat != 1)


@dataclass(eq=False)
class Order:
    """A row of the table `orders`, and what the fills add to it. Shares are signed."""

    id: str
    step: int
    date: str
    symbol: str
    shares: float
    reference_price: float
    reason: str
    catch_up: bool
    outcome: str | None = None
    ended_by: int | None = None
    broker_id: str | None = None
    filled: float = 0.0  # in shares as they were when the order was made
    paid: float = 0.0  # without the fee
    fee: float = 0.0
    split: float = 1.0  # what one such share has become since

    @property
    def status(self) -> str:
        is_filled = self.filled and abs(self.filled) >= abs(self.shares) - DUST
        return FILLED if is_filled else self.outcome or OPEN

    @property
    def left(self) -> float:
        """What is not filled, in today's shares."""
        return (self.shares - self.filled) * self.split

    @property
    def price(self) -> float:
        """The reference price of one of today's shares."""
        return self.reference_price / self.split


def load_orders(
    store: Store, splits: Splits, rate: Callable[[str, str], float] = lambda *_: 1.0
) -> dict[str, Order]:
    """All real orders by id, the oldest first. `rate` converts a symbol's price on a date."""
    orders = {row[0]: Order(*row) for row in store.orders()}
    for order in orders.values():
        order.split = splits.ratio(order.symbol, order.date)
    for fill in store.activities():
        if fill.order_id is not None:
            order = orders[fill.order_id]
            order.filled += fill.shares / splits.ratio(fill.symbol, order.date, fill.date)
            order.paid += fill.shares * fill.price / rate(fill.symbol, fill.date)
            order.fee += fill.fee
    return orders


def still_open(store: Store, splits: Splits) -> list[Order]:
    return [order for order in load_orders(store, splits).values() if order.status == OPEN]


def shortfall(orders: Collection[Order]) -> tuple[float | None, float | None]:
    """What the fills cost beyond their reference prices: in cash, and as a share of their worth."""
    lost = sum(x.paid - x.filled * x.reference_price + x.fee for x in orders)
    worth = sum(abs(x.filled) * x.reference_price for x in orders)
    return (lost, lost / worth) if worth else (None, None)
