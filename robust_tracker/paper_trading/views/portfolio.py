"""A book's stored history as a vectorbt portfolio."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.book.book import worth
from robust_tracker.book.ledger import from_first_fill
from robust_tracker.book.sizing import DELISTED, TRADED
from robust_tracker.core.solver.newton import ALPHA, BETA, RESIDUAL, VALUE
from robust_tracker.data.market import source_rows
from robust_tracker.data.universe import Panel
from robust_tracker.engine.decision import STATUS_NAMES
from robust_tracker.engine.decisions import Decisions
from robust_tracker.nominal.saved import SavedNominal
from robust_tracker.paper_trading.book import StoredBook
from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.lots import first_lots, tax_at
from robust_tracker.paper_trading.store import states
from robust_tracker.paper_trading.store.rows import spread
from robust_tracker.paper_trading.store.schema import (
    CASH_FLOW,
    DISTRIBUTIONS,
    EXECUTION,
    FILL_REASONS,
    MAIN,
    SIMULATED,
)
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.book import main_book
from robust_tracker.paper_trading.views.status import first_fill_bar, starts_invested, value_ledger
from robust_tracker.portfolio.tracker import TrackerPortfolio, build_portfolio
from robust_tracker.tax.record import record_of


def to_portfolio(
    store: Store, history: SeenPrices, book: str, *, for_page: bool = False
) -> TrackerPortfolio:
    """Run the stored fills through vectorbt, with shares and prices in today's units.

    `for_page` leaves a real book only its fees as costs. The gap between a fill's price and its
    bar's close is mostly the market's move, and the page shows the shortfall for the rest.
    """
    settings, first = history.settings, first_fill_bar(store, history)
    balances, waited = store.of_book("balances", book), first - settings.first_bar
    if len(balances) - waited < 2:
        raise AccountError(
            "The account has no finished period yet, and so no return to show. Step to the bar "
            "after its first fills, and try again."
        )
    dates, assets, fills = list(balances["date"]), settings.assets, store.of_book("fills", book)
    fills["code"] = fills["reason"].replace(CASH_FLOW, FILL_REASONS[TRADED]).map(FILL_REASONS.index)
    shares, codes, prices, fees = (
        spread(fills, name, dates, assets) for name in ("shares", "code", "fill_price", "fees")
    )
    span = slice(settings.first_bar, settings.first_bar + len(dates))
    units, values = _later_splits(store, history, book)[span], value_ledger(history, balances)
    income = spread(store.income(book), "amount", dates, assets)
    # vectorbt knows no mergers. Their shares are traded at the close, and income returns the cash.
    for row in store.of_book("exchanges", book).query("shares != 0").itertuples():
        bar = dates.index(row.date)
        at = bar, assets.index(row.symbol)
        if not shares[at]:
            prices[at], codes[at] = (
                history.marks[span][at],
                DELISTED if row.symbol == row.origin else TRADED,
            )
        shares[at] += row.shares
        income[bar, assets.index(row.origin)] += row.shares * prices[at]
        if not shares[at]:
            income[at], fees[at] = income[at] - fees[at], 0.0
    cost, marks = values.records.cost.copy(), history.marks[span]
    if for_page and book == MAIN and settings.venue != SIMULATED:
        later = slice(waited + 1, None)
        income[later] += worth(shares, marks - prices)[later]
        prices[later], cost[later] = marks[later], fees[later].sum(axis=1)
    records = values.records._replace(
        cost=cost, orders=shares * units, reasons=codes.astype(np.int8), income=income
    )
    opening = (store.shares_before(book, dates[1], assets) - shares[0]) * units[0]
    now, costs = settings.at(dates[-1]), values.costs
    if settings.of_kind(EXECUTION):
        each = [settings.costs(date).borrow_fee for date in dates[waited:]]
        costs = costs._replace(borrow_fee=np.array(each))
    panel = Panel(history.market, now.window(book), now.universe(book))
    whole = dataclasses.replace(
        values,
        records=records,
        prices=history.marks[span] / units,
        costs=costs,
        haircut=panel.haircut,
        opening=opening if starts_invested(settings) else None,
        booked_fills=np.array([prices / units, fees]),
    )
    if tax_at(settings, book, dates[-1]):
        opened = first_lots(settings), history.marks[span.start]
        lots = (
            main_book(store, history) if book == MAIN else StoredBook(store, book, history)
        ).stored_lots()
        record = record_of(lots, history.marks[span.stop - 1], *opened)
        whole = dataclasses.replace(whole, tax=record)
    decisions = _decisions(store, history, book, panel)
    market, source = history.market, settings.source
    is_paid = (
        not source.files
        or "dividends" in source.reader
        or any(x.kind in DISTRIBUTIONS for x in history.actions)
    )
    if for_page and is_paid:  # The market's prices are total returns, but the lots' are not.
        market = market._replace(
            _row_dividends=pd.DataFrame(
                0.0, source_rows(market).prices.index, market.prices.columns
            )
        )
    return build_portfolio(market, first, from_first_fill(whole, waited), decisions)


def _later_splits(store: Store, history: SeenPrices, book: str) -> Floats:
    """How many of today's shares one share of each bar has become: vectorbt knows no splits."""
    dates, assets = history.dates, history.settings.assets
    ratios = history.factors([a for a in history.actions if a.kind not in DISTRIBUTIONS])[:, :-1]
    # The stored shares tell the ratio. It differs from the split's own after cash in lieu, or if
    # the split was reported late.
    positions = store.of_book("positions", book)
    held = pd.DataFrame(spread(positions, "shares", dates, assets, np.nan)).ffill().shift()
    conversions = store.of_book("conversions", book)
    conversions["ratio"] = conversions["new_shares"] / conversions["old_shares"]
    actual = spread(conversions, "ratio", dates, assets, 1.0)
    ratios = np.where((held.fillna(0.0) != 0) & (actual > 0), actual, ratios)
    return np.vstack([ratios[:0:-1].cumprod(axis=0)[::-1], np.ones(ratios.shape[1])])


def _decisions(store: Store, history: SeenPrices, book: str, panel: Panel) -> Decisions:
    rows, targets = (store.of_book(table, book) for table in ("decisions", "targets"))
    dates = list(rows["date"])
    ball = _ball(history.settings.at(dates[-1]).strategies[book])
    decisions = Decisions.blank(panel, np.searchsorted(history.dates, dates), ball)
    decisions.weights[:] = spread(targets, "weight", dates, history.settings.assets)
    decisions.statuses[:] = rows["status"].map(STATUS_NAMES.index)
    decisions.etas[:] = rows["eta"].to_numpy(dtype=float)
    figures = rows[["alpha", "beta", "worst_case_loss", "residual"]].to_numpy(dtype=float)
    decisions.duals[:, [ALPHA, BETA, VALUE, RESIDUAL]] = figures
    decisions.duals[decisions.etas == 0, ALPHA] = np.inf
    chosen = store.of_book("choices", book)[["date", "settings"]].to_numpy()
    return dataclasses.replace(
        decisions, settings={dates.index(date): states.decode(text) for date, text in chosen}
    )


def _ball(stored: dict[str, Any]) -> SavedNominal | None:
    """A stored strategy's ball, or None if that would take running the user's code."""
    if stored.get("class") in ("robust_tracker:BuyAndHold", "robust_tracker:WalkForward"):
        return _ball(stored["strategy"])
    if "nominal" not in stored or "lam" not in stored:
        return SavedNominal()
    is_own = isinstance(stored["nominal"], dict) and "class" in stored["nominal"]
    return None if is_own else SavedNominal(stored["nominal"], stored["lam"])
