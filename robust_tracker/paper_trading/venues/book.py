"""The book of an account with real orders. Its trades are the recorded fills."""

import bisect
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.book import Book
from robust_tracker.book.events import Conversion, Delisting, Distribution, Event, Fill
from robust_tracker.book.planner import Orders
from robust_tracker.book.venue import SimulatedVenue
from robust_tracker.engine.runner import BarResult
from robust_tracker.paper_trading.book import StoredBook
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.lots import day_of
from robust_tracker.paper_trading.sources import Action
from robust_tracker.paper_trading.store.rows import Activity
from robust_tracker.paper_trading.store.schema import (
    ALPACA,
    DISTRIBUTIONS,
    FROM_BROKER,
    MAIN,
    ROUND_TRIP,
    SIMULATED,
)
from robust_tracker.paper_trading.store.tables import END, Store
from robust_tracker.paper_trading.venues.orders import DUST, Splits


def main_book(store: Store, history: SeenPrices) -> StoredBook:
    """The strategy's book, whatever the venue."""
    kind = StoredBook if history.settings.venue == SIMULATED else RealBook
    return kind(store, MAIN, history)


class RealBook(StoredBook):
    """Each fill is booked at the first bar on or after its date.

    A broker that reports its own cash movements is not assumed to pay or charge anything else.
    """

    def __init__(self, store: Store, name: str, history: SeenPrices, until: str = END) -> None:
        super().__init__(store, name, history, until)
        self.splits = Splits(history.actions)
        self.activities = [row for row in store.activities() if row.shares or row.fee]
        self.waiting = deque(row for row in self.activities if row.date > self.date)
        self.has_broker = self.settings.venue == ALPACA
        self.pays_fractions = not self.has_broker
        for actions in self._actions.values():
            actions.sort(key=lambda action: action.ex_date)

    @property
    def is_closed(self) -> bool:
        return super().is_closed and not self.waiting

    def events(self, bar: int) -> Iterator[Event]:
        yield from super().events(bar)
        while self.waiting and self.waiting[0].date <= self.history.dates[bar]:
            yield self._event_of(self.waiting.popleft(), self.book)

    def apply_pending(self, until: str | None = None) -> float:
        """Also count in the fills after the last bar, and value them at that bar's closes."""
        flow, closes = super().apply_pending(until), self.history.marks[self.next_bar - 1]
        if self.waiting:
            self.book = self.with_later_fills(self.book, END)
            self.value = self.book.value(closes)
        return flow

    def with_later_fills(self, book: Book, date: str, splits: Splits | None = None) -> Book:
        """A copy of `book` with the fills that wait for their bar, in the shares of `date`."""
        book = book.copy()
        for row in self.waiting:
            ratio = (splits or self.splits).ratio(row.symbol, date, row.date)
            row = row._replace(shares=row.shares / ratio, price=row.price * ratio)
            book.apply(self._event_of(row, book))
        return book

    def book_at(self, bar: int, *, after_trades: bool = False) -> Book:
        """After its trades, a decision counts as filled: its forecast is made before any fill."""
        date, closes = self.history.dates[bar], self.history.marks[bar]
        book, own = super().book_at(bar, after_trades=True), self.store.orders_on(date)
        ids, ordered = {order for order, *_ in own}, np.zeros(closes.size)
        for row in self.activities:
            if row.date == date and row.order_id in ids:
                book.apply(self._event_of(row._replace(shares=-row.shares, fee=-row.fee), book))
        for _, symbol, shares in own if after_trades else []:
            ordered[self.columns[symbol]] += shares
        orders = Orders(ordered, closes, np.zeros(closes.size, np.int8))
        book.apply(*SimulatedVenue().execute(orders, self.settings.costs(date)))
        return book

    def write(self, result: BarResult, catch_up: bool) -> None:
        """The runner saw the book with the bar's fills in it, and so knew of no cost."""
        events, cost = _netted(result.events, self.history.marks[result.bar])
        planner = replace(result.planner, book=Book(self.book.shares, self.book.cash + cost))
        super().write(BarResult(result.bar, events, planner, None, cost), False)

    def _event_of(self, row: Activity, book: Book) -> Event:
        if not row.shares:  # Cash that concerns no asset is put down to the largest holding.
            asset = self.columns.get(row.symbol, book.shares.argmax())
            return Distribution(np.array([asset]), np.array([-row.fee]), FROM_BROKER)
        if book.lots is not None:
            book.lots.today = day_of(row.date)
        held = book.shares[asset := self.columns[row.symbol]]
        shares = -held if held and abs(held + row.shares) < DUST else row.shares
        price = row.price / self.history.rate(row.symbol, row.date)
        return Fill(np.array([asset]), *np.array([[shares], [price], [row.fee]]))

    def _events_of(self, action: Action, closes: Floats) -> Iterator[Event]:
        """A fill before an ex-date takes part in the action, even within one bar."""
        while self.waiting and self.waiting[0].date < action.ex_date:
            yield self._event_of(self.waiting.popleft(), self.book)
        if not (self.has_broker and action.kind in DISTRIBUTIONS):
            yield from super()._events_of(action, closes)

    def _stored_trades(self) -> dict[str, list[Event]]:
        """The fills are among `events`."""
        return defaultdict(list, {k: x[:1] for k, x in super()._stored_trades().items()})

    def _entitled(self, action: Action) -> float:
        dates = self.history.dates
        since = dates[bisect.bisect_left(dates, action.ex_date) - 1]
        fills = (row for row in self.activities if since < row.date < action.ex_date)
        return super()._entitled(action) + sum(x.shares for x in fills if x.symbol == action.symbol)


def _netted(events: Iterable[Event], closes: Floats) -> tuple[list[Event], float]:
    """Events of the same effect with one trade an asset, after all splits; and the trades' cost.

    That is the shape of a simulated bar, which the stored tables and vectorbt take.
    """
    kept: list[Event] = []
    trades: dict[int, list[Floats]] = defaultdict(list)  # shares, price and fee
    for event in events:
        if isinstance(event, Fill):
            trades[int(event.assets[0])].append(np.concatenate(event[1:]))
            continue
        if isinstance(event, Conversion):
            for trade in trades.get(event.asset, []):
                trade *= event.ratio, 1 / event.ratio, 1.0
        elif isinstance(event, Delisting):
            is_traded = np.isin(event.assets, list(trades))
            for asset, shares, price in zip(*(part[is_traded] for part in event), strict=True):
                trades[asset].append(np.array([-shares, price, 0.0]))
            event = Delisting._make(part[~is_traded] for part in event)
        kept.append(event)
    cost = 0.0
    for asset, own in trades.items():
        (shares, prices, fees), assets = np.transpose(own), np.array([asset])
        rest, net = -(shares @ prices + fees.sum()), shares.sum()
        if abs(net) > 1e-12:
            price = np.average(prices, weights=np.maximum(shares / net, 0.0))
            kept.append(fill := Fill(assets, *np.array([[net], [price], [fees.sum()]])))
            rest, cost = rest + net * price + fees.sum(), cost + fill.cost(closes)
        if shares.min() < 0 < shares.max():
            kept.append(Distribution(assets, np.array([rest]), ROUND_TRIP))
    return kept, cost
