"""Fills as a manual account takes them, from a table or from a file."""

import os
from typing import Any, NamedTuple

import pandas as pd

from robust_tracker.data.currencies import MAIN_UNITS, main_unit
from robust_tracker.data.files.lists import is_table
from robust_tracker.data.files.options import Faults, Options
from robust_tracker.data.files.trade_rows import PRICE_FAULT
from robust_tracker.data.files.trades import TRADES, trade_lines
from robust_tracker.errors import DataError, ParameterError
from robust_tracker.paper_trading.feed.history import SeenPrices


class Line(NamedTuple):
    """One fill as it was written. Texts that were left out are empty."""

    place: str
    order: str | None  # None if there is no such column, or it has a broker's own ids
    key: str  # the broker's id of the execution
    date: str
    symbol: str
    side: int  # 1 to buy, −1 to sell, or 0 if the line does not say
    shares: float
    price: float
    fee: float
    time: str = ""  # as in 15:30:00
    acquired: str = ""  # the date of the lot that a sale takes
    currency: str = ""
    fee_currency: str = ""


def read_fills(source: Any, options: Options, account: str | None = None) -> list[Line]:
    """Read every line, or none. They come in the order of their dates and times."""
    if not (is_table(source) or isinstance(source, str | os.PathLike | list)):
        raise ParameterError(f"The fills must be a table or a file; got {type(source).__name__}.")
    trades = trade_lines(source, TRADES, options, account)
    trades = trades[trades["shares"] != 0]
    Faults(dict.fromkeys(trades.loc[trades["price"] == 0, "place"], PRICE_FAULT)).refuse()
    options.warn_of_doubts()
    return [
        Line(
            x.place,
            x.id if isinstance(x.id, str) else None,
            x.fill_id,
            f"{x.date:%Y-%m-%d}",
            x.symbol,
            (1 if x.shares > 0 else -1) * x.sided,
            abs(x.shares),
            x.price,
            x.fee,
            "" if pd.isna(x.time) else f"{x.date + x.time:%H:%M:%S}",
            "" if pd.isna(x.acquired) else f"{x.acquired:%Y-%m-%d}",
            x.currency,
            x.fee_currency,
        )
        for x in trades.itertuples()
    ]


def in_account_units(line: Line, symbol: str, history: SeenPrices) -> Line:
    """Obey a line's currencies: that of its price must be the asset's, and its fee is converted."""
    settings, price, fee = history.settings, line.price, line.fee
    home = settings.source.currency
    quoted = settings.currencies.get(symbol, home) or line.currency
    if line.currency and main_unit(line.currency) != main_unit(quoted):
        raise DataError(
            f"{line.place} has a price in {line.currency}, but {symbol} is quoted in {quoted}. "
            f"Give the price in {quoted}."
        )
    rate = history.rate(symbol, line.date)
    if main_unit(line.currency) in MAIN_UNITS.values():
        # Brokers write GBP for pounds and for pence alike, so the last close decides.
        close = history.marks[-1, settings.assets.index(symbol)] * rate
        price = min((price, price * 100, price / 100), key=lambda x: max(x / close, close / x))
    if line.fee_currency not in ("", home or main_unit(quoted or line.fee_currency)):
        if home is None or main_unit(line.fee_currency) != main_unit(quoted):
            raise DataError(
                f"{line.place} has a fee in {line.fee_currency}. Give it in {home or quoted}."
            )
        fee *= 100.0 ** ((quoted in MAIN_UNITS) - (line.fee_currency in MAIN_UNITS)) / rate
    return line._replace(price=price, fee=fee)
