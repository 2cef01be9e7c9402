"""The risk of a user's holdings or weights."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.book.book import Book
from robust_tracker.book.execution import Execution
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.market import Market
from robust_tracker.data.quotes import names_text, quote
from robust_tracker.data.symbols import match_symbols
from robust_tracker.data.universe import Panel
from robust_tracker.engine.strategy import Strategy
from robust_tracker.errors import DataError, DataWarning, ParameterError
from robust_tracker.risk.snapshot import Risk, risk_of
from robust_tracker.risk.warm_up import warm_up

_LARGEST_SUM = 3.0  # weights that add up to more are percentages or shares


def assess(strategy: Strategy, panel: Panel, holdings: Any) -> Risk:
    """See `Tracker.risk`."""
    market = panel.traded_market
    if holdings is None:
        past = warm_up(strategy, panel, Execution())
        target = past.target()
        composition = past.runner.state.get("composition")
        return risk_of(past.forecaster, target, None, past.notes, composition)
    notes: list[str] = []
    if isinstance(holdings, Holdings):
        weights, notes = _valued(holdings, market)
    elif isinstance(holdings, Mapping | pd.Series):
        weights = _given(holdings, market)
    else:
        raise ParameterError(
            "holdings must be Holdings, or weights by asset such as {'AAPL': 0.6, 'MSFT': 0.4}; "
            f"got {type(holdings).__name__}. For a file, use read_holdings."
        )
    if (stale := (weights != 0) & ~panel.has_price[-1]).any():
        names = names_text(market.prices.columns[stale])
        notes.append(f"These holdings have no current price, so an earlier price is used: {names}.")
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)
    return warm_up(strategy, panel, Execution()).risk(weights, tuple(notes))


def _valued(holdings: Holdings, market: Market) -> tuple[Floats, list[str]]:
    held = quote(market, holdings, {})
    strangers = list(held.outside)
    if strangers and not held.shares.any():
        raise DataError(
            f"{market!r} has none of the holdings ({names_text(strangers[:8])}). Its first assets "
            f"are {names_text(market.prices.columns[:8])}. Give prices under the same symbols."
        )
    book = Book(held.shares, holdings.cash)
    if (total := book.value(held.prices)) <= 0:
        raise ParameterError(
            f"The holdings are worth {total:,.2f}, so they have no weights. Add shares or cash."
        )
    left_out = [*strangers, *holdings.others]
    note = (
        "These positions are not among the market's assets, so they are left out of the value and "
        f"the risk: {names_text(left_out)}."
    )
    return book.weights(held.prices), [note] if left_out else []


def _given(holdings: Any, market: Market) -> Floats:
    amounts = {name: checks.number(f"The weight of {name!r}", x) for name, x in holdings.items()}
    if len(amounts) < len(holdings):
        raise ParameterError("The weights name an asset twice. Give each asset once.")
    priced = market.prices.columns[market.prices.notna().any()]
    matched, weights = match_symbols(amounts, priced), np.zeros(market.prices.shape[1])
    for name, asset in matched.items():
        weights[market.prices.columns.get_loc(asset)] = amounts[name]
    if strangers := [name for name, amount in amounts.items() if amount and name not in matched]:
        raise DataError(
            f"{market!r} has no prices for {names_text(strangers)}. Remove those weights."
        )
    if abs(weights.sum()) > _LARGEST_SUM:
        raise ParameterError(
            f"The weights sum to {weights.sum():g}. Give fractions of the portfolio's value or, "
            "for numbers of shares, Holdings(shares)."
        )
    return weights
