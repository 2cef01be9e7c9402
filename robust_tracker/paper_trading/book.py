"""One book of an account, the strategy's or its twin's, from and to its stored rows."""

import bisect
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, assert_never

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.book.book import Book, worth
from robust_tracker.book.events import (
    BorrowFee,
    CashInLieu,
    Conversion,
    Delisting,
    Distribution,
    Event,
    Fill,
    Flow,
)
from robust_tracker.book.sizing import DELISTED, TRADED
from robust_tracker.engine.runner import BarResult
from robust_tracker.paper_trading.feed.actions import still_to_book
from robust_tracker.paper_trading.feed.history import SeenPrices, day_after
from robust_tracker.paper_trading.lots import day_of, first_lots, tax_at
from robust_tracker.paper_trading.sources import Action, Reorganisation
from robust_tracker.paper_trading.store.schema import (
    ADJUSTMENT,
    BORROW_FEE,
    CASH_FLOW,
    DEPOSIT,
    DISTRIBUTIONS,
    FILL_REASONS,
    IN_LIEU,
    MAIN,
    MERGER,
    OTHER_PURCHASE,
    SPIN_OFF,
    SPLIT,
)
from robust_tracker.paper_trading.store.tables import END, Store
from robust_tracker.tax.lots import Lot, Lots


