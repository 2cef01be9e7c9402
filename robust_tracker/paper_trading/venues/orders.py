"""Real orders, and how far each has been filled."""

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from robust_tracker.paper_trading.store.rows import Activity
from robust_tracker.paper_trading.store.schema import EXPIRED, FILLED, OPEN
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.timeline import Timeline

# Fewer shares than this are only the rounding of a file or of a broker.
DUST = 1e-6
SHORT_SALE = "short sale"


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
    # The dates of purchase and the shares that a sale is still to take, and those of each fill.
    lots: dict[str, float] = field(default_factory=dict)
    taken: dict[int, list[tuple[str, float]]] = field(default_factory=dict)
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

    def add(self, fill: Activity, ratio: float, rate: float) -> None:
        """Count a fill. By its date, splits have made `ratio` shares of one of the order's."""
        self.filled += fill.shares / ratio
        self.paid += fill.shares * fill.price / rate
        self.fee += fill.fee
        left, self.taken[fill.number] = -fill.shares / ratio, []
        for date in self.lots:
            if left > 0 and fill.acquired in (None, date):
                shares = min(left, self.lots[date])
                self.taken[fill.number].append((date, shares * ratio))
                self.lots[date] -= shares
                left -= shares


def load_orders(
    store: Store, timeline: Timeline, rate: Callable[[str, str], float] = lambda *_: 1.0
) -> dict[str, Order]:
    """All real orders by id, the oldest first. `rate` converts a symbol's price on a date."""
    orders = {}
    for *row, lots in store.orders():
        order = orders[row[0]] = Order(*row)
        order.lots, order.split = (
            dict(json.loads(lots or "[]")),
            timeline.ratio(order.symbol, order.date),
        )
        if timeline.has_merged(order.symbol, order.date):
            order.outcome = order.outcome or EXPIRED
    for fill in timeline.activities:
        if fill.order_id is not None:
            order = orders[fill.order_id]
            ratio = timeline.ratio(fill.symbol, order.date, fill.date)
            order.add(fill, ratio, rate(fill.symbol, fill.date))
    return orders


def still_open(store: Store, timeline: Timeline) -> list[Order]:
    return [order for order in load_orders(store, timeline).values() if order.status == OPEN]


def shortfall(orders: Collection[Order]) -> tuple[float | None, float | None]:
    """What the fills cost beyond their reference prices: in cash, and as a share of their worth."""
    lost = sum(x.paid - x.filled * x.reference_price + x.fee for x in orders)
    worth = sum(abs(x.filled) * x.reference_price for x in orders)
    return (lost, lost / worth) if worth else (None, None)
