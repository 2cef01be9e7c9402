"""The reader of trades: fills, a broker's history, purchases in other accounts, realised sales."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.data.files import roles
from robust_tracker.data.files.list_cells import Records
from robust_tracker.data.files.lists import (
    EVERY_ACCOUNT,
    Schema,
    as_frame,
    is_table,
    of_account,
    reading,
)
from robust_tracker.data.files.options import PASSED_OVER, Options, listing
from robust_tracker.data.files.sources import note_lookalikes
from robust_tracker.data.files.trade_rows import FIX, read_rows
from robust_tracker.errors import DataError, ParameterError

TRADES = Schema(
    "trades",
    roles.TRADES,
    "date asset|id shares price",
    "--fills-column",
    sections="trades|transactions?(history)?",
    may_be_empty=True,
)
# For a wash sale, the price does not matter, and a list of open lots will do.
PURCHASES = replace(TRADES, needs="date|acquired asset shares", flag="--other-purchases-column")
SALES = Schema(
    "sales",
    roles.SALES,
    "sold|date|acquired asset shares gain",
    "--realised-column",
    may_be_empty=True,
)

_COLUMNS = ["date", "symbol", "shares", "price", "fee"]
_OPTIONAL = ["currency", "fee_currency", "id", "fill_id", "acquired", "split", "other_account"]


def read_trades(
    source: Any,
    columns: Mapping[str, str | None] | None = None,
    *,
    account: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read the purchases and sales of stocks and funds from a broker's history or a plain table.

    Other rows, such as dividends, transfers, options and cancelled orders, are passed over and
    counted in one warning. An executed price or quantity goes before the one that was ordered.

    Parameters
    ----------
    source : path, list of paths or DataFrame
        A row for each trade, with a date, a symbol, shares and a price. A column of words such as
        Buy and Sell gives the side; without one, a sale has negative shares.
    columns : mapping, optional
        The headers of columns that are not recognised, as in `{"price": "Paid"}`. The keys are
        date, time, symbol, side, shares, price, fee, amount, currency, status, account, type,
        level, id, fill_id and acquired. None means that the file has no such column, and
        "Fee + Tax" adds up two columns. The keys buy, sell and skip give words of the side's column
        between commas, as in `{"buy": "Nakup", "skip": "Vklad,Urok"}`.
    account : str, optional
        In a file of several accounts, a part of the wanted one's number or name, or "*" for all.
    dayfirst, decimal, encoding, sheet
        See `read_market`.

    Returns
    -------
    DataFrame
        A row for each trade, oldest first: date, symbol, shares (below zero for a sale), price and
        fee (all fees together, as a cost). The columns currency, fee_currency, id, fill_id,
        acquired, split and other_account follow where the source has them.

    Raises
    ------
    DataError
        If a needed column is not recognised, or a row cannot be read. The message lists every such
        row, and the `columns` to give.

    Examples
    --------
    >>> rows = {"Day": "2024-01-16", "Ticker": "AAA", "Action": ["Buy", "Sell"], "Qty": [10, 4]}
    >>> pd.DataFrame(rows).assign(Paid=[100.0, 101.5]).to_csv("history.csv", index=False)
    >>> rt.read_trades("history.csv", columns={"date": "Day", "price": "Paid"})
            date symbol  shares  price  fee
    0 2024-01-16    AAA    10.0  100.0  0.0
    1 2024-01-16    AAA    -4.0  101.5  0.0
    """
    named = roles.TRADES.checked(columns)
    options = Options(dayfirst, decimal, encoding=encoding, sheet=sheet, columns=named)
    trades = trade_lines(source, TRADES, options, account)
    options.warn_of_doubts()
    given = [name for name in _OPTIONAL if trades[name].replace("", None).notna().any()]
    return trades[_COLUMNS + given].reset_index(drop=True)


def trades_for_gains(source: Any) -> pd.DataFrame:
    """The trades that `realised_gains` is given, all in one currency and with their own symbols."""
    given = as_frame(source, "trades") if is_table(source) else pd.DataFrame()
    try:
        trades = read_trades(source, account=EVERY_ACCOUNT if "other_account" in given else None)
    except DataError as error:
        kind = ParameterError if is_table(source) else DataError
        remedy = "\nTo give such an option, read the trades with read_trades first."
        raise kind(str(error) + remedy * ("`" in str(error))) from None
    units = set(trades.filter(like="currency").stack().dropna()) - {""}
    if len(units) > 1:
        raise DataError(
            f"The trades are in {' and '.join(sorted(units))}. Give all prices and fees in "
            "dollars, each at the exchange rate of its day."
        )
    # A symbol that is a number stays one.
    symbols = {str(symbol): symbol for symbol in given.get("symbol", ())}
    return trades.assign(symbol=[symbols.get(text, text) for text in trades["symbol"]])


