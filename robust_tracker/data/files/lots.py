"""The reader of tax lots."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.data.constituents import NOTES
from robust_tracker.data.files import roles
from robust_tracker.data.files.dates import looks_like_date
from robust_tracker.data.files.list_cells import Records
from robust_tracker.data.files.lists import Schema, json_text, of_account, reading
from robust_tracker.data.files.numbers import is_missing
from robust_tracker.data.files.options import DOUBT, PASSED_OVER, Options, listing
from robust_tracker.data.files.position_lines import not_held, read_lines, with_purchase_dates
from robust_tracker.data.files.sources import note_lookalikes
from robust_tracker.data.files.vocabulary import key
from robust_tracker.errors import DataError

LOTS = Schema(
    "open lots",
    roles.LOTS,
    "shares unit_cost|total_cost|cost",
    "--lots-column",
    sections=".*position.*",
    is_other=lambda records: not_held(records) if "asset" in records else None,
)
_COSTS = ("total_cost", "unit_cost", "cost")
_TITLE = re.compile(
    r"\b([A-Z][A-Z./-]*) (?i:lot details)|(?i:lot details)(?: for|:)? ([A-Z][A-Z./-]*)\b"
)


def read_lots(
    source: Any,
    *,
    account: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    columns: Mapping[str, str | None] | None = None,
) -> pd.DataFrame:
    """Read an account's open tax lots, for `Holdings(lots=...)`.

    A plain file has the columns symbol, date, shares and cost (of one share). The lot files of
    Schwab and E*Trade are read too, and so are Interactive Brokers' statements and Flex queries.
    Where a file also lists the positions, their lots must add up to them. Cash and options are
    left out, and named in the result's `attrs["notes"]`.

    Parameters
    ----------
    source : path, or list of paths
        CSV files or workbooks, or a folder of them. Schwab exports one file for each symbol.
    account, decimal, encoding, sheet, dayfirst
        See `read_holdings`.
    columns : mapping, optional
        The headers of columns that are not recognised, as in `{"cost": "Paid"}`. The keys are
        symbol, date, shares, cost, total_cost, held_since, disallowed, currency and account.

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
    named = roles.LOTS.checked(columns)
    options = Options(dayfirst, decimal, encoding=encoding, sheet=sheet, columns=named)
    with reading(source, LOTS, options) as lists:
        lines = pd.concat([_lines(records, options) for records in lists], ignore_index=True)
        chosen = account if lines["account"].any() else None  # It may be meant for the positions.
        lines = of_account(lines, chosen, str(source))
    lots, others = lines[lines["is_lot"]].reset_index(drop=True), lines[~lines["is_lot"]]
    note_lookalikes(lots["symbol"].unique(), options)
    options.warn_of_doubts()
    washed = [name for name in ("held_since", "deferred") if lots[name].notna().any()]
    lots = lots[["symbol", "date", "shares", "cost", *washed]]
    if len(others):
        names = listing(others["symbol"].unique(), 5)
        lots.attrs[NOTES] = [(PASSED_OVER, f"{len(others)} rows are no lots of stocks: {names}.")]
    return lots


def _lines(records: Records, options: Options) -> pd.DataFrame:
    """The lots, which are the lines of stocks with a date, and the lines that are not stocks."""
    records = with_purchase_dates(records)
    if "acquired" not in records and "date" in records:
        records = records.using("acquired", records.columns["date"])
    if "asset" not in records:
        records = replace(records, constants={"asset": _titled(records)})
    records = records.only(~records.holds("acquired", roles.is_total))
    lines = read_lines(records, False, options)
    records = replace(records, rows=lines["row"].to_numpy())
    is_stock = (lines["holds"] == roles.STOCK).to_numpy()
    # A position's line stands above its lots, or is their summary.
    is_part = lines["kind"] == roles.LOT
    is_position = ~is_part & (
        is_part.shift(-1, fill_value=False) | (lines["lot"].map(key) == "summary")
    )
    is_position &= lines["symbol"].isin(lines["symbol"][is_part])
    is_lot = is_stock & ~lines["acquired"].map(is_missing).to_numpy(bool) & ~is_position.to_numpy()
    in_symbol = records.holds("asset", looks_like_date) & is_part.to_numpy()
    if options.dayfirst is None and (in_symbol.any() or _TITLE.search(" ".join(records.titles))):
        options = replace(options, dayfirst=False)  # These layouts are US brokers'.
    needed = [is_lot & ~in_symbol, in_symbol, is_lot, is_lot]
    opened, under, bought, since = (
        pd.Series(days)
        for days in records.dates(
            options, "acquired", "asset", "bought", "held_since", needed=needed
        )
    )
    opened = opened.mask(in_symbol, under)
    lines["date"] = bought.fillna(opened)
    lines["held_since"] = since.fillna(opened).where(lambda days: days < lines["date"])
    lines["cost"] = _costs(records, lines, is_lot, options)
    washed = records.numbers("disallowed", options, needed=False)
    washed = pd.Series(np.abs(washed)).where(washed != 0) / lines["shares"]
    lines["deferred"] = pd.Series(records.numbers("deferred", options, is_lot)).fillna(washed)
    _check(records, lines, is_lot)
    is_other = lines["holds"].isin([roles.CASH, roles.OTHER]) & (lines["kind"] != roles.UNNAMED)
    return lines.assign(is_lot=is_lot)[is_lot | is_other]


