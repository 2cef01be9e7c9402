"""What a user should see to, as the account stands now."""

from collections.abc import Iterator

import numpy as np

from robust_tracker.paper_trading.book import StoredBook
from robust_tracker.paper_trading.feed.history import day_after
from robust_tracker.paper_trading.feed.members import named
from robust_tracker.paper_trading.sources import days_between
from robust_tracker.paper_trading.store.schema import SIMULATED
from robust_tracker.paper_trading.venues.orders import Order
from robust_tracker.paper_trading.venues.runner import NO_SALE

_OLD_DAYS = 7  # An open order that is older has probably been forgotten.
# Between rebalances, short positions take a simulated account's cash a little below zero.
_SIMULATED_DEBT = 0.01


def needed(book: StoredBook, waiting: list[Order]) -> Iterator[str]:
    """`book` includes what the next bar will book, and `waiting` are the open orders."""
    history = book.history
    # The next step raises a withdrawal that it has not booked yet.
    cash = book.book.cash - min(book.settings.flow(book.date, day_after(history.dates[-1])), 0.0)
    allowed = _SIMULATED_DEBT * abs(book.value) if history.settings.venue == SIMULATED else 0.0
    if round(cash, 2) < -allowed:
        yield (
            f"The cash is overdrawn by {-cash:,.2f}. Check the fills and the deposits, or raise "
            "the money with a sale, a `deposit` or a `rebalance`."
        )
    if history.settings.venue == SIMULATED or not book.date:
        return
    is_unpriced = (book.book.shares != 0) & np.isnan(history.closes[-1, :-1])
    for i in np.flatnonzero(is_unpriced):
        symbol, priced = book.assets[i], np.flatnonzero(~np.isnan(history.closes[:, i]))
        if priced.size:
            yield f"{symbol} is valued at its last price, of {history.dates[priced[-1]]}. {NO_SALE}"
        else:
            yield f"{symbol} has no price yet. It is valued at an estimate of {book.prices[i]:.6g}."
    yield from on_old_orders(waiting, book.date)


def on_old_orders(waiting: list[Order], last: str) -> Iterator[str]:
    """Name the open orders whose reference prices are well before the `last` bar."""
    old = [order for order in waiting if days_between(order.date, last) > _OLD_DAYS]
    if old:
        yield (
            f"The open orders for {named(sorted({x.symbol for x in old}))} were planned at the "
            f"closes of {old[0].date}. Record their fills, or use `rebalance` to plan them again, "
            "before you send them."
        )
