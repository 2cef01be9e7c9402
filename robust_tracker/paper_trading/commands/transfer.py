"""The holdings that an account opens with, matched to its source's prices."""

import math
import os
import warnings
from pathlib import Path
from typing import Any

from robust_tracker.data.files.positions import read_holdings
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.periods import label_text
from robust_tracker.data.spelling import yahoo_spellings
from robust_tracker.data.symbols import likely_assets
from robust_tracker.errors import DataError, DataWarning, ParameterError
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.feed.members import named
from robust_tracker.paper_trading.lots import plain_tables
from robust_tracker.paper_trading.settings import Opening
from robust_tracker.paper_trading.sources import Reading, Source
from robust_tracker.paper_trading.store import file as account_file
from robust_tracker.paper_trading.store.schema import SPLIT
from robust_tracker.paper_trading.venues.book import current_book
from robust_tracker.tax.tables import holdings_tables, warn_of_high_costs

# A broker's price this far from the close points at a split, another unit or adjusted prices.
_PRICE_GAP = 1.2


def account_holdings(path: str | os.PathLike[str]) -> Holdings | None:
    """What a paper account holds, as its status shows it. None if the file is no account."""
    if not account_file.is_account(file := Path(path).expanduser().resolve()):
        return None
    with account_file.reading(file) as store:
        stored = current_book(store, SeenPrices.load(store))
    book, currency = stored.book, stored.settings.source.currency
    shares: Any = dict(zip(stored.assets, book.shares, strict=True))
    tables: dict[str, Any] = {} if book.lots is None else holdings_tables(book.lots)
    return Holdings(shares, book.cash, currency=currency, **tables)


def holdings_in(path: str | os.PathLike[str], currency: str | None) -> Holdings:
    """What a paper account or a file of positions holds."""
    return account_holdings(path) or read_holdings(path, currency=currency)


def check_holdings(holdings: Any, source: Source) -> Holdings | None:
    """Return holdings as given, or from their file."""
    if isinstance(holdings, str | os.PathLike):
        holdings = holdings_in(holdings, source.currency)
    if not (holdings is None or isinstance(holdings, Holdings)):
        raise ParameterError(
            f"holdings must be a Holdings or its file; got {type(holdings).__name__}. "
            "Use Holdings({'AAPL': 120}, cash=5000)."
        )
    if holdings is not None and holdings.shares and source.reader.get("returns"):
        raise ParameterError(
            "Shares cannot be valued from returns. To open with holdings, give files of prices."
        )
    return holdings


def more_tickers(holdings: Holdings, source: Source) -> list[str]:
    """Yahoo's symbols for the holdings that are not among the tickers."""
    found = likely_assets(holdings.shares, source.tickers, any_exchange=True)
    others = (
        yahoo_spellings(holdings.listings.get(x, x)) for x in holdings.shares if x not in found
    )
    return list(dict.fromkeys(spellings[0] for spellings in others if spellings))


def take(holdings: Holdings, reading: Reading, as_of: str) -> Opening:
    """Value what was held on `as_of` at the last finished bar."""
    closes = reading.market.prices.rename(columns=str).iloc[-1].dropna()
    found = likely_assets(holdings.shares, closes.index, any_exchange=True)
    opened = label_text(reading.market.prices.index[-1])
    if lost := [str(name) for name in holdings.shares if name not in found]:
        raise DataError(
            f"The source has no price on {opened} for the holdings {named(lost)}. Add their "
            "prices, or leave them out of the holdings."
        )
    shares: dict[str, float] = {}
    doubts, splits = [], {}
    for name, count in holdings.shares.items():
        symbol = str(found[name])
        # The account will book the splits after its first bar, which the holdings already show.
        splits[name] = since = math.prod(
            action.value
            for action in reading.actions
            if (action.symbol, action.kind) == (symbol, SPLIT) and opened < action.ex_date <= as_of
        )
        shares[symbol] = shares.get(symbol, 0.0) + count / since
        close = closes[symbol] / since
        if not 1 / _PRICE_GAP < holdings.prices.get(name, close) / close < _PRICE_GAP:
            doubts.append(f"{name} ({holdings.prices[name]:g} against {close:g})")
    tables = plain_tables(holdings, {name: str(x) for name, x in found.items()}, splits)
    opening = Opening(holdings.cash, shares, {x: float(closes[x]) for x in shares}, tables)
    if opening.value <= 0:
        raise ParameterError(
            f"The holdings are worth {opening.value:,.2f} on {opened}. Add shares or cash."
        )
    warn_of_high_costs(holdings, reading.market.prices)
    if doubts:
        text = f"The prices in the holdings differ from the closes of {opened}: {named(doubts)}."
        warnings.warn(f"{text} Check for a split or another currency.", DataWarning, stacklevel=4)
    if holdings.others:
        text = (
            "The account leaves out these positions, which are not shares: "
            f"{named(list(map(str, holdings.others)))}."
        )
        warnings.warn(text, DataWarning, stacklevel=4)
    return opening