def _check(records: Records, lines: pd.DataFrame, is_lot: Any) -> None:
    shares, cost = lines["shares"], next(x for x in _COSTS if x in records)
    is_foreign = ~np.isin(records.currencies(cost), ["", "USD"])
    is_foreign |= records.holds(
        "currency", lambda x: not is_missing(x) and x.upper() not in ("USD", "$")
    )
    for fault, is_faulty in {
        "a date of purchase": lines["date"].isna(),
        "a number of shares": ~np.isfinite(shares),
        "shares above zero, as tax is modelled for long positions only": ~(shares > 0),
        "a cost of at least zero": ~lines["cost"].between(0, np.inf, "left"),
        "its cost in US dollars, at the exchange rate of its purchase": is_foreign,
    }.items():
        records.reject(is_lot & is_faulty, f": this lot needs {fault}. Correct or remove the row.")
    in_lots = shares.where(is_lot).groupby([lines["account"], lines["symbol"]]).transform("sum")
    # Below the symbol's first line, one without a date may itself be a lot.
    is_first = ~lines.duplicated(["account", "symbol"]) | (lines["lot"].map(key) == "summary")
    is_whole = np.isclose(shares, in_lots, rtol=1e-5) & is_first
    records.reject(
        (lines["holds"] == roles.STOCK) & ~is_lot & (shares.abs() > 0) & ~is_whole,
        ": these shares have no date of purchase, and no lots of the same symbol add up to them. "
        "Add the date, or export each position's lots.",
    )


def _titled(records: Records) -> str:
    for title in reversed(records.titles):
        found = _TITLE.search(title)
        if found:
            return found[1] or found[2]
    if re.fullmatch(r"(?!LOTS$)[A-Z]{1,5}([.-][A-Z])?", records.grid.stem):
        return records.grid.stem
    raise DataError(
        f"{records.grid.source} names no symbol, in a column or in a title such as 'AAPL Lot "
        "Details'. Add a column Symbol, or name the file after its stock, as in AAPL.csv."
    )


def _costs(records: Records, lines: pd.DataFrame, is_lot: Any, options: Options) -> Floats:
    """A lot's total has more digits than its cost per share, and so goes first."""
    total, unit, either = (records.numbers(role, options, is_lot) for role in _COSTS)
    shares = lines["shares"].where(lines["shares"] != 0).to_numpy()
    if "unit_cost" in options.columns:
        return unit
    costs = np.where(np.isnan(total), np.where(np.isnan(unit), either, unit), total / shares)
    is_total = "total_cost" in records
    title = records.title("total_cost" if is_total else "cost")
    if "unit_cost" in records or options.columns.keys() & _COSTS or "total" in key(title):
        return costs
    # Cost and Cost Basis are used both ways. The right reading is mostly the one nearer the price.
    prices = lines["price"].fillna(lines["value"] / shares).to_numpy()
    with np.errstate(all="ignore"):
        other = costs * shares if is_total else costs / shares
        votes = np.sign(np.abs(np.log(costs / prices)) - np.abs(np.log(other / prices)))
        gains = records.numbers("gain", options, needed=False)
        votes[np.isclose(shares * (prices - costs), gains, rtol=0.01)] = -1
    by_symbol = pd.Series(votes[is_lot]).groupby(lines["symbol"][is_lot].to_numpy()).sum()
    if np.sign(by_symbol).sum() > 0:
        seems = "the cost of each share" if is_total else "each lot's total"
        fault = (
            f"{records.grid.source}: beside the prices, {title!r} looks like "
            f"{seems}. Say which it is, with "
            f"`columns={json_text({'cost': title})}` for a cost per share or "
            f"`columns={json_text({'total_cost': title})}` for a total."
        )
        # One stock may well have risen a hundredfold.
        if (by_symbol > 0).sum() > 1 or not is_total:
            raise DataError(fault)
        options.note(DOUBT, f"{fault} It was read as a total.")
    return costs
