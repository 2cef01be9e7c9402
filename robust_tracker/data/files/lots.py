"""The reader of tax lots, and of the other tables of a taxable account."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.data.files import roles
from robust_tracker.data.files.dates import looks_like_date, parse_dates
from robust_tracker.data.files.formats import open_grids
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.numbers import is_missing
from robust_tracker.data.files.options import Options, within_memory
from robust_tracker.data.files.position_lines import _accounts, not_held
from robust_tracker.data.files.positions import _of_account
from robust_tracker.data.files.records import Records, check_named_columns, find_records
from robust_tracker.data.files.sources import list_files
from robust_tracker.data.files.vocabulary import key
from robust_tracker.errors import DataError

_OWN_WORDS = {
    "held_since": "heldsince holdingperioddate*",
    "unit cost": "costshare costper* *pershare *basisshare unitcost costprice costbasisprice "
    "pricepaid* purchaseprice buyprice averagecost* avgcost*",
    "total cost": "adjustedcostbasis costbasis costbasismoney costbasistotal totalcost* basis",
    "cost": "cost",
    "deferred": "deferred",
    "gain": "gain gainloss realisedgain* realizedgain* totalgain*",
    "disallowed": "disallowed*",
}
_WORDS = {role: roles._words(words) for role, words in _OWN_WORDS.items()}
_WORDS = {**_WORDS, **{role: x for role, x in roles._POSITIONS.items() if role not in _WORDS}}
_WORDS["acquired"] = (*_WORDS["acquired"], "open")
_ROLES = roles.Roles(_WORDS, "symbol=asset date=acquired shares total_cost account")
_ROLES._public |= {"cost": "unit cost", "total_cost": "total cost"}
_COSTS = {"unit cost", "total cost", "cost"}
_TITLE = re.compile(
    r"\b([A-Z][A-Z./-]*) (?i:lot details)|(?i:lot details)(?: for|:)? ([A-Z][A-Z./-]*)\b"
)
_TIME = re.compile(r"[;,] ?\d\d:?\d\d:?\d\d.*")


def read_lots(
    source: Any,
    *,
    account: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read an account's open tax lots, for `Holdings(lots=...)`.

    A plain file has the columns symbol, date, shares and cost (of one share). The lot files of
    Schwab and E*Trade are read too, and so are Interactive Brokers' statements and Flex queries.
    Where a file also lists the positions, their lots must add up to them. Cash and options are
    left out.

    Parameters
    ----------
    source : path, or list of paths
        CSV files or workbooks, or a folder of them. Schwab exports one file for each symbol.
    account, decimal, encoding, sheet, dayfirst
        See `read_holdings`.
    columns : mapping, optional
        The headers of columns that are not recognised, as in `{"cost": "Paid"}`. The keys are
        symbol, date, shares, cost, total_cost and account.

    Returns
    -------
    DataFrame
        A row for each lot: symbol, date, shares and cost. `held_since` and `deferred` follow if the
        file shows the effects of wash sales.

    Raises
    ------
    DataError
        If a lot lacks its date or its cost, is short, or does not add up to its position.

    Examples
    --------
    >>> lot = {"Symbol": "AAPL", "Date Acquired": "2023-03-15", "Quantity": 10, "Cost Basis": 1530}
    >>> pd.DataFrame([lot]).to_csv("lots.csv", index=False)
    >>> rt.read_lots("lots.csv")
      symbol       date  shares   cost
    0   AAPL 2023-03-15    10.0  153.0
    """
    named = _ROLES.checked(columns)
    options = Options(dayfirst, decimal, encoding=encoding, sheet=sheet, columns=named)
    lists = _lists(source, options, "shares and cost", lambda x: "shares" in x and _COSTS & {*x})
    lots = pd.concat([_lots(records, options) for records in lists], ignore_index=True)
    chosen = account if lots["account"].any() else None  # It may be meant for the positions.
    lots = _of_account(lots, chosen, str(source)).drop(columns="account")
    options.warn_of_doubts()
    unused = [name for name in ("held_since", "deferred") if lots[name].isna().all()]
    return lots.drop(columns=unused).reset_index(drop=True)


def _lists(source: Any, options: Options, wanted: str, has: Callable[..., Any]) -> list[Records]:
    def find(grid: Grid) -> list[Records]:
        found = find_records(grid, _ROLES.named(options.columns), lambda x: bool(has(x)))
        return [x for x in found if not x.is_section or "position" in key(x.header[0])]

    lists = []
    for file in list_files(source, options):
        with within_memory():
            grids = open_grids(file, options, lambda grid: bool(find(grid)))
        check_named_columns(grids, options)
        if not (found := [records for grid in grids for records in find(grid)]):
            raise DataError(
                f"{file} has no table with rows of symbol, date, {wanted}. Give its columns these "
                "headers."
            )
        lists += found
    return lists


