"""The runner that leaves its orders open, and the one that books past bars again."""

import datetime as dt
import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.book import Book
from robust_tracker.book.costs import Costs, price_and_fee
from robust_tracker.book.events import Conversion, Delisting, Event
from robust_tracker.book.planner import Orders, Planner
from robust_tracker.book.venue import RealVenue, SimulatedVenue
from robust_tracker.data.window import TradeRestrictions
from robust_tracker.engine.decision import Decision
from robust_tracker.engine.runner import BarResult, Runner
from robust_tracker.errors import DataError
from robust_tracker.paper_trading.book import StoredBook
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.lots import trial_sale
from robust_tracker.paper_trading.runner import Panels, StoredRunner
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.store.rows import Note
from robust_tracker.paper_trading.store.schema import CASH_FLOW, EXPIRED, MAIN, REBALANCE, SIMULATED
from robust_tracker.paper_trading.store.tables import END, Store
from robust_tracker.paper_trading.venues.book import RealBook, UnbookableFill
from robust_tracker.paper_trading.venues.orders import DUST, SHORT_SALE, order_id, still_open
from robust_tracker.paper_trading.venues.timeline import Timeline
from robust_tracker.strategy.base import Tracker
from robust_tracker.strategy.baselines import EqualWeight
from robust_tracker.tax.rules import FIFO

NO_SALE = (
    "If it has merged or was bought out, declare that with `declare_merger` / `paper merger`. If "
    "its symbol has changed, use `change(rename=...)` / `paper change --rename OLD=NEW`."
)


class RealRunner(StoredRunner):
    """Plans from what is really held, and stores the orders as open.

    Nobody can trade at the close of a bar that was missed, so orders are made only at the newest.
    """

    venue = RealVenue()
    stored: RealBook

    def __init__(
        self, stored: StoredBook, folder: Path, bar: int, panels: Panels, newest: str
    ) -> None:
        super().__init__(stored, folder, bar, panels, newest)
        # Some past decisions made up for missed ones, and are not in the schedule.
        decided = np.searchsorted(self.dates, self.store.decision_dates() or [""])
        self._scheduled = self.bars
        self.bars = np.union1d(self.bars, decided[decided > self.bars[0]])
        self.last_bar = len(self.dates) - 1

    def _events_before_trades(self, bar: int, costs: Costs) -> Iterator[Event]:
        for event in super()._events_before_trades(bar, costs):
            if not isinstance(event, Delisting):
                yield event
                continue
            has_had_price = ~np.isnan(self.stored.history.closes[:bar, event.assets]).all(axis=0)
            for symbol in (self.stored.assets[i] for i in event.assets[has_had_price]):
                text = f"{self.dates[bar]}: {symbol} still has no price, and is still held."
                self.notes.append(Note("unpriced", f"{text} {NO_SALE}"))

    def decide_if_due(
        self, bar: int, holdings: Floats, restrictions: TradeRestrictions | None = None
    ) -> Decision | None:
        if bar == self.last_bar and self.stored.missed_rebalance:
            self.bars = np.union1d(self.bars, [bar])
        return super().decide_if_due(bar, holdings, restrictions)

    def latest_target(self, bar: int) -> tuple[int, Floats] | None:
        """A missed target stands in for the newest decision, if that chose nothing itself."""
        latest = super().latest_target(bar)
        is_making_up = bar == self.last_bar and self.stored.missed_rebalance and not self.taxed
        if latest and latest[0] < bar and is_making_up:
            return bar, self.drifted(*latest, bar)
        return latest

    def costs_at(self, bar: int) -> Costs:
        costs = super().costs_at(bar)
        return costs._replace(borrow_fee=costs.borrow_fee * (not self.stored.has_broker))

    def plan(self, bar: int, planner: Planner, decision: Decision | None) -> Orders | None:
        """A rebalance replaces the open orders. Other plans count them as filled."""
        date, latest = self.dates[bar], self.latest_target(bar)
        starts_closing = self.stored.date < self.stored.settings.closing <= date
        is_due = starts_closing or (latest is not None and latest[0] == bar)
        stored = self.stored
        if bar < self.last_bar:
            stored.missed_rebalance = date if is_due else stored.missed_rebalance
            stored.missed_flow += planner.flow
            return None
        if stored.missed_rebalance and not (bar in self._scheduled or starts_closing):
            text = f"{date}: The missed rebalance of {stored.missed_rebalance} is planned now."
            self.notes.append(Note("orders", text))
        is_due = is_due or bool(stored.missed_rebalance)
        planner = replace(planner, flow=planner.flow + stored.missed_flow)
        if not (is_due or planner.flow or self._is_closing(bar)):
            return None
        book, closes = self._as_at(date, planner)
        planner = replace(planner, quotes=planner.quotes._replace(prices=closes))
        waiting, left = still_open(self.store, stored.timeline), np.zeros(closes.size)
        if is_due and waiting:
            self.store.end_orders((order.id for order in waiting), EXPIRED)
            text = f"{date}: The orders that were still open have expired ({len(waiting)} in all)."
            text += " If you sent any to your broker, cancel them." * (not self.stored.has_broker)
            self.notes.append(Note("orders", text))
        elif waiting:
            for order in waiting:
                ratio = stored.timeline.ratio(order.symbol, date)
                left[self.stored.columns[order.symbol]] += order.left / ratio
            orders = planner.no_orders()._replace(shares=left)
            book.apply(*SimulatedVenue().execute(orders, planner.costs))
        self._planner = replace(planner, book=book)
        return super().plan(bar, self._planner, decision)

    def _as_at(self, date: str, planner: Planner) -> tuple[Book, Floats]:
        """The book with what has happened since the bar, but in the shares of the bar's date."""
        book, closes = self.stored.up_to_date(planner.book, planner.quotes.prices)
        for asset, symbol in enumerate(self.stored.assets):
            if (ratio := self.stored.timeline.ratio(symbol, date)) != 1:
                book.apply(Conversion(asset, asset, book.shares[asset], 1 / ratio))
                closes[asset] *= ratio
        return book, closes

    def record(self, result: BarResult) -> None:
        if result.orders is not None:
            self._place(self.dates[result.bar], result.orders, self._planner.book.shares)
            result = result._replace(planner=self._planner)
        else:  # The flow of a missed bar is still to be placed, and so earns no note.
            result = result._replace(planner=replace(result.planner, flow=0.0))
        super().record(result)

    def _place(self, date: str, orders: Orders, held: Floats) -> None:
        reason, rows = CASH_FLOW if orders.only_place_flow else REBALANCE, []
        repeats, step = Counter[int](), self.store.this_write()
        for asset in np.flatnonzero(np.abs(orders.shares) > DUST * 1e-3).tolist():
            parts = [orders.shares[asset]]
            after, symbol = held[asset] + parts[0], self.stored.assets[asset]
            if self.stored.has_broker and after * np.sign(held[asset]) < -DUST:
                parts = [-held[asset], after]  # A broker takes no order that crosses zero.
            for shares in parts:
                repeats[asset] += 1
                is_short = self.stored.has_broker and shares == parts[-1] < 0 and after < -DUST
                key = (order_id(date, asset, repeats[asset]), step, date, symbol)
                why = (SHORT_SALE if is_short else reason, date < self.newest)
                named = self._lots_of(asset, shares)
                rows.append((*key, shares, orders.prices[asset], *why, None, None, None, named))
        self.store.add("orders", rows)
        lots = self._planner.book.lots
        if (
            lots
            and lots.tax.lots != FIFO
            and any(row[-1] and len(lots.of(row[3])) > 1 for row in rows)
        ):
            text = "Tell your broker which lots to sell: `lots_to_sell` / `paper lots` lists them."
            self.notes.append(Note("orders", f"{date}: {text}"))

    def _lots_of(self, asset: int, shares: float) -> str | None:
        """The purchase dates and the shares that the plan of a sale has counted on, as JSON."""
        planner, by_date = self._planner, defaultdict[str, float](float)
        if planner.book.lots is None or shares > 0:
            return None
        price, fee = price_and_fee(planner.costs, asset, shares, planner.prices[asset])
        for sale in trial_sale(
            planner.book.lots, self.stored.assets[asset], -shares, price + fee / shares
        ):
            by_date[str(dt.date.fromordinal(sale.lot.day))] += sale.lot.shares
        return json.dumps(list(by_date.items()))


