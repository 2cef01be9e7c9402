"""An account's exchange rates. Its closes and actions stay as they are quoted."""

import dataclasses
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.data.currencies import CONVERT, Quotation, check_currency, main_unit, quotation
from robust_tracker.data.files.options import Options
from robust_tracker.data.files.sources import read_rates
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.local_prices import check_currencies
from robust_tracker.data.symbols import likely_assets
from robust_tracker.data.yahoo.rates import download_rates
from robust_tracker.errors import DataError, ParameterError
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.sources import Reading, Source
from robust_tracker.paper_trading.store.rows import Dated


def currency_options(given: dict[str, Any], relative: Callable[[Any], str]) -> dict[str, Any]:
    """The arguments currency, currencies and fx as an account stores them."""
    if "fx" in given and "currency" not in given:
        raise ParameterError(f"Exchange rates need a currency to convert to. {CONVERT}")
    cleaners: dict[str, Callable[[Any], Any]] = {
        "currency": lambda code: check_currency("currency", code),
        "currencies": lambda x: dict(x) if hasattr(x, "items") else relative(x),
        "fx": relative,
    }
    return {name: clean(given[name]) for name, clean in cleaners.items() if name in given}


def check_opening(
    source: Source, reading: Reading, assets: list[str], holdings: Holdings | None
) -> list[str]:
    """Refuse to add up different currencies. Return a caveat if only the index's differs."""
    codes: dict[Hashable, str] = dict(reading.currencies.items())
    home = source.currency or next((codes[name] for name in assets if name in codes), None)
    quoted = Quotation(home, codes, None if source.currency is None else pd.DataFrame())
    held = holdings or Holdings()
    check_currencies(quoted, assets, held, likely_assets(held.shares, {*assets}, any_exchange=True))
    return list(filter(None, [quoted.mixture(assets, reading.market.name)]))


def read_fx(source: Source, folder: Path, reading: Reading) -> pd.DataFrame | None:
    """The rates on a reading's rows, from the account's file of them or else from Yahoo."""
    if (home := source.currency) is None:
        return None
    path, home = source.reader.get("fx"), main_unit(home)
    foreign = sorted(set(map(main_unit, reading.currencies.values())) - {home})
    if path is not None:
        options = Options(source.reader.get("dayfirst"), source.reader.get("decimal"))
        return read_rates(folder / path, options, source.reader.get("columns"))
    return download_rates(home, foreign, reading.rows.prices.index) if foreign else None


def with_rates(history: SeenPrices, reading: Reading) -> SeenPrices:
    """Give new rows and new assets their rates. A stored rate never changes."""
    settings, home = history.settings, history.settings.source.currency
    if home is None:
        return history
    said = {x: code for x, code in reading.currencies.items() if x in settings.symbols}
    for name, code in settings.currencies.items():
        if said.setdefault(name, code) != code:
            raise DataError(
                f"The source now quotes {name} in {said[name]}, but the account's past prices are "
                f"in {code}. Correct the source, or open a new account with `holdings` / "
                "`--holdings` set to this account's file."
            )
    dates, closes = history.rows if history.rows.dates else (history.dates, history.closes)
    rates, (old_rows, old_columns) = np.full(closes.shape, np.nan), history.rates.values.shape
    rates[:old_rows, [*range(old_columns - 1), -1]] = history.rates.values
    labels = pd.DatetimeIndex(np.array(dates, "datetime64[us]"))
    new = pd.DataFrame(np.where(np.isnan(rates), closes, np.nan), labels, settings.symbols)
    prices, levels = new.iloc[:, :-1], new.iloc[:, -1]
    quoted = quotation(prices, settings.index, home, said or {"*": home}, reading.fx)
    list(quoted.check(prices, levels))
    rates = np.where(np.isnan(rates), quoted.rates_of(settings.symbols, labels), rates)
    settings = dataclasses.replace(settings, currencies=said)
    return dataclasses.replace(history, settings=settings, rates=Dated(list(dates), rates))


def check_newcomers(history: SeenPrices, reading: Reading, names: list[str]) -> None:
    """Refuse a new asset in another currency, unless the account converts currencies."""
    known = {reading.currencies.get(name) for name in history.settings.assets} - {None}
    others = [name for name in names if reading.currencies.get(name) not in (None, *known)]
    if others and known and history.settings.source.currency is None:
        name, code = others[0], reading.currencies[others[0]]
        raise DataError(
            f"{name} is quoted in {code}, and the account converts no currencies. Leave the "
            "asset out, or open a new account with `currency` / `--currency`, and with "
            "`holdings` / `--holdings` set to this account's file."
        )
