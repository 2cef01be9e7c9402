"""The runner that leaves its orders open, and the one that books past bars again."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.costs import Costs
from robust_tracker.book.planner import Orders, Planner
from robust_tracker.book.venue import RealVenue, SimulatedVenue
from robust_tracker.data.window import TradeRestrictions
from robust_tracker.engine.decision import Decision
from robust_tracker.engine.runner import BarResult
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.runner import StoredRunner
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.store.rows import Note
from robust_tracker.paper_trading.store.schema import CASH_FLOW, EXPIRED, MAIN, REBALANCE
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.book import RealBook
from robust_tracker.paper_trading.venues.orders import DUST, SHORT_SALE, order_id, still_open
from robust_tracker.strategy.base import Tracker
from robust_tracker.strategy.baselines import EqualWeight


class RealRunner(StoredRunner):
    """Plans from what is really held, and stores the orders as open."""

    venue = RealVenue()
    stored: RealBook

    def costs_at(self, bar: int) -> Costs:
        costs = super().costs_at(bar)
        return costs._replace(borrow_fee=costs.borrow_fee * (not self.stored.has_broker))

    def plan(self, bar: int, planner: Planner, decision: Decision | None) -> Orders | None:
        """A rebalance replaces the open orders. Other plans count them as filled."""
        date, latest = self.dates[bar], self.latest_target(bar)
        starts_closing = self.stored.date < self.stored.settings.closing <= date
        is_due = starts_closing or (latest is not None and latest[0] == bar)
        if not (is_due or planner.flow or self._is_closing(bar)):
            return None
        waiting = still_open(self.store, self.stored.splits)
        book, left = self.stored.with_later_fills(planner.book, date), np.zeros(planner.prices.size)
        if is_due and waiting:
            self.store.end_orders((order.id for order in waiting), EXPIRED)
            text = f"{date}: The orders that were still open have expired ({len(waiting)} in all)."
            text += " If you sent any to your broker, cancel them." * (not self.stored.has_broker)
            self.notes.append(Note("orders", text))
        elif waiting:
            for order in waiting:
                ratio = self.stored.splits.ratio(order.symbol, date)
                left[self.stored.columns[order.symbol]] += order.left / ratio
            orders = planner.no_orders()._replace(shares=left)
            book.apply(*SimulatedVenue().execute(orders, planner.costs))
        self._planner = replace(planner, book=book)
        return super().plan(bar, self._planner, decision)

    def record(self, result: BarResult) -> None:
        if (orders := result.orders) is not None:
            result = result._replace(planner=self._planner)
            self._place(self.dates[result.bar], orders, self._planner.book.shares)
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
                rows.append((*key, shares, orders.prices[asset], *why, None, None, None))
        self.store.add("orders", rows)


class _Bookkeeper(RealRunner):
    """Books bars whose decisions and orders stand. It runs none of the user's code."""

    def _strategy_of(self, settings: AccountSettings, folder: Path) -> Tracker:
        return EqualWeight(settings.window(MAIN), universe=settings.universe(MAIN))

    def decide_if_due(
        self, bar: int, holdings: Floats, restrictions: TradeRestrictions | None = None
    ) -> None:
        return None

    def plan(self, bar: int, planner: Planner, decision: Decision | None) -> None:
        return None


def rebook(store: Store, history: SeenPrices, since: str) -> None:
    """Write the main book's bars from a date on again, after a change to the fills."""
    if since <= history.dates[-1]:
        store.clear_book(since)
        _Bookkeeper.run(RealBook(store, MAIN, history), Path(), "", {})