class StoredBook:
    """`book` as it stood at `date`, the last stored bar, or else at the account's opening."""

    pays_fractions = True  # With whole shares, the fraction that a conversion leaves becomes cash.

    def __init__(self, store: Store, name: str, history: SeenPrices, until: str = END) -> None:
        """With `until`, it is the book after the last stored bar up to that date."""
        self.store, self.name, self.history, self.settings = store, name, history, history.settings
        self.assets, opening = self.settings.assets, self.settings.opening
        self.columns = {symbol: i for i, symbol in enumerate(self.assets)}
        balance = store.balance(name, until) or ("", opening.cash, opening.value, 0)
        self.date, cash, self.value, _ = balance
        self._stored = self.shares_before(day_after(self.date) if self.date else "")
        self.book = Book(self._stored.copy() if self.date else self._opening_shares(), cash)
        self._actions: dict[str, list[Action]] = defaultdict(list)
        for action in history.actions:
            if action.date > self.date and action.symbol in self.columns:
                self._actions[action.date].append(action)
        self._changes = [
            x for x in self.settings.reorganisations(is_real=False) if not history.is_restated(x)
        ]
        self.prices = history.marks[self.next_bar - 1]  # those that `value` was worked out with

    @property
    def next_bar(self) -> int:
        """The first bar that the book has not run."""
        dates = self.history.dates
        return bisect.bisect_right(dates, self.date) if self.date else self.settings.first_bar

    @property
    def is_closed(self) -> bool:
        """Whether the user has closed the account, and this book has sold everything."""
        return self.date >= self.settings.closing and not self._stored.any()

    def follow_tax(self, date: str) -> None:
        """Give the book its lots if tax counts on this date, and otherwise none."""
        if (tax := tax_at(self.settings, self.name, date)) is None:
            self.book.lots = None
        else:
            self.book.lots = self.book.lots or self.stored_lots()
            self.book.lots.tax = tax

    def stored_lots(self, until: str = END, *, with_trades: bool = True) -> Lots:
        """The lots after the stored bar `until`, or else just before that bar's own trades.

        Lots are never stored, so no kill or undo can harm them. A book at the opening goes through
        the events of every bar again.
        """
        past, trades = type(self)(self.store, self.name, self.history, ""), self._stored_trades()
        lots = past.book.lots = first_lots(self.settings)
        stop = bisect.bisect_right(self.history.dates, min(until, self.date))
        for bar in range(past.next_bar, stop):
            date = self.history.dates[bar]
            self._add_other_purchases(lots, past.date, date)
            lots.today, lots.tax = day_of(date), tax_at(self.settings, MAIN, date) or lots.tax
            for event in past.events(bar):
                past.book.apply(event)
            lots.today, past.date = day_of(date), date
            for event in trades[date]:
                if with_trades or date < until or isinstance(event, Delisting):
                    past.book.apply(event)
        self._add_other_purchases(lots, past.date, END)  # A planned one also washes a loss.
        return lots

    def _add_other_purchases(self, lots: Lots, after: str, until: str) -> None:
        for entry in self.settings.of_kind(OTHER_PURCHASE):
            if after < entry.date <= until:
                day, symbol = day_of(entry.date), entry.detail["symbol"]
                lots.add(symbol, Lot(day, 0, entry.detail["count"], 0.0, day), elsewhere=True)
                lots.wash(symbol)

    def _stored_trades(self) -> dict[str, list[Event]]:
        """Each bar's delistings and fills. All its other events follow from `events`."""
        rows = self.store.of_book("fills", self.name).query("shares != 0")
        rows = rows.assign(asset=rows["symbol"].map(self.columns)).sort_values("asset")
        assets, is_closed = rows["asset"].to_numpy(), rows["reason"] == FILL_REASONS[DELISTED]
        shares, prices, fees = rows[["shares", "fill_price", "fees"]].to_numpy(float).T
        trades: dict[str, list[Event]] = defaultdict(list)
        for date, at in rows.groupby("date").indices.items():
            closed, filled = at[is_closed.iloc[at]], at[~is_closed.iloc[at]]
            trades[str(date)] = [
                Delisting(assets[closed], -shares[closed], prices[closed]),
                Fill(assets[filled], shares[filled], prices[filled], fees[filled]),
            ]
        return trades

    def shares_before(self, date: str) -> Floats:
        """The holdings after the last stored bar before a date."""
        return self.store.shares_before(self.name, date, self.assets)

    def book_at(self, bar: int, *, after_trades: bool = False) -> Book:
        """The book as a past bar's decision saw it or, with `after_trades`, at that bar's end."""
        date, closes = self.history.dates[bar], self.history.marks[bar]
        *_, value, paid = self.store.balance(self.name, date) or (0.0, 0.0)
        shares = self.shares_before(day_after(date))
        if not (after_trades or self.settings.delay(self.name)):
            shares, value = shares - self.store.traded(self.name, date, self.assets), value + paid
        return Book(shares, value - float(worth(shares, closes).sum()))

    def apply_pending(self, until: str | None = None) -> float:
        """Count in, without writing, the flows and the past events that the next bar will book.

        Return those flows. With `until`, they include later ones up to that date.
        """
        flow = self.settings.flow(self.date, until or day_after(self.history.dates[-1]))
        self.book.apply(Flow(flow))
        self.value += flow
        if self.date:
            before = self.book.value(self.prices)
            for event in self._pending_events():
                self.book.apply(event)
            self.value += np.nan_to_num(self.book.value(self.prices) - before)
        return flow

    def _pending_events(self) -> Iterator[Event]:
        for action in still_to_book(self.history):
            if action.kind == SPLIT and action.symbol in self.columns:
                yield self._late_split(action, self.prices)
        for change in self._changes:
            if change.ex_date <= self.date < change.known_from:
                yield from self._simulated(change, self.prices)

    def events(self, bar: int) -> Iterator[Event]:
        """A bar's corporate actions and its flow. Each must be applied before the next is made."""
        date, closes, shares = self.history.dates[bar], self.history.marks[bar], self.book.shares
        was_split = np.zeros(shares.size, bool)
        for action in self._actions.get(date, []):
            if not self.date and action.kind != ADJUSTMENT:
                continue  # The opening holdings are those after this bar's actions.
            for event in self._events_of(action, closes):
                if isinstance(event, Conversion) and event.shares and event.ratio != 1:
                    was_split[event.into] = True
                yield event
        rounded = np.flatnonzero(was_split & (self.settings.costs(date).lot_sizes >= 1))
        if rounded.size:
            yield _in_lieu(rounded, shares[rounded], closes[rounded])
        for change in self._changes:
            if self.date < max(change.ex_date, change.known_from) <= date:
                yield from self._simulated(change, closes)
        if flow := self.settings.flow(self.date, date):
            yield Flow(flow)

    def _simulated(self, change: Reorganisation, closes: Floats) -> Iterator[Event]:
        """A late spin-off is due on the shares of its ex-date, in cash if they have been sold."""
        asset = self.columns[change.symbol]
        held = due = self.book.shares[asset]
        if change.kind == SPIN_OFF and change.ex_date <= self.date:
            due = self._entitled(change)
        if due * held > 0:
            yield from self.converted(change._replace(ratio=change.ratio * (due / held)), self.book)
        elif due:
            amount = due * change.ratio * closes[self.columns[str(change.into)]]
            yield Distribution(np.array([asset]), np.array([amount]), IN_LIEU)

    def converted(
        self, change: Reorganisation, book: Book, price: float | None = None
    ) -> Iterator[Event]:
        """The conversion of a holding and, with whole shares, the cash for its fraction."""
        asset, into = self.columns[change.symbol], self.columns[change.into or change.symbol]
        held, cash = (
            book.shares[asset],
            change.cash / self.history.rate(change.symbol, change.ex_date),
        )
        if held or change.is_split:
            price = price or self.history.price_on(self.assets[into], change.ex_date)
            yield Conversion(asset, into, held, change.ratio, cash, change.cost_share, price)
        is_whole = self.settings.costs(change.ex_date).lot_sizes[into] >= 1
        if held * change.ratio % 1 and is_whole and self.pays_fractions:
            yield _in_lieu(np.array([into]), np.array([held * change.ratio]), np.array([price]))

    def _events_of(self, action: Action, closes: Floats) -> Iterator[Event]:
        asset, is_late = self.columns[action.symbol], self.history.is_late(action)
        held = self.book.shares[asset]
        if action.kind in DISTRIBUTIONS:
            yield from self.paid(action, self._entitled(action) if is_late else held)
        elif is_late:
            yield self._late_split(action, closes)
        else:
            yield Conversion(asset, asset, held, action.factor)

    def paid(self, action: Action, shares: float) -> Iterator[Event]:
        """The cash that a distribution pays on so many shares."""
        if shares:
            cash = shares * (action.value / self.history.rate(action.symbol, action.ex_date))
            yield Distribution(
                np.array([self.columns[action.symbol]]), np.array([cash]), action.kind
            )

    def _late_split(self, split: Action, closes: Floats) -> Event:
        """Book a split that was reported late: as shares, or as cash if the position is gone."""
        asset = self.columns[split.symbol]
        held, extra = self.book.shares[asset], self._entitled(split) * (split.factor - 1)
        if (held + extra) * held > 0:
            return Conversion(asset, asset, held, 1 + extra / held)
        return Distribution(np.array([asset]), np.array([extra and extra * closes[asset]]), IN_LIEU)

    def _entitled(self, action: Action | Reorganisation) -> float:
        """The shares that were held going into a past ex-date."""
        dates, asset = self.history.dates, self.columns[action.symbol]
        bar = bisect.bisect_left(dates, action.ex_date)
        held = self.shares_before(action.ex_date)[asset]
        if action.kind not in DISTRIBUTIONS:
            return held
        for other in self.history.actions:
            # The dividend is per share after a split that the stored positions did not show yet.
            is_unseen = other.ex_date <= action.ex_date and other.date >= dates[bar]
            if is_unseen and (other.symbol, other.kind) == (action.symbol, SPLIT):
                held += self.shares_before(other.ex_date)[asset] * (other.factor - 1)
        return held

    def write(self, result: BarResult, catch_up: bool) -> None:
        """Store a bar's events and balance."""
        date, closes = self.history.dates[result.bar], self.history.marks[result.bar]
        orders = result.orders or result.planner.no_orders()
        why = CASH_FLOW if orders.only_place_flow else FILL_REASONS[TRADED]
        fills: dict[int, tuple[Any, ...]] = {
            i: (0.0, closes[i], None, 0.0, FILL_REASONS[orders.reasons[i]])
            for i in np.flatnonzero(orders.reasons).tolist()
        }
        split: set[int] = set()
        origins: dict[int, int] = {}  # of the shares that a merger or a spin-off gave or took
        cash, traded = [], np.zeros(closes.size)
        for event in result.events:
            cash += [row for row in self._cash_rows(event) if row[-1]]
            match event:
                case Fill():
                    traded[event.assets] = event.shares
                    each = zip(event.assets, event.shares, event.prices, event.fees, strict=True)
                    fills |= {i: (n, closes[i], *paid, why) for i, n, *paid in each}
                case Delisting():
                    why_not = FILL_REASONS[DELISTED]
                    fills |= {i: (-n, x, x, 0.0, why_not) for i, n, x in zip(*event, strict=True)}
                case Conversion() if event.is_split:
                    split |= {event.asset} if event.shares and event.ratio != 1 else set()
                case Conversion():
                    origins |= {event.asset: event.asset, event.into: event.asset}
                case Flow() | CashInLieu() | Distribution() | BorrowFee():
                    pass
                case _:
                    assert_never(event)
        before = self._stored if self.date else self._opening_shares()
        untraded = {i: self.book.shares[i] - fills.get(i, (0.0,))[0] for i in {*split, *origins}}
        # A split that leaves nothing, or that found nothing at the bar's start, has no ratio.
        origins |= {i: i for i in split - {*origins} if before[i] * untraded[i] <= 0}
        amount = np.abs(worth(traded, closes)).sum()
        turnover = amount / result.planner.value if result.planner.value > 0 else 0.0
        tables: dict[str, Sequence[tuple[object, ...]]] = {
            "fills": [(self.assets[i], *row, catch_up) for i, row in fills.items()],
            "conversions": [(self.assets[i], before[i], untraded[i]) for i in split - {*origins}],
            "exchanges": [
                (self.assets[i], self.assets[origin], untraded[i] - before[i])
                for i, origin in origins.items()
            ],
            "cash": cash,
            "balances": [(self.book.cash, result.value, result.cost, turnover)],
        }
        for table, rows in tables.items():
            self.store.add(table, ((self.name, date, *row) for row in rows))
        shares = self.book.shares
        moved = np.flatnonzero(shares != self._stored)
        self.store.add("positions", ((self.name, self.assets[i], date, shares[i]) for i in moved))
        self.date, self.value, self._stored = date, result.value, shares.copy()
        self.prices = closes

    def _opening_shares(self) -> Floats:
        return np.array([self.settings.opening.shares.get(symbol, 0.0) for symbol in self.assets])

    def _cash_rows(self, event: Event) -> list[tuple[str | None, str, float]]:
        match event:
            case Flow():
                return [(None, DEPOSIT, event.amount)]
            case Conversion():
                return [(self.assets[event.asset], MERGER, event.shares * event.cash)]
            case Fill():
                amounts = {"trade": -event.shares * event.prices, "fees": -event.fees}
            case Delisting():
                amounts = {"trade": event.shares * event.prices}
            case CashInLieu():
                amounts = {IN_LIEU: event.shares * event.prices}
            case Distribution():
                amounts = {event.kind: event.amounts}
            case BorrowFee():
                amounts = {BORROW_FEE: event.amounts}
            case _:
                assert_never(event)
        symbols = [self.assets[i] for i in event.assets]
        return [(x, kind, each[n]) for n, x in enumerate(symbols) for kind, each in amounts.items()]


def _in_lieu(assets: Ints, received: Floats, prices: Floats) -> CashInLieu:
    whole = np.trunc(received.round(3))  # So 399.9999 does not become 399.
    return CashInLieu(assets, received - whole, prices)
