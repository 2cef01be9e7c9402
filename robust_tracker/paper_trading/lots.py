"""The tax rules of an account's books, and the lots that the account opened with."""

import datetime as dt
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from robust_tracker.data.holdings import TAX_TABLES, Holdings
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.store.schema import ALPACA, MAIN
from robust_tracker.tax.lots import Lots, Sale
from robust_tracker.tax.rules import FIFO, Tax
from robust_tracker.tax.tables import for_assets, opening_lots


def tax_at(settings: AccountSettings, book: str, date: str) -> Tax | None:
    """The rules of a book's lots. A twin that may hold short positions keeps none."""
    now = settings.at(date)
    strategy = now.strategies[book]
    tax = now.execution.tax or (Tax() if now.weighs_tax else None)
    if tax and settings.venue == ALPACA:  # That broker cannot be told which lots to sell.
        tax = replace(tax, lots=FIFO)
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
    """The opening lots. Some may have been bought after the first bar, before `as_of`."""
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


def trial_sale(
    lots: Lots, symbol: str, shares: float, price: float, named: Iterable[tuple[int, float]] = ()
) -> list[Sale]:
    """The parts of lots that a sale at `price`, less costs, would take. `lots` stay as they are."""
    trial = lots.copy()
    trial.put(symbol, trial.of(symbol))  # So the sale is not taken for a part of the last one.
    count, shares = len(trial.sales), min(shares, sum(lot.shares for lot in trial.of(symbol)))
    trial.trade(symbol, -shares, price, 0.0, named=named)
    return trial.sales[count:]
