"""The book of an account with real orders. Its trades are the recorded fills."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import assert_never

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.book import Book
from robust_tracker.book.events import Conversion, Distribution, Event, Fill, Flow, Ticket
from robust_tracker.book.planner import Orders
from robust_tracker.book.venue import SimulatedVenue
from robust_tracker.engine.runner import BarResult
from robust_tracker.errors import DataError
from robust_tracker.paper_trading.book import StoredBook
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.lots import day_of
from robust_tracker.paper_trading.sources import Action, Reorganisation
from robust_tracker.paper_trading.store.rows import Activity
from robust_tracker.paper_trading.store.schema import (
    ALPACA,
    FROM_BROKER,
    MAIN,
    ROUND_TRIP,
    SIMULATED,
    SPIN_OFF,
)
from robust_tracker.paper_trading.store.tables import END, Store
from robust_tracker.paper_trading.venues.orders import DUST, Order, load_orders
from robust_tracker.paper_trading.venues.timeline import Item, Timeline


class UnbookableFill(DataError):
    """A real sale takes shares that a taxable account does not have."""


def main_book(store: Store, history: SeenPrices) -> StoredBook:
    """The strategy's book, whatever the venue."""
    kind = StoredBook if history.settings.venue == SIMULATED else RealBook
    return kind(store, MAIN, history)


def current_book(store: Store, history: SeenPrices) -> StoredBook:
    """The strategy's book as it stands now, with its lots if it keeps any."""
    stored = main_book(store, history)
    stored.follow_tax(max(history.dates[-1], history.settings.opened))
    stored.apply_pending()
    if isinstance(stored, RealBook) and stored.book.lots is not None:
        stored.book.lots.today = max(stored.book.lots.today, day_of(stored.timeline.now))
    return stored


