"""Lots from and to the tables that users give and read."""

import datetime as dt
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.data.files.trades import trades_for_gains
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.lots import check_table
from robust_tracker.data.market import Market
from robust_tracker.data.quotes import names_text
from robust_tracker.data.symbols import likely_assets
from robust_tracker.errors import DataError, DataWarning, ParameterError
from robust_tracker.tax.lots import Lot, Lots, Sale
from robust_tracker.tax.rules import FIFO, LONG, SHORT, WASH_DAYS, Tax, long_term_from

_EPOCH = dt.date(1970, 1, 1).toordinal()
_HIGH_COST = 3.0  # times the highest close


def realised_gains(trades: Any, tax: Tax | None = None) -> pd.DataFrame:
    """Return the gain or loss on each lot that some trades sell, after wash sales.

    Parameters
    ----------
    trades : DataFrame or path
        The columns date, symbol, shares (below zero for a sale) and price, or any table or file
        that `read_trades` reads. Trades of one day count in the order of their times, or else in
        the order given. These further columns may be given, and may have empty cells:

        - fee or fees: the trade's costs in cash, which add to the cost or lower the proceeds.
        - acquired: for a sale, the purchase date of the lots that it takes.
        - split: the new shares for each old one. Give 0 shares and a price of 0 on that row.
        - other_account: True for a purchase in another account of the owner's, which can only
          wash a loss.
    tax
        For its `lots` and `same_stock`. By default sales are first in, first out, as they are in
        law when no lots are named.

    Returns
    -------
    DataFrame
        A row for each lot sold: date, symbol, shares, acquired, held_since (earlier than acquired
        after a wash sale), price and cost (of a share, with fees), term ("short" or "long"), gain
        (below zero for a loss, and without the part that is disallowed) and disallowed.

    Raises
    ------
    ParameterError
        If a cell cannot be used, or more shares are sold than are held.

    Examples
    --------
    >>> dates = ["2024-01-08", "2024-06-03", "2024-06-13"]
    >>> trades = {"date": dates, "symbol": "A", "shares": [100, -100, 40], "price": [10, 7.5, 8]}
    >>> rt.realised_gains(pd.DataFrame(trades))[["term", "gain", "disallowed"]]
        term   gain  disallowed
    0  short -150.0       100.0
    """
    lots = Lots(Tax(lots=FIFO) if tax is None else checks.record("tax", tax, Tax))
    columns = "date symbol shares price", "fee fees acquired split other_account"
    # A table with just these columns leaves nothing to recognise.
    if not (isinstance(trades, pd.DataFrame) and {*trades} <= {*" ".join(columns).split()}):
        trades = trades_for_gains(trades)
    table = check_table("trades", trades, *columns, signed=True)
    table["fee"] = table["fee"].fillna(table["fees"]).fillna(0.0)
    for row in _by_date(table):
        lots.today = row.date.toordinal()
        elsewhere = pd.notna(row.other_account) and checks.flag("other_account", row.other_account)
        if row.split > 0:
            lots.split(row.symbol, row.split)
        if row.shares > 0:
            lots.trade(row.symbol, row.shares, row.price, row.fee, elsewhere=elsewhere)
        elif not elsewhere:
            named = [] if pd.isna(row.acquired) else [(row.acquired.toordinal(), -row.shares)]
            for day, shares in named:
                lots.check_held(row.symbol, shares, day)
            lots.trade(row.symbol, row.shares, row.price, row.fee, named=named)
    return sales_table(lots.sales)


def check_dated(market: Market) -> None:
    if not market.dated:
        raise DataError(
            f"Tax depends on the dates of trades, and {market!r} has none. Give the prices dates."
        )


def opening_lots(
    tax: Tax,
    holdings: Holdings,
    assets: Sequence[Hashable],
    date: pd.Timestamp,
    matched: Mapping[Hashable, Hashable] | None = None,
) -> Lots:
    """The lots of a user's holdings on `date`, under the symbols of the market's `assets`.

    `matched` gives the assets of positions whose spelling does not show them.
    """
    tables = holdings.lots, holdings.realised, holdings.other_purchases
    owned, sold, elsewhere = (_by_date(table) for table in tables)
    if short := [symbol for symbol, count in holdings.shares.items() if count < 0]:
        raise ParameterError(
            f"Tax is modelled for long positions only, and {names_text(short)} is held short. "
            "Leave that position out of the holdings."
        )
    named = {*holdings.shares, *(row.symbol for row in (*owned, *sold, *elsewhere))}
    names = {**likely_assets(named, assets), **(matched or {})}
    with_lots = {row.symbol for row in owned}
    if unknown := [x for x in holdings.shares if x in names and x not in with_lots]:
        raise ParameterError(
            f"The tax on {names_text(unknown)} depends on when and at what cost the shares were "
            "bought. Give their lots, with Holdings(..., lots=table), read_lots or --lots."
        )
    late = [row for row in (*owned, *sold) if row.date.toordinal() > date.toordinal()]
    if late:
        row = late[0]
        raise ParameterError(
            f"The holdings have a trade in {row.symbol} on {row.date.date()}, but they count "
            f"from {date.date()}. Give the lots and the sales as of that day."
        )
    lots = Lots(for_assets(tax, assets), assets)
    lots.today, totals = date.toordinal(), dict.fromkeys(with_lots, 0.0)
    for row in owned:
        totals[row.symbol] += row.shares
    for row in owned:
        shares = row.shares * (holdings.shares[row.symbol] / totals[row.symbol])  # for rounding
        lot = Lot(row.date.toordinal(), 0, shares, row.cost, row.held_since.toordinal())
        lots.add(names.get(row.symbol, row.symbol), lot._replace(deferred=row.deferred))
    for row in elsewhere:
        lot = Lot(day := row.date.toordinal(), 0, row.shares, 0.0, day)
        lots.add(names.get(row.symbol, row.symbol), lot, elsewhere=True)
    for row in sold:
        lots.record(_given_sale(names.get(row.symbol, row.symbol), row, lots))
    lots.given_sales = len(sold)
    return lots


