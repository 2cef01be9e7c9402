"""One book of an account, the strategy's or its twin's: shares and cash from bar to bar."""

import bisect
import json
import math
import sqlite3
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.ledger import Ledger, new_entries, run_bars, weights_of
from robust_tracker.book.planner import DELISTED, TRADED, Costs, within_turnover
from robust_tracker.data.universe import Panel
from robust_tracker.engine.decision import STATUS_NAMES, Decision, figures_of
from robust_tracker.paper_trading import tables
from robust_tracker.paper_trading.actions import still_to_book
from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.history import SeenPrices, day_after
from robust_tracker.paper_trading.schema import (
    ADJUSTMENT,
    BORROW_FEE,
    CASH_FLOW,
    DEPOSIT,
    DISTRIBUTIONS,
    FILL_REASONS,
    IN_LIEU,
    SPLIT,
)
from robust_tracker.paper_trading.sources import Action


class Book:
    """Opens at the last stored balance, and writes each bar that it runs."""

    def __init__(self, db: sqlite3.Connection, name: str, history: SeenPrices) -> None:
        self.db, self.name, self.history, self.settings = db, name, history, history.settings
        self.assets, opening = self.settings.assets, self.settings.opening
        self.columns = {symbol: i for i, symbol in enumerate(self.assets)}
        last = db.execute(
            "SELECT date, cash, value FROM balances WHERE book = ? ORDER BY date DESC LIMIT 1",
            (name,),
        ).fetchone()
        self.date: str | None = last[0] if last else None
        self.cash: float = last[1] if last else opening.cash
        self.value: float = last[2] if last else opening.value
        self.shares = self.held_before("9999")
        if not last:
            self.shares[[self.columns[name] for name in opening.shares]] = [
                *opening.shares.values()
            ]
        self.actions: dict[str, list[Action]] = defaultdict(list)
        for action in history.actions:
            if action.date > (self.date or "") and action.symbol in self.columns:
                self.actions[action.date].append(action)

    @property
    def next_bar(self) -> int:
        """The first bar that the book has not run."""
        if self.date is None:
            return self.settings.first_bar
        return bisect.bisect_right(self.history.dates, self.date)

    def apply_pending(self, until: str | None = None) -> float:
        """Count in, without writing, the flows and the past splits that the next bar will book.

        Return those flows. With `until`, they include later ones up to that date.
        """
        flow = self.settings.flow(self.date or "", until or day_after(self.history.dates[-1]))
        self.cash, self.value = self.cash + flow, self.value + flow
        for action in still_to_book(self.history):
            if action.kind != SPLIT or (i := self.columns.get(action.symbol)) is None:
                continue
            extra = self._entitled(action) * (action.value - 1)
            worth = extra * float(self.history.marks[self.next_bar - 1, i]) if extra else 0.0
            is_held = bool((self.shares[i] + extra) * self.shares[i] > 0)
            self.shares[i] += extra * is_held
            self.cash, self.value = self.cash + worth * (not is_held), self.value + worth
        return flow

    def target(self, date: str) -> Floats | None:
        """The weights decided at a bar, or None if there was nothing to trade to."""
        key = (self.name, date)
        query = "SELECT 1 FROM decisions WHERE book = ? AND date = ? AND status != 'held'"
        if self.db.execute(query, key).fetchone() is None:
            return None
        return self._by_asset("SELECT symbol, weight FROM targets WHERE book = ? AND date = ?", key)

    def record(self, decision: Decision) -> None:
        """Store the decision of the bar that is being run."""
        # At η = 0, α is infinite, which an SQL dump cannot spell.
        figures = [float(x) for x in figures_of(decision.eta, decision.duals).values()]
        figures = [math.nan if x == math.inf else x for x in figures]
        self._write("decisions", STATUS_NAMES[decision.status], *figures)
        for i in np.flatnonzero(decision.weights):
            self._write("targets", self.assets[i], decision.weights[i])

    def value_before(self, bar: int) -> float:
        """The value after the bar before."""
        query = "SELECT value FROM balances WHERE book = ? AND date = ?"
        found = self.db.execute(query, (self.name, self.history.dates[bar - 1])).fetchone()
        return found[0] if found else self.settings.opening.value

    def held_at(self, bar: int, *, after_trades: bool = False) -> Floats:
        """The weights that a past decision saw, or else the true ones after its bar."""
        date = self.history.dates[bar]
        shares, key = self.held_before(day_after(date)), (self.name, date)
        query = "SELECT value, costs FROM balances WHERE book = ? AND date = ?"
        (value, paid), costs = self.db.execute(query, key).fetchone(), self.settings.costs(date)
        if after_trades:
            costs = costs._replace(reserve=0.0)
        elif not self.settings.execution.delay:
            fills = "SELECT symbol, shares FROM fills WHERE book = ? AND date = ? AND reason != ?"
            shares -= self._by_asset(fills, (*key, FILL_REASONS[DELISTED]))
            value += paid
        return weights_of(shares, self.history.marks[bar], value, costs)

    def run(
        self, panel: Panel, bar: int, decide: Callable[[Floats], None], cap: float, catch_up: bool
    ) -> float:
        """Book a bar's actions and flows and trade it; `decide` gets the holdings.

        `cap` limits the turnover of a delayed fill. Return the turnover beyond the flow, which is
        0 at the entry.
        """
        dates, marks, delay = self.history.dates, self.history.marks, self.settings.execution.delay
        stored = self.shares * (self.date is not None)
        flow, costs = (
            self.settings.flow(self.date or "", dates[bar]),
            self.settings.costs(dates[bar]),
        )
        self._apply_actions(bar)
        self._receive(None, DEPOSIT, flow)
        # The borrow fee is on yesterday's value, whatever a split did to the count.
        per_share = np.divide(stored, self.shares, out=np.ones(stored.size), where=self.shares != 0)
        entries, rows = new_entries(1, stored.size), slice(bar, bar + 1)

        def trade(target: Floats | None) -> Floats:
            _, self.cash = run_bars(
                entries,
                self.shares,
                self.cash,
                np.nan_to_num(marks[bar - 1] * per_share),
                marks[rows],
                panel.tradable[rows],
                panel.delisted[rows],
                panel.haircut,
                np.array([-1 if target is None else 0]),
                np.zeros((1, stored.size)) if target is None else target.reshape(1, -1),
                costs,
            )
            return weights_of(self.shares, marks[bar], entries.value[0], costs)

        held = trade(None)
        value, is_short_of_cash = float(entries.value[0]), flow < 0 and self.cash < 0
        if flow and min(value, value - flow) <= 0:
            self._refuse(flow, value - flow)
        if not delay:
            decide(held)
            cap = math.inf
        target, reason = self.target(dates[bar - delay]) if bar >= delay else None, None
        if target is not None:
            target = within_turnover(target, held, panel.eligible[bar], cap)
        elif (flow > 0 or is_short_of_cash) and self.shares.any():
            # Idle cash would count as tracking error, so the holdings grow and shrink alike.
            target, reason = weights_of(self.shares, marks[bar], value - flow, costs), CASH_FLOW
        if reason or is_short_of_cash:
            costs = costs._replace(band=0.0, min_order=0.0 if is_short_of_cash else costs.min_order)
        if target is not None and value > 0:
            held = trade(target)
        if delay:
            decide(held)
        ledger = Ledger(entries, marks[rows], costs, panel.haircut, value)
        self.value, turnover = float(entries.value[0]), float(ledger.turnover()[0])
        for i in np.flatnonzero(entries.income[0]):
            self._log(self.assets[i], BORROW_FEE, entries.income[0, i])
        self._write_fills(ledger, costs, reason, catch_up)
        moved = np.flatnonzero(self.shares != stored)
        positions = [(self.name, self.assets[i], self.date, self.shares[i]) for i in moved]
        tables.insert(self.db, "positions", positions)
        self._write("balances", self.cash, self.value, entries.cost[0], turnover)
        return turnover - abs(flow) / value if stored.any() and turnover and not reason else 0.0

    def _refuse(self, flow: float, value: float) -> None:
        raise AccountError(
            f"On {self.date} the account is worth {value:,.2f}, and cannot take a cash flow of "
            f"{flow:,.2f}. Undo that entry, or offset it with another."
        )

    def _write_fills(self, ledger: Ledger, costs: Costs, why: str | None, catch_up: bool) -> None:
        orders, reasons = ledger.entries.orders[0], ledger.entries.reasons[0]
        prices, fills, cash = ledger.fill_prices()[0], [], []
        for i in np.flatnonzero((orders != 0) | (reasons != TRADED)):
            symbol, filled, fees = self.assets[i], prices[i] if orders[i] else None, 0.0
            if orders[i] and reasons[i] != DELISTED:
                filled = prices[i] * (1 + math.copysign(costs.slippage[i], orders[i]))
                fees = abs(orders[i]) * filled * costs.fees[i] + costs.fixed_fees[i]
            reason = why if why and reasons[i] == TRADED else FILL_REASONS[reasons[i]]
            fills.append((symbol, orders[i], prices[i], filled, fees, reason, catch_up))
            if filled is not None:
                cash += [(symbol, "trade", -orders[i] * filled), (symbol, "fees", -fees)]
        for table, rows in (("fills", fills), ("cash", [row for row in cash if row[-1]])):
            tables.insert(self.db, table, ((self.name, self.date, *row) for row in rows))

    def _apply_actions(self, bar: int) -> None:
        is_first, self.date = self.date is None, self.history.dates[bar]
        shares, old = self.shares, self.shares.copy()
        for action in self.actions.get(self.date, []):
            if is_first and action.kind != ADJUSTMENT:
                continue  # The opening holdings are those after this bar's actions.
            i, is_late = self.columns[action.symbol], self.history.is_late(action)
            entitled = self._entitled(action) if is_late else shares[i]
            if action.kind in DISTRIBUTIONS:
                self._receive(action.symbol, action.kind, entitled * action.value)
            elif not is_late:
                shares[i] *= action.factor
            elif (shares[i] + (extra := entitled * (action.factor - 1))) * shares[i] > 0:
                shares[i] += extra
            elif extra:  # The position has since been closed or reversed.
                self._receive(action.symbol, IN_LIEU, extra * self.history.marks[bar, i])
        for i in np.flatnonzero(shares != old).tolist():
            if self.settings.costs(self.date).lots[i] >= 1:
                # Rounding first keeps 399.9999 from becoming 399.
                whole = float(math.trunc(round(shares[i], 3)))
                fraction, shares[i] = shares[i] - whole, whole
                self._receive(self.assets[i], IN_LIEU, fraction * self.history.marks[bar, i])
            self._write("conversions", self.assets[i], old[i], shares[i])

    def _entitled(self, action: Action) -> float:
        """The shares that were held going into a past ex-date."""
        dates = self.history.dates
        bar = bisect.bisect_left(dates, action.ex_date)
        held = self.held_before(action.ex_date)[self.columns[action.symbol]]
        for other in self.history.actions if action.kind in DISTRIBUTIONS else []:
            # A split that the books did not show yet, but the dividend's amount does.
            is_unseen = other.ex_date <= action.ex_date and other.date >= dates[bar]
            if is_unseen and (other.symbol, other.kind) == (action.symbol, SPLIT):
                eve = self.held_before(other.ex_date)[self.columns[action.symbol]]
                held += eve * (other.factor - 1)
        return held

    def held_before(self, date: str) -> Floats:
        """The shares after the last stored bar before a date."""
        query = (
            "SELECT value, coalesce((SELECT shares FROM positions WHERE book = ? AND "
            "symbol = value AND date < ? ORDER BY date DESC LIMIT 1), 0) FROM json_each(?)"
        )
        return self._by_asset(query, (self.name, date, json.dumps(self.assets)))

    def _by_asset(self, query: str, values: tuple[str, ...]) -> Floats:
        result = np.zeros(len(self.assets))
        for symbol, value, *_ in self.db.execute(query, values):
            result[self.columns[symbol]] = value
        return result

    def _receive(self, symbol: str | None, kind: str, amount: float) -> None:
        self.cash += float(amount)
        self._log(symbol, kind, amount)

    def _log(self, symbol: str | None, kind: str, amount: float) -> None:
        if amount:
            self._write("cash", symbol, kind, amount)

    def _write(self, table: str, *values: object) -> None:
        tables.insert(self.db, table, [(self.name, self.date, *values)])
