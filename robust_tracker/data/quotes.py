"""A user's holdings on the market's assets, at prices that orders can be sized with."""

import math
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.local_prices import (
    LocalUnits,
    check_currencies,
    held_assets,
    latest_rate,
    local_units,
)
from robust_tracker.data.market import Market, source_rows
from robust_tracker.data.periods import date_argument, label_text, stale_after
from robust_tracker.data.symbols import match_symbols
from robust_tracker.data.yahoo import history as yahoo_history
from robust_tracker.errors import DataError, DataWarning, ParameterError

# The smallest usual split, 5 for 4, moves a price by more.
_DISAGREEMENT = 0.15
_GIVE_PRICES = "`prices={'AAPL': 190.5}` / `--price AAPL=190.5`"


class QuotedHoldings(NamedTuple):
    """Arrays are over the market's assets. A price is in the account's currency, or NaN."""

    date: Any
    prices: Floats
    is_current: Flags
    shares: Floats
    symbols: list[Hashable]  # as the holdings spell them
    outside: dict[Hashable, float]  # the shares of positions that are not tracked
    outside_prices: dict[Hashable, float]  # these in their own currency
    units: LocalUnits


def check_holdings(holdings: Any) -> Holdings:
    """Refuse anything but `Holdings`."""
    if not isinstance(holdings, Holdings):
        raise ParameterError(
            f"holdings must be Holdings; got {type(holdings).__name__}. Use Holdings({{'AAPL': "
            "120}, cash=5000) or, for a file, read_holdings."
        )
    return holdings


def quote(
    market: Market,
    holdings: Holdings,
    given: Mapping[Hashable, float],
    managed: Collection[Hashable] = (),
) -> QuotedHoldings:
    """Take the latest close of each asset, unless the user gives a local price.

    A holding that has never been in the index is tracked only if it is among the `managed` assets.
    """
    assets, rows = market.prices.columns, source_rows(market).prices
    is_member = np.ones(len(assets), bool) if market.membership is None else market.membership.any()
    prices = np.array(rows.ffill().iloc[-1], float)
    is_current = rows.iloc[-1].notna().to_numpy(copy=True)
    candidates = assets[(np.asarray(is_member) | assets.isin(list(managed))) & ~np.isnan(prices)]
    tracked = held_assets(holdings, candidates, market._quotation.codes)
    check_currencies(market._quotation, assets, holdings, tracked)
    outside = {name: count for name, count in holdings.shares.items() if name not in tracked}
    if market.compounded:
        prices[:] = np.nan
    shares, symbols, stated = np.zeros(len(assets)), list(assets), np.full(len(assets), np.nan)
    for name, place in zip(tracked, assets.get_indexer(list(tracked.values())), strict=True):
        shares[place], symbols[place] = holdings.shares[name], name
        stated[place] = holdings.prices.get(name, np.nan)
    units = local_units(market, holdings, symbols)
    rates = np.array([units.rates[name] for name in symbols])
    for name, asset in match_symbols(given, assets).items():
        place = assets.get_loc(asset)
        prices[place], is_current[place], stated[place] = given[name] / rates[place], True, np.nan
    # A broker may show pounds for pence, or every price in the account's currency.
    for place, name in enumerate(symbols):
        if (code := holdings.currencies.get(name)) not in (None, units.codes[name]):
            rates[place] = np.nan_to_num(latest_rate(market, code), nan=1.0)
    local = prices * rates
    disagrees = np.abs(np.log(stated / local)) > math.log1p(_DISAGREEMENT)
    if disagrees.any():
        i = int(np.argmax(disagrees))
        raise DataError(
            f"The holdings give {symbols[i]} a price of {stated[i]:g}, but the market's price is "
            f"{local[i]:g}. If the stock has split, export the holdings again. If one price is in "
            "pence and the other in pounds, use one unit for prices and cash. For a trade list, "
            f"you can also give your own price with {_GIVE_PRICES}."
        )
    check_priced(prices, shares != 0, symbols)
    known = {**holdings.prices, **given}
    known = {name: known[name] for name in outside if name in known}
    return QuotedHoldings(
        rows.index[-1], prices, is_current, shares, symbols, outside, known, units
    )


def check_priced(prices: Floats, needed: Flags, symbols: list[Hashable]) -> None:
    """Refuse to size an order with a level that was compounded from returns."""
    if (missing := np.flatnonzero(needed & np.isnan(prices))).size:
        raise DataError(
            "The market's prices were compounded from returns, so they are not real share prices. "
            "Use a file of prices or, for a trade list, give the prices of "
            f"{names_text(symbols[i] for i in missing)} with {_GIVE_PRICES}."
        )


def check_listed(held: QuotedHoldings, is_listed: Flags) -> None:
    """Stop at a holding that has had no price for so long that it would count as delisted."""
    if (ended := np.flatnonzero((held.shares != 0) & ~is_listed & ~held.is_current)).size:
        raise DataError(
            f"The prices of {names_text(held.symbols[i] for i in ended)} are stale: they ended "
            f"well before {label_text(held.date)}. Update the prices, give today's price in "
            "`prices` / `--price`, or take the position out of the holdings."
        )


def day_of(as_of: Any) -> pd.Timestamp:
    """The day that a plan is for; by default today."""
    if as_of is None or as_of == "today":
        return pd.Timestamp(yahoo_history.current_time().to_pydatetime().astimezone().date())
    return date_argument("as_of", as_of, last=True)


def check_age(market: Market, as_of: Any) -> list[str]:
    """Stop at prices that are stale on the date `as_of`. Without one, warn of them."""
    if not market.dated:
        return []
    rows = source_rows(market).prices.index
    day = day_of(as_of)
    if as_of is not None and rows[-1] > day + pd.Timedelta(days=1):
        raise ParameterError(
            f"The market has prices after as_of={label_text(day)}. End the market on that day, "
            "with `select` / `--end`."
        )
    if (age := (day - rows[-1]).days) <= stale_after(rows):
        return []
    text = (
        f"The latest prices are of {label_text(rows[-1])}, {age:,} days before {label_text(day)}."
    )
    if as_of is not None:
        raise DataError(
            f"{text} Update the prices or, to plan for the day of those prices, give that day as "
            "as_of / --as-of."
        )
    warnings.warn(f"{text} Do not trade on them.", DataWarning, stacklevel=4)
    return [text]


def check_prices(prices: Any) -> dict[Hashable, float]:
    """Return the prices that a user gave."""
    if prices is not None and not hasattr(prices, "items"):
        raise ParameterError(f"prices must map symbols to prices; got {prices!r}.")
    pairs = () if prices is None else prices.items()
    return {name: checks.number(f"The price of {name!r}", x, above=0) for name, x in pairs}


def marked(setting: str, names: Any, assets: pd.Index, also: Collection[Hashable]) -> Flags:
    """Mark the named assets. A name may `also` be one of these, which marks nothing."""
    listed = checks.labels(setting, names)
    found = match_symbols(listed, assets)
    checks.positions_of(setting, [x for x in listed if x not in found and x not in also], [*assets])
    return np.asarray(assets.isin(list(found.values())))


def names_text(symbols: Iterable[Hashable]) -> str:
    return ", ".join(map(str, symbols))