def warn_of_high_costs(holdings: Holdings | None, closes: pd.DataFrame) -> None:
    """A cost far above every close is likelier a slip than a loss, and would be harvested."""
    if holdings is None or (lots := holdings.lots) is None:
        return
    names = likely_assets(set(lots["symbol"]), closes.columns, any_exchange=True)
    highest = {symbol: closes[asset].max() for symbol, asset in names.items()}
    high = lots[lots["cost"] > _HIGH_COST * lots["symbol"].map(highest).astype(float)]
    if len(high):
        symbol, cost = high.iloc[0][["symbol", "cost"]]
        warnings.warn(
            f"Some lots of {names_text(high['symbol'].unique())} cost far more than any close in "
            f"the prices: {cost:,.2f} for {symbol}, against at most {highest[symbol]:,.2f}. If "
            "those losses are not real, the tax figures are wrong. Give the cost of one share, "
            "after splits. In a file, call a column of each lot's whole cost Total Cost.",
            DataWarning,
            stacklevel=5,
        )


def for_assets(tax: Tax, assets: Sequence[Hashable]) -> Tax:
    """Spell the groups of `same_stock` as the market does."""
    if not tax.same_stock:
        return tax
    names = likely_assets((name for group in tax.same_stock for name in group), assets)
    return replace(tax, same_stock=[[names.get(x, x) for x in group] for group in tax.same_stock])


def _given_sale(symbol: Hashable, row: Any, lots: Lots) -> Sale:
    """Without a date of purchase, a sale passes no holding time on to its replacement."""
    bought = (row.date if pd.isna(row.acquired) else row.acquired).toordinal()
    since = bought if pd.isna(row.held_since) else row.held_since.toordinal()
    price, disallowed = np.nan_to_num([row.price, row.disallowed])
    whole = row.gain - disallowed
    # What is left of the same purchase is still no replacement.
    rest = [lot.purchase for lot in lots.of(symbol) if lot.day == bought]
    purchase = rest[0] if rest and pd.notna(row.acquired) else 0
    lot = Lot(bought, purchase, row.shares, price - whole / row.shares, since)
    return Sale(symbol, row.date.toordinal(), lot, price, disallowed and -disallowed / whole)


def _by_date(table: pd.DataFrame | None) -> list[Any]:
    return [] if table is None else list(table.sort_values("date", kind="stable").itertuples())


def dates_of(days: Iterable[int]) -> pd.DatetimeIndex:
    """Days that are numbered as by `date.toordinal`."""
    return pd.to_datetime(np.fromiter(days, np.int64) - _EPOCH, unit="D").as_unit("ns")


def sales_table(sales: Sequence[Sale]) -> pd.DataFrame:
    """See `realised_gains`."""
    numbers = [(x.lot.shares, x.price, x.lot.cost, x.gain, x.washed) for x in sales]
    shares, price, cost, gain, washed = np.reshape(numbers, (-1, 5)).T.astype(float)
    is_long = [sale.day >= long_term_from(sale.lot.held_since) for sale in sales]
    columns = {
        "date": dates_of(sale.day for sale in sales),
        "symbol": pd.Series([sale.symbol for sale in sales], dtype=object),
        "shares": shares,
        "acquired": dates_of(sale.lot.day for sale in sales),
        "held_since": dates_of(sale.lot.held_since for sale in sales),
        "price": price,
        "cost": cost,
        "term": np.where(is_long, LONG, SHORT),
        "gain": gain + 0.0,
        "disallowed": shares * (cost - price) * washed + 0.0,
    }
    return pd.DataFrame(columns)


def lots_table(lots: Lots, prices: dict[Hashable, float]) -> pd.DataFrame:
    """The open lots as `Holdings` takes them, with the term and the gain of a sale today."""
    pairs = [(symbol, lot) for symbol in lots.stocks for lot in lots.of(symbol)]
    table = sales_table([Sale(x, lots.today, lot, prices.get(x, np.nan)) for x, lot in pairs])
    table["date"], table["deferred"] = table["acquired"], [lot.deferred for _, lot in pairs]
    table["long_term_from"] = dates_of(long_term_from(lot.held_since) for _, lot in pairs)
    given = ["symbol", "date", "shares", "cost", "held_since", "deferred"]
    return table[[*given, "term", "long_term_from", "gain"]]


def holdings_tables(lots: Lots) -> dict[str, pd.DataFrame]:
    """The arguments of `Holdings` that carry these lots on to a later day."""
    since = min(dt.date(lots.year, 1, 1).toordinal(), lots.today - WASH_DAYS)
    elsewhere = [(x, lot) for x in lots.stocks for lot in lots.of(x, elsewhere=True)]
    bought = [(x, dates_of([lot.day])[0], lot.shares) for x, lot in elsewhere if not lot.deferred]
    sold = sales_table([sale for sale in lots.sales if sale.day >= since])
    return {
        "lots": lots_table(lots, {}),
        "realised": sold.assign(price=sold["price"].clip(lower=0.0)),
        "other_purchases": pd.DataFrame(bought, columns=["symbol", "date", "shares"]),
    }
