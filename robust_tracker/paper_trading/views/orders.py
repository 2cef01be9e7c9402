"""An account's orders as tables, with their ids and statuses."""

import bisect

import numpy as np
import pandas as pd

from robust_tracker.book.book import Quotes
from robust_tracker.book.planner import Planner
from robust_tracker.book.venue import SimulatedVenue
from robust_tracker.paper_trading.book import StoredBook
from robust_tracker.paper_trading.feed.history import SeenPrices, day_after
from robust_tracker.paper_trading.store.schema import FILLED, MAIN, OPEN, REBALANCE, SIMULATED
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.orders import Splits, order_id, order_progress

_TICKET = ["id", "symbol", "side", "shares", "reference_price", "date", "reason", "status"]
_PAST = ["date", "symbol", "side", "shares", "reference_price", "reason", "catch_up"]
_PAST += ["id", "status"]


def orders_after(store: Store, history: SeenPrices, after: str | None) -> pd.DataFrame:
    """The orders after a date, or for None those of the last step with any. Sales come first.

    A simulated order is among them once it is filled, with the date of its fill.
    """
    if history.settings.venue == SIMULATED:
        return _with_ids(store.filled_orders(after), history)
    table = order_progress(store, Splits(history.actions))
    table = table[table["step"] == table["step"].max() if after is None else table["date"] > after]
    prices = table["paid"] / table["filled"].where(table["filled"] != 0)
    table = table.assign(filled=table["filled"].abs(), fill_price=prices)
    return _by_side(table)[[*_PAST, "filled", "fill_price", "fee"]]


def open_orders(store: Store, history: SeenPrices) -> pd.DataFrame:
    """What is still to be traded, in today's shares."""
    if history.settings.venue == SIMULATED:
        return _by_side(_delayed_orders(store, history))[_TICKET]
    table = order_progress(store, Splits(history.actions))
    table = table.assign(shares=table["left"], reference_price=table["price"])
    return _by_side(table[table["status"] == OPEN])[_TICKET]


def _by_side(table: pd.DataFrame) -> pd.DataFrame:
    sides = np.where(table["shares"] > 0, "buy", "sell")
    table = table.assign(side=sides, shares=table["shares"].abs())
    order = {"by": ["date", "side", "symbol"], "ascending": [True, False, True]}
    return table.sort_values(**order, ignore_index=True, kind="stable")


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


def _delayed_orders(store: Store, history: SeenPrices) -> pd.DataFrame:
    """The decisions that wait for their fill, sized at the last closes. The fill sizes anew."""
    settings, dates, rows = history.settings, history.dates, []
    waiting = dates[max(len(dates) - settings.execution.delay, 0) :]
    if waiting and settings.closing > day_after(dates[-1]):
        stored, closes = StoredBook(store, MAIN, history), history.marks[-1]
        quotes, costs = (
            Quotes(closes, ~np.isnan(history.closes[-1, :-1])),
            settings.costs(dates[-1]),
        )
        for date in waiting[: bisect.bisect(waiting, stored.date) * (stored.value > 0)]:
            decided, target = store.latest_target(MAIN, date, settings.assets) or ("", closes)
            if decided == date:
                orders = Planner(stored.book.copy(), quotes, costs).plan_orders(target)
                stored.book.apply(*SimulatedVenue().execute(orders, costs))
                rows += [
                    (order_id(date, i), settings.assets[i], orders.shares[i], closes[i], date)
                    for i in np.flatnonzero(orders.shares).tolist()
                ]
    table = pd.DataFrame(rows, columns=["id", "symbol", "shares", "reference_price", "date"])
    table = table.astype({"shares": float, "reference_price": float})
    return table.assign(reason=REBALANCE, status=OPEN)