def _lots(records: Records, options: Options) -> pd.DataFrame:
    """A line with a date is a lot. One without is a position, which the lots must add up to."""
    if "asset" in records and (what := not_held(records)):
        raise DataError(f"{records.grid.source} is a list of {what}. Export the open lots instead.")
    cells = pd.Series(records.texts("asset") if "asset" in records else _titled(records))
    in_symbol = cells.map(lambda text: looks_like_date(text) and not text.isdecimal()).astype(bool)
    dates = pd.Series(records.texts("acquired" if "acquired" in records else "date"))
    dates = dates.mask(in_symbol, cells)
    is_named = ~in_symbol & cells.map(lambda text: text == "NA" or not is_missing(text))
    kinds = pd.Series(records.kinds()).mask(dates.map(roles.is_total).astype(bool), roles.TOTAL)
    kinds = kinds.where(is_named | (kinds == roles.TOTAL)).ffill()
    is_stock = (kinds == roles.STOCK).to_numpy() | kinds.isna().to_numpy()
    shares = records.numbers("shares", options, is_stock)
    is_lot = is_stock & ~dates.map(is_missing).to_numpy(bool)
    if options.dayfirst is None and (in_symbol.any() or "asset" not in records):
        options = replace(options, dayfirst=False)  # These layouts are US brokers'.
    places = np.array([records.grid.place(row) for row in records.rows], object)
    since = _dates(pd.Series(records.texts("held_since"))[is_lot], places, options)
    # A lot without a symbol belongs to the position above it, but not to another lot.
    symbols = cells.where(is_named, cells.mask(is_lot, "").where(is_named).ffill())
    lines = pd.DataFrame({"symbol": symbols.mask(symbols == ""), "date": pd.NaT, "shares": shares})
    lines["date"] = _dates(dates[is_lot], places, options)
    lines["cost"] = _costs(records, shares, is_lot, options)
    lines["held_since"] = since.where(since < lines["date"][since.index])
    lines["deferred"] = records.numbers("deferred", options, is_lot)
    lines["account"] = _accounts(records, False)
    for fault, is_faulty in (
        ("has no symbol", lines["symbol"].isna()),
        ("needs a number of shares", ~np.isfinite(shares)),
        ("needs shares above zero, as tax is modelled for long positions only", ~(shares > 0)),
        ("needs a cost of at least zero", ~lines["cost"].between(0, np.inf, "left")),
        (
            "needs its cost in US dollars, at the exchange rate of its purchase",
            records.holds(
                "currency", lambda x: not is_missing(x) and x.upper() not in ("USD", "$")
            ),
        ),
    ):
        for place in places[is_lot & is_faulty]:
            raise DataError(f"{place}: this lot {fault}. Correct or remove the row.")
    in_lots = (
        lines["shares"].where(is_lot).groupby([lines["account"], lines["symbol"]]).transform("sum")
    )
    # Without lots below it, a line may itself be a lot that lacks its date.
    is_whole = (
        np.isclose(shares, in_lots, rtol=1e-5) & is_named & ~lines.duplicated(["account", "symbol"])
    )
    is_whole |= np.isclose(shares, in_lots, rtol=1e-5) & records.holds(
        "lot", lambda x: key(x) == "summary"
    )
    for line in np.flatnonzero(is_stock & ~is_lot & (np.abs(shares) > 0) & ~is_whole)[::-1]:
        raise DataError(
            f"{places[line]}: these shares have no date of purchase, and no lots of the same "
            "symbol add up to them. Add the date, or export each position's lots."
        )
    return lines[is_lot]


def _titled(records: Records) -> list[str]:
    for title in reversed(records.titles):
        if found := _TITLE.search(title):
            return [found[1] or found[2]] * len(records.rows)
    raise DataError(
        f"{records.grid.source} names no symbol, in a column or in a title such as 'AAPL Lot "
        "Details'. Add a column Symbol."
    )


def _dates(texts: pd.Series, places: Any, options: Options) -> pd.Series:
    texts = texts[~texts.map(is_missing).astype(bool)]
    days = [_TIME.sub("", text) for text in texts]
    found = parse_dates(days, lambda i: places[texts.index[i]], options) if days else []
    return pd.Series(pd.DatetimeIndex(found).normalize(), texts.index)


def _costs(records: Records, shares: Any, is_lot: Any, options: Options) -> Any:
    """A lot's total has more digits than its cost per share, and so goes first."""
    unit, total, either, price = (
        records.numbers(role, options, is_lot & (role != "price"))
        for role in ("unit cost", "total cost", "cost", "price")
    )
    with np.errstate(all="ignore"):
        if "unit cost" in options.columns:
            return unit
        if "unit cost" in records or "total cost" in records:
            return np.where(np.isnan(total), np.where(np.isnan(unit), either, unit), total / shares)
        nearer = np.abs(np.log(either / price)) - np.abs(np.log(either / shares / price))
    if np.nansum(np.sign(nearer[is_lot])) > 0:
        raise DataError(
            f"{records.grid.source}: beside the prices, Cost looks like each lot's total. Call the "
            "column Total Cost or Cost Per Share, or name it in `columns`."
        )
    return either
