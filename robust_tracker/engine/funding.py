"""The money that a backtest is given: what it opens with, and the deposits and withdrawals."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.book.book import Book
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.local_prices import currency_conflict, held_assets
from robust_tracker.data.market import Market
from robust_tracker.data.periods import date_argument, label_text
from robust_tracker.data.quotes import check_holdings, names_text
from robust_tracker.data.universe import Panel
from robust_tracker.errors import DataError, DataWarning, ParameterError
from robust_tracker.tax.rules import Tax
from robust_tracker.tax.tables import check_dated, opening_lots, warn_of_high_costs


class Funding(NamedTuple):
    """The arguments `flows` and `holdings` of `Tracker.backtest`."""

    flows: Any = None
    holdings: Holdings | None = None

    def on(self, panel: Panel, start: int, cash: float, tax: Tax | None) -> tuple[Book, Floats]:
        """The book at the bar `start`, by default only `cash`, and the flow of each bar."""
        flows = _flows_by_bar(self.flows, panel.market, start)
        book = Book(np.zeros(len(panel.assets)), cash)
        if self.holdings is not None:
            book = _opening_book(check_holdings(self.holdings), panel, start)
        if tax is not None:
            check_dated(panel.market)
            date = panel.market.prices.index[start]
            book.lots = opening_lots(tax, self.holdings or Holdings(), panel.assets, date)
            warn_of_high_costs(self.holdings, panel.traded_market.prices.iloc[: start + 1])
        return book, flows


def _flows_by_bar(given: Any, market: Market, start: int) -> Floats:
    flows, labels = np.zeros(len(market) + 1), market.prices.index
    if not (given is None or isinstance(given, Mapping | pd.Series)):
        raise ParameterError(
            "flows must be a Series or a dict from dates to amounts, such as {'2024-01-31': 500}; "
            f"got {type(given).__name__}."
        )
    for label, amount in () if given is None else given.items():
        if market.dated:
            when: Any = date_argument("A date of flows", label)
        else:
            when = checks.integer("A row of flows (the market has no dates)", label, minimum=0)
        amount = checks.number(f"The flow of {label_text(when)}", amount)
        flows[max(labels.searchsorted(when), start)] += amount
    if flows[-1]:
        warnings.warn(
            f"Flows of {flows[-1]:,.2f} are dated after the last bar, {label_text(labels[-1])}, "
            "and are left out.",
            DataWarning,
            stacklevel=6,
        )
    return flows[:-1]


def _opening_book(holdings: Holdings, panel: Panel, start: int) -> Book:
    assets, day = panel.market.prices.columns, label_text(panel.market.prices.index[start])
    if holdings.shares and panel.market.compounded:
        raise DataError(
            "Shares cannot be valued from returns. To start with holdings, give a market of prices."
        )
    is_listed = panel.has_price[max(start - panel.wait + 1, 0) : start + 1].any(axis=0)
    quoted = panel.market._quotation
    found = held_assets(holdings, assets[is_listed], quoted.codes)
    if conflict := currency_conflict(quoted, holdings, found):
        warnings.warn(conflict, DataWarning, stacklevel=6)
    if lost := [name for name in holdings.shares if name not in found]:
        raise DataError(
            f"The market has no price on {day}, the first decision, for the holdings "
            f"{names_text(lost)}. Add their prices, or leave them out of the holdings."
        )
    book = Book(np.zeros(len(assets)), holdings.cash)
    book.shares[assets.get_indexer(list(found.values()))] = [holdings.shares[x] for x in found]
    if (value := book.value(panel.closes[start])) <= 0:
        raise ParameterError(f"The holdings are worth {value:,.2f} on {day}. Add shares or cash.")
    if holdings.others:
        text = (
            "The backtest leaves out these positions, which are not shares: "
            f"{names_text(holdings.others)}."
        )
        warnings.warn(text, DataWarning, stacklevel=6)
    return book
