"""Checks of the tables that describe a taxable account: its lots, its sales and other trades."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.errors import ParameterError

# What each column of numbers must hold.
_POSITIVE, _NOT_NEGATIVE, _ANY = "a number above 0", "a number of at least 0", "a number"
_NUMBERS = {"shares": _POSITIVE, "gain": _ANY, "split": _POSITIVE}
_NUMBERS |= dict.fromkeys(("cost", "price", "fee", "fees", "deferred", "disallowed"), _NOT_NEGATIVE)
_DATES = ("date", "acquired", "held_since")


def check_table(
    name: str, given: Any, needed: str, optional: str = "", *, signed: bool = False
) -> pd.DataFrame:
    """Return a clean copy with these columns. Optional cells may be empty."""
    try:
        table = pd.DataFrame(given)
    except (TypeError, ValueError):
        raise ParameterError(
            f"{name} must be a table with the columns {', '.join(needed.split())}; got "
            f"{type(given).__name__}. For a file of lots, use read_lots."
        ) from None
    if "date" not in table and (table.index.name == "date" or table.index.dtype.kind == "M"):
        table = table.rename_axis("date").reset_index()
    if len(table) and (lacking := [x for x in needed.split() if [*table].count(x) != 1]):
        raise ParameterError(
            f"{name} needs one column {lacking[0]!r}. Give it: {', '.join(needed.split())}."
        )
    table = table.reindex(columns=f"{needed} {optional}".split()).reset_index(drop=True)
    for column in table:
        cells = table[column]
        if column in _DATES:
            wanted, clean = "a date such as 2024-03-15", _days(cells)
        elif column in _NUMBERS:
            wanted = _ANY if signed and column == "shares" else _NUMBERS[column]
            clean = pd.to_numeric(cells, errors="coerce").astype(float)
            is_allowed = {_POSITIVE: clean > 0, _NOT_NEGATIVE: clean >= 0, _ANY: True}[wanted]
            clean = clean.where(np.isfinite(clean) & is_allowed)
        else:
            clean = cells.astype(object).map(lambda x: x.strip() if isinstance(x, str) else x)
            wanted, clean = "given", clean.astype(object).mask(clean == "")
        is_bad = clean.isna() & (cells.notna() | (column in needed.split()))
        if is_bad.any():
            row = int(is_bad.argmax())
            raise ParameterError(
                f"In row {row + 1} of {name}, the {column} must be {wanted}; got "
                f"{cells.tolist()[row]!r}."
            )
        table[column] = clean
    return table


def _days(cells: pd.Series) -> pd.Series:
    """Text must be in ISO form, as 03/04/2024 has two readings. Time zones are dropped."""

    def day(cell: Any) -> Any:
        if isinstance(cell, int | float | np.number):
            return pd.NaT
        stamp = pd.to_datetime(cell, format="ISO8601", errors="coerce")
        return pd.NaT if pd.isna(stamp) else stamp.tz_localize(None)

    days = cells.dt.tz_localize(None) if cells.dtype.kind == "M" else cells.map(day)
    return pd.to_datetime(days)


def check_lots(given: Any, shares: Mapping[Hashable, float]) -> pd.DataFrame:
    """Return the lots of `Holdings`. They must add up to its `shares`, if it has any."""
    lots = check_table("lots", given, "symbol date shares cost", "held_since deferred")
    lots = lots.fillna({"held_since": lots["date"], "deferred": 0.0})
    is_late = lots["held_since"] > lots["date"]
    if is_late.any():
        row = int(is_late.argmax())
        raise ParameterError(
            f"In row {row + 1} of lots, held_since is after the date of purchase. A wash sale only "
            "moves it back; correct it or leave it out."
        )
    totals = lots.groupby("symbol", sort=False)["shares"].sum()
    for symbol in totals.index if shares else []:
        in_lots, held = totals[symbol], shares.get(symbol, 0.0)
        if abs(in_lots - held) > 1e-6 * in_lots:
            raise ParameterError(
                f"The lots of {symbol} add up to {in_lots:.10g} shares, and {held:.10g} are held. "
                "Give both as of the same day, and adjusted for the same splits."
            )
    return lots


def check_sales(given: Any) -> pd.DataFrame:
    """Return the past sales of `Holdings`."""
    optional = "acquired held_since price disallowed"
    return check_table("realised", given, "symbol date shares gain", optional)


def check_purchases(given: Any) -> pd.DataFrame:
    """Return the purchases in other accounts of `Holdings`. Sales there wash nothing."""
    trades = check_table("other_purchases", given, "symbol date shares", signed=True)
    return trades[trades["shares"] > 0].reset_index(drop=True)
