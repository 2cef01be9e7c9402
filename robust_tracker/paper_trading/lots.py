"""A book's tax lots. They are folded from its stored rows, so no kill or undo can harm them."""

import bisect
import datetime as dt
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from robust_tracker.data.holdings import TAX_TABLES, Holdings
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.store.schema import DISTRIBUTIONS, IN_LIEU, MAIN
from robust_tracker.paper_trading.store.tables import END, Store
from robust_tracker.tax.lots import Lots
from robust_tracker.tax.rules import Tax
from robust_tracker.tax.tables import for_assets, opening_lots


def tax_at(settings: AccountSettings, book: str, date: str) -> Tax | None:
    """The rules of a book's lots. A twin that may hold short positions keeps none."""
    now = settings.at(date)
    strategy = now.strategies[book]
    tax = now.execution.tax or (
        Tax() if "risk_aversion" in strategy and "lam" in strategy else None
    )
    is_long = book == MAIN or strategy.get("constraints", {}).get("long_only")
    return for_assets(tax, settings.assets) if tax and is_long else None


def plain_tables(
    holdings: Holdings, symbols: Mapping[Hashable, str], splits: Mapping[Hashable, float]
) -> dict[str, list[dict[str, Any]]]:
    """The holdings' tables as the settings store them, with the lots as before these `splits`."""
    tables = {}
    for name in (name for name in TAX_TABLES if getattr(holdings, name) is not None):
        table = getattr(holdings, name).copy()
        if name == "lots":
            ratios = table["symbol"].map(splits).astype(float)
            table["shares"] *= 1.0 / ratios
            table[["cost", "deferred"]] = table[["cost", "deferred"]].mul(ratios, axis=0)
        table["symbol"] = [symbols.get(x, str(x)) for x in table["symbol"]]
        tables[name] = [
            {
                key: str(x.date()) if isinstance(x, pd.Timestamp) else x
                for key, x in row.items()
                if pd.notna(x)
            }
            for row in table.to_dict("records")
        ]
    return tables


def first_lots(settings: AccountSettings) -> Lots:
    """Those that the account opened with. Some may be younger than its first bar."""
    tables, tax = settings.opening.tax_tables, tax_at(settings, MAIN, settings.opened) or Tax()
    dates = [row["date"] for name in ("lots", "realised") for row in tables.get(name, [])]
    holdings = Holdings({**settings.opening.shares}, **tables)  # type: ignore[dict-item]
    lots = opening_lots(
        tax, holdings, settings.assets, pd.Timestamp(max([settings.opened, *dates]))
    )
    lots.today = day_of(settings.opened)
    return lots


def day_of(date: str) -> int:
    return dt.date.fromisoformat(date).toordinal()


def stored_lots(
    store: Store, history: SeenPrices, book: str, until: str = END, *, with_trades: bool = True
) -> Lots:
    """The lots after the stored bar `until`, or else just before that bar's trades."""
    settings, lots = history.settings, first_lots(history.settings)
    splits = [action for action in history.actions if action.kind not in DISTRIBUTIONS]
    places = {symbol: place for place, symbol in enumerate(settings.assets)}
    rows: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for table in ("conversions", "cash", "fills"):
        for row in store.of_book(table, book).itertuples():
            rows[table, row.date].append(row)
    dates = [date for date in store.of_book("balances", book)["date"] if date <= until]
    for fill in store.activities() if book == MAIN else []:
        if fill.shares and (place := bisect.bisect_left(dates, fill.date)) < len(dates):
            rows["real", dates[place]].append(fill)
    for date in dates:
        lots.today, closes = day_of(date), history.marks[bisect.bisect_left(history.dates, date)]
        lots.tax, cash = tax_at(settings, MAIN, date) or lots.tax, rows["cash", date]
        for row in rows["conversions", date]:
            paid = sum(x.amount for x in cash if (x.kind, x.symbol) == (IN_LIEU, row.symbol))
            close = closes[places[row.symbol]]
            if row.old_shares:
                lots.split(row.symbol, (row.new_shares + max(paid, 0.0) / close) / row.old_shares)
                lots.trade(row.symbol, -max(paid, 0.0) / close, close, 0.0)
        lots.receive(sum(row.amount for row in cash if row.kind in DISTRIBUTIONS))
        if date == until and not with_trades:
            break
        # A real fill counts on its own day. The bar's row of fills holds only each asset's net.
        booked: dict[str, float] = defaultdict(float)
        for fill in rows["real", date]:
            since = (x for x in splits if x.symbol == fill.symbol and fill.date < x.ex_date <= date)
            lots.today, ratio = day_of(fill.date), math.prod(split.factor for split in since)
            price = fill.price / history.rate(fill.symbol, fill.date)
            lots.trade(fill.symbol, fill.shares * ratio, price / ratio, fill.fee)
            booked[fill.symbol] += fill.shares * ratio
        lots.today = day_of(date)
        for row in sorted(rows["fills", date], key=lambda x: (x.shares > 0, places[x.symbol])):
            if row.symbol not in booked:
                lots.trade(row.symbol, row.shares, row.fill_price, row.fees)
            elif abs(rest := row.shares - booked[row.symbol]) > 1e-6:  # It was then delisted.
                lots.trade(row.symbol, rest, row.reference_price, 0.0)
    return lots
