"""A book's stored history as a vectorbt portfolio."""

import dataclasses
import sqlite3
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.book.ledger import Entries
from robust_tracker.book.planner import DELISTED, TRADED, Costs
from robust_tracker.core.solver.newton import ALPHA, BETA, RESIDUAL, VALUE
from robust_tracker.data.universe import Panel
from robust_tracker.engine.decision import STATUS_NAMES
from robust_tracker.engine.decisions import Decisions
from robust_tracker.nominal.saved import SavedNominal
from robust_tracker.paper_trading import tables
from robust_tracker.paper_trading.book import Book
from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.history import SeenPrices
from robust_tracker.paper_trading.schema import (
    CASH_FLOW,
    DISTRIBUTIONS,
    EXECUTION,
    FILL_REASONS,
    INCOME,
)
from robust_tracker.paper_trading.status import balances, entry_bar, value_ledger
from robust_tracker.paper_trading.tables import spread
from robust_tracker.portfolio.tracker import TrackerPortfolio, build_portfolio


def replay(db: sqlite3.Connection, history: SeenPrices, book: str) -> TrackerPortfolio:
    """Run the stored fills through vectorbt, with shares and prices in today's units."""
    settings, first, rows = history.settings, entry_bar(db, history), balances(db, history, book)
    if len(rows) < 2:
        raise AccountError(
            "The account has no finished period yet. Try again one bar after its first fills."
        )
    dates, assets = list(rows["date"]), settings.assets
    fills = tables.select(db, "SELECT * FROM fills WHERE book = ?", book)
    fills["code"] = fills["reason"].replace(CASH_FLOW, FILL_REASONS[TRADED]).map(FILL_REASONS.index)
    income = tables.select(
        db,
        "SELECT date, symbol, sum(amount) AS amount FROM cash "
        "WHERE book = ? AND kind IN (?, ?, ?, ?) GROUP BY date, symbol",
        book,
        *INCOME,
    )
    span = slice(first, first + len(dates))
    units = _later_splits(db, history, book)[span]
    entries = Entries(
        spread(fills, "shares", dates, assets) * units,
        spread(fills, "code", dates, assets).astype(np.int8),
        spread(income, "amount", dates, assets),
        rows["value"].to_numpy(dtype=float),
        rows["costs"].to_numpy(dtype=float),
    )
    opening = None
    if settings.opening.shares:
        entries.income[0] = 0.0  # It is part of the opening value.
        held = Book(db, book, history).held_before(history.dates[first + 1]) * units[0]
        opening = held - entries.orders[0]
    now = settings.at(dates[-1])
    panel = Panel(history.market, now.window(book), now.universe(book))
    prices = history.marks[span] / units
    # A ledger has one haircut. What an earlier strategy's paid beyond that counts as income.
    beyond = spread(fills, "fill_price", dates, assets) / units - prices * (1 - panel.haircut)
    differs = (entries.reasons == DELISTED) & (np.abs(beyond) > 1e-9 * prices)
    entries.income[differs] -= (entries.orders * beyond)[differs]
    ledger = dataclasses.replace(
        value_ledger(history, rows),
        entries=entries,
        prices=prices,
        costs=_costs(history, dates),
        haircut=panel.haircut,
        opening=opening,
    )
    return build_portfolio(history.market, first, ledger, _decisions(db, history, book, panel))


def _costs(history: SeenPrices, dates: list[str]) -> Costs:
    """The last costs, with a row of rates for each bar if they have changed."""
    last = history.settings.costs(dates[-1])
    if not history.settings.of_kind(EXECUTION):
        return last
    each = [history.settings.costs(date) for date in dates]
    names = ("fees", "slippage", "fixed_fees", "borrow_fee")
    rates: dict[str, Any] = {name: np.array([getattr(x, name) for x in each]) for name in names}
    return last._replace(**rates)


def _later_splits(db: sqlite3.Connection, history: SeenPrices, book: str) -> Floats:
    """How many of today's shares one share of each bar has become: vectorbt knows no splits."""
    dates, assets = history.dates, history.settings.assets
    ratios = history.factors([a for a in history.actions if a.kind not in DISTRIBUTIONS])[:, :-1]
    # A holding's own ratio differs after cash in lieu, or if the split came late.
    positions = tables.select(db, "SELECT * FROM positions WHERE book = ?", book)
    held = pd.DataFrame(spread(positions, "shares", dates, assets, np.nan)).ffill().shift()
    query = "SELECT *, new_shares / old_shares AS ratio FROM conversions WHERE book = ?"
    actual = spread(tables.select(db, query, book), "ratio", dates, assets, 1.0)
    ratios = np.where((held.fillna(0.0) != 0) & (actual > 0), actual, ratios)
    return np.vstack([ratios[:0:-1].cumprod(axis=0)[::-1], np.ones(ratios.shape[1])])


def _decisions(db: sqlite3.Connection, history: SeenPrices, book: str, panel: Panel) -> Decisions:
    rows = tables.select(db, "SELECT * FROM decisions WHERE book = ? ORDER BY date", book)
    targets = tables.select(db, "SELECT * FROM targets WHERE book = ?", book)
    dates = list(rows["date"])
    ball = _ball(history.settings.at(dates[-1]).strategies[book])
    decisions = Decisions.blank(panel, np.searchsorted(history.dates, dates), ball)
    decisions.weights[:] = spread(targets, "weight", dates, history.settings.assets)
    decisions.statuses[:] = rows["status"].map(STATUS_NAMES.index)
    decisions.etas[:] = rows["eta"].to_numpy(dtype=float)
    figures = rows[["alpha", "beta", "worst_case_loss", "residual"]].to_numpy(dtype=float)
    decisions.duals[:, [ALPHA, BETA, VALUE, RESIDUAL]] = figures
    decisions.duals[decisions.etas == 0, ALPHA] = np.inf
    return decisions


def _ball(stored: dict[str, Any]) -> SavedNominal | None:
    """A stored strategy's ball, or None if that would take running the user's code."""
    if stored.get("class") == "robust_tracker:BuyAndHold":
        return _ball(stored["strategy"])
    if "nominal" not in stored or "lam" not in stored:
        return SavedNominal()
    is_own = isinstance(stored["nominal"], dict) and "class" in stored["nominal"]
    return None if is_own else SavedNominal(stored["nominal"], stored["lam"])