class _Bookkeeper(RealRunner):
    """Books bars whose decisions and orders stand. It runs none of the user's code."""

    def advance(self, bar: int, *, may_trade: bool = True) -> BarResult:
        return Runner.advance(self, bar)  # No stored row depends on the lots.

    def _strategy_of(self, settings: AccountSettings, folder: Path) -> Tracker:
        return EqualWeight(settings.window(MAIN), universe=settings.universe(MAIN))

    def decide_if_due(
        self, bar: int, holdings: Floats, restrictions: TradeRestrictions | None = None
    ) -> None:
        return None

    def plan(self, bar: int, planner: Planner, decision: Decision | None) -> None:
        return None


def rebook(store: Store, before: Timeline, history: SeenPrices, until: str = END) -> None:
    """Write the main book's bars again, from the first item that is new or gone since `before`."""
    changed = set(before.items) ^ set(Timeline(store, history).items)
    since = min((item.date for item in changed), default=END)
    # Schema 3 booked a late action at the bar that heard of it, from where it must not be lost.
    for action in reversed(history.actions):
        if action.ex_date < since <= action.date and history.is_late(action):
            since = action.ex_date
    if since <= min(until, history.dates[-1]):
        store.clear_book(since)
        _Bookkeeper.run(RealBook(store, MAIN, history), Path(), "", {}, until)


@contextmanager
def rebooking(store: Store, history: SeenPrices) -> Iterator[None]:
    """After the block, bring a real book in line with whatever the block has written."""
    before = None if history.settings.venue == SIMULATED else Timeline(store, history)
    yield
    if before is not None:
        rebook(store, before, SeenPrices.load(store, history.as_of))


@contextmanager
def checked_rebooking(
    store: Store, history: SeenPrices, suspects: Sequence[str] = ()
) -> Iterator[None]:
    """Also refuse what would keep later steps from running, unless they could not run before."""
    was_sound = _fault(store, history) is None
    with rebooking(store, history):
        yield
    fault = _fault(store, SeenPrices.load(store))
    if fault is not None and was_sound:
        why = " ".join([fault, *suspects])
        raise DataError(f"Nothing was changed, because the account could not go on. {why}")


def _fault(store: Store, history: SeenPrices) -> str | None:
    if history.settings.venue == SIMULATED:
        return None
    book = RealBook(store, MAIN, history)
    try:
        book.follow_tax(END)
        book.apply_pending()
    except UnbookableFill as error:
        return str(error)
    if not book.value > 0:
        return f"It would be worth {book.value:,.2f}. Check the shares and the prices."
    return None