def read_purchases(source: Any, columns: Any = None, **given: Any) -> pd.DataFrame:
    """Read the purchases of the owner's other accounts, which need no prices."""
    options = Options(**given, columns=roles.TRADES.checked(columns))
    trades = trade_lines(source, PURCHASES, options, EVERY_ACCOUNT)
    options.warn_of_doubts()
    return trades.loc[trades["shares"] > 0, ["symbol", "date", "shares"]]


def read_sales(source: Any, columns: Any = None, **given: Any) -> pd.DataFrame:
    """Read realised sales with their gains, of all the accounts that the file has."""
    options, tables = Options(**given, columns=roles.SALES.checked(columns)), []
    with reading(source, SALES, options) as lists:
        for records in lists:
            records = records.only(records.kinds() != roles.TOTAL)
            day = next(role for role in ("sold", "date", "acquired") if role in records)
            days = records.dates(options, day, "acquired", "held_since")
            table = dict(zip(("date", "acquired", "held_since"), days, strict=True))
            table |= {x: records.numbers(x, options) for x in ("shares", "gain", "disallowed")}
            tables.append(pd.DataFrame({"symbol": records.texts("asset"), **table}))
            is_lacking = ~np.isfinite(table["shares"] + table["gain"]) | days[0].isna()
            is_lacking |= records.holds("asset", roles.is_blank)
            records.reject(is_lacking, f" needs a symbol, a date, shares and a gain. {FIX}")
            is_foreign = ~np.isin(records.currencies("gain"), ["", "USD"])
            records.reject(is_foreign, " needs its gain in US dollars. Convert it.")
    options.warn_of_doubts()
    return pd.concat(tables or [pd.DataFrame()], ignore_index=True)


def trade_lines(
    source: Any, schema: Schema, options: Options, account: str | None = None
) -> pd.DataFrame:
    """Return the trades in the order of their dates and times, and note what was passed over.

    Beside the columns of `read_trades`, each has its place in the source, its time of day (NaT if
    not given) and whether the row says its side. The id is None if the list has no such column.
    """
    with reading(source, schema, options) as lists:
        tables = [_oldest_first(records, options) for records in lists]
        if not tables:
            return pd.DataFrame(columns=[*_COLUMNS, *_OPTIONAL, "place", "time", "sided"])
        lines, name = pd.concat(tables, ignore_index=True), lists[0].grid.source
        own = lines.index.isin(of_account(lines, account, name).index)
        lines.loc[~own, "passed"] = "another account"
        for line in lines[(lines["passed"] == "") & (lines["fault"] != "")].itertuples():
            lists[0].faults.setdefault(line.place, line.fault)
    passed = Counter(lines.loc[lines["passed"] != "", "passed"])
    if passed:
        counts = [f"{reason} ({count})" for reason, count in passed.most_common()]
        moved = listing(lines.loc[own & lines["moves"], "symbol"].unique(), 5)
        options.note(
            PASSED_OVER,
            f"{name}: passed over {passed.total()} of {len(lines)} rows, which are no trades of "
            f"stocks: {', '.join(counts[:12])}{', …' if len(counts) > 12 else ''}."
            + f" Some change the shares of {moved}, as a split or a transfer does."
            * bool(moved),
        )
    trades = lines[lines["passed"] == ""]
    note_lookalikes(trades["symbol"].unique(), options)
    # A day on which some trade has no time keeps the order of its rows.
    is_timed = trades["time"].notna().groupby(trades["date"]).transform("all").astype(bool)
    moments = trades["date"] + trades["time"].where(is_timed, pd.Timedelta(0))
    return trades.loc[moments.sort_values(kind="stable").index]


def _oldest_first(records: Records, options: Options) -> pd.DataFrame:
    """A broker that lists the newest day first does the same with the trades of a day."""
    lines = read_rows(records, options)
    steps = lines["date"].dropna().diff().dt.days
    is_newest_first = (steps < 0).sum() > 4 * (steps > 0).sum() and not records.grid.stored
    return lines[::-1] if is_newest_first else lines