class RealBook(StoredBook):
    """Each item of the timeline is booked at the first bar on or after its date."""

    def __init__(self, store: Store, name: str, history: SeenPrices, until: str = END) -> None:
        super().__init__(store, name, history, until)
        self.has_broker = self.settings.venue == ALPACA
        self.pays_fractions = not self.has_broker
        self.follow(Timeline(store, history))
        # What came due at bars that the user missed, and waits for the newest one.
        self.missed_rebalance, self.missed_flow = "", 0.0

    def follow(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.waiting = deque(item for item in timeline.items if item.date > self.date)

    @cached_property
    def _orders(self) -> dict[str, Order]:
        return load_orders(self.store, self.timeline)

    @property
    def is_closed(self) -> bool:
        return super().is_closed and not any(x.date > self.date for x in self.timeline.activities)

    def events(self, bar: int) -> Iterator[Event]:
        date = self.history.dates[bar]
        while self.waiting and self.waiting[0].date <= date:
            yield from self._item_events(self.waiting.popleft(), self.book, self.history.marks[bar])
        if flow := self.settings.flow(self.date, date):
            yield Flow(flow)

    def apply_pending(self, until: str | None = None) -> float:
        """Also count in what has happened since the last bar, at that bar's closes."""
        flow = super().apply_pending(until)
        if self.waiting:
            self.book, self.prices = self.up_to_date(self.book, self.prices)
            self.value = self.book.value(self.prices)
        return flow

    def _pending_events(self) -> Iterator[Event]:
        return iter(())

    def _stored_trades(self) -> dict[str, list[Event]]:
        return defaultdict(list)  # The fills are among `events`.

    def up_to_date(self, book: Book, closes: Floats) -> tuple[Book, Floats]:
        """A copy of `book` with the items that wait for their bar, and the closes of its shares."""
        book, closes = book.copy(), closes.copy()
        for item in self.waiting:
            change = item.what
            if isinstance(change, Reorganisation) and change.is_split:
                closes[self.columns[change.symbol]] /= change.ratio
            elif isinstance(change, Reorganisation) and change.kind == SPIN_OFF:
                closes[self.columns[change.symbol]] *= 1 - change.cost_share
            for event in self._item_events(item, book, closes):
                book.apply(event)
        return book, closes

    def book_at(self, bar: int, *, after_trades: bool = False) -> Book:
        """With `after_trades`, the bar's orders count as filled, as its forecast needs them."""
        date, closes = self.history.dates[bar], self.history.marks[bar]
        book, own = super().book_at(bar, after_trades=True), self.store.orders_on(date)
        ids, ordered = {order for order, *_ in own}, np.zeros(closes.size)
        for row in self.timeline.activities:
            if row.date == date and row.order_id in ids:
                book.apply(self._event_of(row._replace(shares=-row.shares, fee=-row.fee), book))
        for _, symbol, shares in own if after_trades else []:
            ordered[self.columns[symbol]] += shares
        orders = Orders(ordered, closes, np.zeros(closes.size, np.int8))
        book.apply(*SimulatedVenue().execute(orders, self.settings.costs(date)))
        return book

    def write(self, result: BarResult, catch_up: bool) -> None:
        """Store the bar as if its fills were one trade an asset, made at the close."""
        events, cost = _netted(result.events, self.history.marks[result.bar])
        planner = replace(result.planner, book=Book(self.book.shares, self.book.cash + cost))
        super().write(BarResult(result.bar, events, planner, None, cost), False)

    def _item_events(self, item: Item, book: Book, closes: Floats) -> Iterator[Event]:
        if book.lots is not None:
            book.lots.today = day_of(item.date)
        match what := item.what:
            case Activity():
                yield self._event_of(what, book)
            case Action():
                yield from self.paid(what, book.shares[self.columns[what.symbol]])
            case Reorganisation():
                close = closes[self.columns[what.symbol]] if what.is_split else None
                yield from self.converted(what, book, close)
            case _:
                assert_never(what)

    def _event_of(self, row: Activity, book: Book) -> Event:
        if not row.shares:
            # The book records cash by asset, so interest and charges go to the largest holding.
            asset = self.columns.get(row.symbol, book.shares.argmax())
            return Distribution(np.array([asset]), np.array([-row.fee]), row.kind or FROM_BROKER)
        held = book.shares[asset := self.columns[row.symbol]]
        shares = -held if held and abs(held + row.shares) < DUST else row.shares
        price, named = row.price / self.history.rate(row.symbol, row.date), []
        if book.lots is not None and shares < 0:
            if row.acquired:
                named = [(row.acquired, -shares)]
                held = sum(
                    x.shares for x in book.lots.of(row.symbol) if x.day == day_of(row.acquired)
                )
            elif row.order_id is not None:
                named = self._orders[row.order_id].taken[row.number]
            if held + shares < -DUST:
                raise UnbookableFill(_too_few(row, held))
        ticket = Ticket(row.order_id, tuple((day_of(date), count) for date, count in named))
        return Fill(
            np.array([asset]), np.array([shares]), np.array([price]), np.array([row.fee]), ticket
        )


def _too_few(sale: Activity, held: float) -> str:
    which = f" bought on {sale.acquired}" if sale.acquired else ""
    return (
        f"On {sale.date}, {sale.name} sells {-sale.shares:g} shares of {sale.symbol}, but only "
        f"{held:g}{which} are held, and an account with tax cannot be short. Record the purchase "
        "with an earlier date or time, declare a missing split or merger, or correct the fill "
        "(`correct_fill` / `paper correct`)."
    )


def _netted(events: Iterable[Event], closes: Floats) -> tuple[list[Event], float]:
    """Events of the same effect with one trade an asset, after all splits; and the trades' cost.

    That is the shape of a simulated bar, which the stored tables and vectorbt take.
    """
    kept: list[Event] = []
    trades: dict[int, list[Floats]] = defaultdict(list)  # shares, price and fee
    for event in events:
        if isinstance(event, Fill):
            trades[int(event.assets[0])].append(np.concatenate(event[1:4]))
            continue
        if isinstance(event, Conversion) and event.is_split:
            for trade in trades.get(event.asset, []):
                trade *= event.ratio, 1 / event.ratio, 1.0
        kept.append(event)
    cost = 0.0
    for asset, own in trades.items():
        (shares, prices, fees), assets = np.transpose(own), np.array([asset])
        rest, net = -(shares @ prices + fees.sum()), shares.sum()
        if abs(net) > 1e-12:
            price = np.average(prices, weights=np.maximum(shares / net, 0.0))
            kept.append(
                fill := Fill(assets, np.array([net]), np.array([price]), np.array([fees.sum()]))
            )
            rest, cost = rest + net * price + fees.sum(), cost + fill.cost(closes)
        if shares.min() < 0 < shares.max():
            kept.append(Distribution(assets, np.array([rest]), ROUND_TRIP))
    return kept, cost
