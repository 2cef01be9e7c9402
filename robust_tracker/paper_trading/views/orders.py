"""An account's orders as tables, with their ids and statuses."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from robust_tracker.book.book import Quotes
from robust_tracker.book.planner import Planner
from robust_tracker.book.venue import SimulatedVenue
from robust_tracker.paper_trading.book import StoredBook
from robust_tracker.paper_trading.feed.history import SeenPrices, day_after
from robust_tracker.paper_trading.store.schema import FILLED, MAIN, REBALANCE, SIMULATED
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.orders import (
    Order,
    load_orders,
    order_id,
    still_open,
)
from robust_tracker.paper_trading.venues.timeline import Timeline

_PAST = {"date": str, "symbol": str, "side": str, "shares": float, "reference_price": float}
_PAST |= {"reason": str, "catch_up": bool, "id": str, "status": str}
_PAST |= {"filled": float, "fill_price": float, "fee": float}
_FILLS: dict[str, type] = {"fill_id": str, "id": str, "date": str, "symbol": str}
_FILLS |= {"shares": float, "price": float, "fee": float}
_OPEN = ["id", "symbol", "side", "shares", "reference_price", "date", "reason", "status"]


def orders_after(store: Store, history: SeenPrices, after: str | None) -> pd.DataFrame:
    """The orders after a date, or for None those of the last step with any. Sales come first.

    A simulated order is among them once it is filled, with the date of its fill.
    """
    if history.settings.venue == SIMULATED:
        return history.with_local_prices(_with_ids(store.filled_orders(after), history))
    orders = list(load_orders(store, Timeline(store, history), history.rate).values())
    chosen = [x for x in orders if (x.step == orders[-1].step if after is None else x.date > after)]
    return history.with_local_prices(_table(chosen, _PAST))


def open_orders(store: Store, history: SeenPrices) -> pd.DataFrame:
    """What is still to be traded, in today's shares."""
    orders = waiting_orders(store, history)
    rests = [replace(x, shares=x.left, reference_price=x.price, filled=0) for x in orders]
    is_resized = history.settings.venue == SIMULATED  # Delayed orders are sized at the last bar.
    return history.with_local_prices(
        _table(rests, _OPEN), history.dates[-1] if is_resized else None
    )


def waiting_orders(store: Store, history: SeenPrices) -> list[Order]:
    """The open orders of any venue."""
    if history.settings.venue == SIMULATED:
        return list(_delayed_orders(store, history))
    return still_open(store, Timeline(store, history))


def _table(orders: list[Order], columns: Iterable[str]) -> pd.DataFrame:
    rows = [
        vars(order)
        | {
            "side": "buy" if order.shares > 0 else "sell",
            "shares": abs(order.shares),
            "status": order.status,
            "filled": abs(order.filled),
            "fill_price": order.paid / order.filled if order.filled else np.nan,
        }
        for order in sorted(orders, key=lambda x: (x.date, x.shares > 0, x.symbol))
    ]
    return pd.DataFrame({x: np.array([row[x] for row in rows], _PAST[x]) for x in columns})


def _with_ids(fills: pd.DataFrame, history: SeenPrices) -> pd.DataFrame:
    """A delayed order is named after its decision. Others of that date get a suffix."""
    bars = {date: bar for bar, date in enumerate(history.dates)}
    places = {symbol: i for i, symbol in enumerate(history.settings.assets)}
    delay = history.settings.execution.delay
    ids = [
        order_id(history.dates[bars[date] - delay], places[symbol])
        if reason == REBALANCE or not delay
        else order_id(date, places[symbol], 0)
        for date, symbol, reason in fills[["date", "symbol", "reason"]].to_numpy()
    ]
    return fills.assign(id=pd.Series(ids, dtype=str), status=FILLED)


def _delayed_orders(store: Store, history: SeenPrices) -> Iterator[Order]:
    """The decisions that wait for their fill, sized at the last closes. The fill sizes anew."""
    settings, last, closes = history.settings, history.dates[-1], history.marks[-1]
    if not settings.execution.delay or settings.closing <= day_after(last):
        return
    stored, costs = StoredBook(store, MAIN, history), settings.costs(last)
    quotes = Quotes(closes, ~np.isnan(history.closes[-1, :-1]))
    if stored.value <= 0:
        return
    for date in history.dates[-settings.execution.delay :]:
        decided, target = store.latest_target(MAIN, date, settings.assets) or ("", closes)
        if decided == date:
            orders = Planner(stored.book.copy(), quotes, costs).plan_orders(target)
            stored.book.apply(*SimulatedVenue().execute(orders, costs))
            for i in np.flatnonzero(orders.shares).tolist():
                figures = (settings.assets[i], orders.shares[i], closes[i])
                yield Order(order_id(date, i), 0, date, *figures, REBALANCE, False)


def fills(store: Store, history: SeenPrices) -> pd.DataFrame:
    """See `PaperAccount.fills`."""
    rows = [
        (x.name, x.order_id or "", x.date, x.symbol, x.shares, x.price, x.fee)
        for x in Timeline(store, history).activities
        if x.shares
    ]
    return pd.DataFrame(rows, columns=list(_FILLS)).astype(_FILLS)
