"""Between an account's currency and the local prices that a broker shows and an order needs."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.currencies import (
    CONVERT,
    MAIN_UNITS,
    Quotation,
    currency_code,
    main_unit,
    mixture,
)
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.market import Market, source_rows
from robust_tracker.data.symbols import likely_assets, match_symbols
from robust_tracker.errors import DataError


class LocalUnits(NamedTuple):
    """By symbol, the currency of its price and how many of that make one of the account's."""

    currency: str | None
    codes: dict[Hashable, Any]
    rates: dict[Hashable, float]

    def is_foreign(self, symbols: Collection[Hashable]) -> Flags:
        return Quotation(self.currency, self.codes).is_foreign(symbols)

    def rate(self, symbol: Hashable) -> float:
        """Refuse a symbol without a rate."""
        if np.isnan(self.rates[symbol]):
            raise DataError(
                f"{symbol} is quoted in {self.codes[symbol]}, for which there is no exchange rate. "
                "Give one in `fx` / `--fx`, or sell the position yourself and deposit the proceeds."
            )
        return self.rates[symbol]

    def with_local_prices(self, orders: pd.DataFrame) -> pd.DataFrame:
        """Add the columns currency and local_price to a table of symbol and reference_price."""
        symbols = orders["symbol"]
        return orders.assign(
            currency=pd.Series([self.codes[x] for x in symbols], orders.index, object),
            local_price=as_quoted(orders["reference_price"], [self.rates[x] for x in symbols]),
        )

    def notes(self, symbols: Iterable[Hashable]) -> Iterator[str]:
        """Say at which rates these symbols were converted, if any was."""
        rates = {self.codes[x]: self.rates[x] for x in symbols if self.rates[x] != 1}
        if rates:
            listed = ", ".join(f"{rate:.6g} {code}" for code, rate in sorted(rates.items()))
            yield (
                f"Amounts and cash are in {self.currency}, at 1 {self.currency} = {listed}. Enter "
                "each order at its local price. Currencies are not hedged."
            )


def as_quoted(prices: Iterable[float], rates: Iterable[float]) -> Floats:
    """Local prices, without the rounding error of a conversion there and back."""
    pairs = zip(prices, rates, strict=True)
    return np.array([x if rate == 1 else float(f"{x * rate:.12g}") for x, rate in pairs], float)


def held_assets(
    holdings: Holdings, assets: pd.Index, codes: Mapping[Any, Any]
) -> dict[Hashable, Hashable]:
    """Match positions to assets by symbol, else by their listing, else by symbol and currency."""
    found = match_symbols(holdings.shares, assets)
    others = [name for name in holdings.shares if name not in found]
    alike = likely_assets(
        [x for x in others if x in holdings.currencies], assets, any_exchange=True
    )
    for name in others:
        asset: Hashable = holdings.listings.get(name)
        if asset is None and name in alike:
            is_same = main_unit(str(codes.get(alike[name]))) == main_unit(holdings.currencies[name])
            asset = alike[name] if is_same else None
        if asset in assets and asset not in found.values():
            found[name] = asset
    return found


def check_currencies(
    quoted: Quotation,
    assets: Iterable[Hashable],
    holdings: Holdings,
    held: Mapping[Hashable, Hashable],
) -> None:
    """Refuse to add up amounts in different currencies. `held` maps positions to assets."""
    if conflict := quoted.mixture(assets) or currency_conflict(quoted, holdings, held):
        raise DataError(f"Orders cannot be sized. {conflict}")


def currency_conflict(
    quoted: Quotation, holdings: Holdings, held: Mapping[Hashable, Hashable]
) -> str:
    """A sentence if the holdings' currencies contradict the market's, or else each other."""
    stated = {name: holdings.currencies.get(name) for name in held}
    stated["the cash"] = holdings.currency if holdings.cash else None
    if (home := currency_code(quoted.currency)) is None:
        examples = mixture({name: code and main_unit(code) for name, code in stated.items()})
        return examples and (
            f"The holdings are in several currencies ({examples}), and there are no exchange "
            f"rates. {CONVERT} Give the assets' currencies as `currencies` / `--currencies`."
        )
    for name, code in stated.items():
        own = quoted.codes.get(held[name], home) if name in held else home
        is_other_unit = home not in MAIN_UNITS and main_unit(code or "") == main_unit(own)
        if code not in (None, home, own) and not is_other_unit:
            return (
                f"The holdings have {name} in {code}, and the market in {own}. If the market is "
                "wrong, correct `currencies` / `--currencies`. Otherwise convert the market's "
                f"prices. {CONVERT}"
            )
    return ""


def local_units(market: Market, holdings: Holdings, symbols: list[Hashable]) -> LocalUnits:
    """The units of the assets, which go by `symbols`, and of any other position.

    An asset has the rate of its last close, so that its local price is that close.
    """
    quoted, rows = market._quotation, source_rows(market).prices
    last = len(rows) - 1 - rows.notna().to_numpy()[::-1].argmax(axis=0)
    table = quoted.rates_of(rows.columns, rows.index[last.min() :])
    rates = dict(zip(symbols, table[last - last.min(), np.arange(last.size)].tolist(), strict=True))
    codes = dict(zip(symbols, quoted.codes_of(rows.columns), strict=True))
    # Where only the holdings name currencies, the tracked ones all have the same.
    named = [holdings.currencies[x] for x in symbols if x in holdings.currencies]
    home = currency_code(quoted.currency) or next(iter(named), holdings.currency)
    for name in (name for name in holdings.shares if name not in codes):
        codes[name] = holdings.currencies.get(name, home)
        rates[name] = (
            1.0 if home is None or codes[name] == home else latest_rate(market, codes[name])
        )
    return LocalUnits(home, {name: code or home for name, code in codes.items()}, rates)


def latest_rate(market: Market, code: Any) -> float:
    """The units of a currency for one of the account's, on the last row; NaN without a rate."""
    rates, unit = market._quotation.rates, main_unit(code)
    if rates is None or unit not in rates:
        return np.nan
    return float(rates.at[source_rows(market).prices.index[-1], unit]) * (
        1 if unit == code else 100
    )
