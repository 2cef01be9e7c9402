"""Dividends from files of their own, and in the currencies that those state."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.data.currencies import AS_QUOTED, MAIN_UNITS, main_unit
from robust_tracker.data.files import roles, sources
from robust_tracker.data.files.formats import open_grids
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.layout import to_frame
from robust_tracker.data.files.list_cells import Records
from robust_tracker.data.files.lists import Schema, advice, explained, json_text, likeliest_list
from robust_tracker.data.files.locate import find_tables, holds_data
from robust_tracker.data.files.options import DOUBT, PASSED_OVER, Options
from robust_tracker.data.files.records import find_records
from robust_tracker.data.files.shape import usual_shape
from robust_tracker.data.files.vocabulary import key
from robust_tracker.data.fx import rates_on
from robust_tracker.data.symbols import match_symbols
from robust_tracker.errors import DataError

# Date × asset tables of cash per share, by the currency that is stated for it, or "".
Payments = dict[str, pd.DataFrame]

_CASH = re.compile(r"(?i)div|distrib|cash|gain")
_NO_CASH = re.compile(r"(?i)split|bonus|scrip|spin|^stock( div\w*)?$|cancel")


def _is_wide(records: Records) -> str | None:
    """CASH and DIV are also tickers, which may head the columns of a wide table."""
    is_list = "asset" in records or len(key(records.title("dividend"))) > 5
    return None if is_list else "dividends by asset"


DIVIDENDS = Schema("dividends", roles.DIVIDENDS, "ex_date dividend", "--column", is_other=_is_wide)


def read_dividends(files: list[Path], assets: pd.Index, options: Options) -> Payments:
    """Read lists of dividends, or tables with a column for each asset."""

    def is_wanted(grid: Grid) -> bool:
        return bool(DIVIDENDS.find(grid, options)) or holds_data(grid)

    pieces: dict[str, list[tuple[str, pd.DataFrame]]] = {}
    for grid in (grid for file in files for grid in open_grids(file, options, is_wanted)):
        with explained(DIVIDENDS.find(grid, options), DIVIDENDS, options) as lists:
            found = [x for records in lists for x in _from_list(records, assets, options).items()]
        for unit, table in found if lists else _from_tables(grid, assets, options):
            pieces.setdefault(unit, []).append((grid.source, table))
    return {unit: sources.join(own) for unit, own in pieces.items()}


def by_currency(rows: pd.DataFrame, source: str, options: Options) -> Payments:
    """Add up the rows of date, asset, cash, unit and kind. A special dividend may share a date."""
    is_repeat = rows.duplicated()
    if (is_repeat & (rows["cash"] > 0)).any():
        date, asset, cash = rows.loc[is_repeat, ["date", "asset", "cash"]].iloc[0]
        options.note(
            DOUBT,
            f"{source}: {is_repeat.sum()} repeated rows were read once, such as {cash} for {asset} "
            f"on {str(date)[:10]}. If they are equal parts of one payment, add them up in one row.",
        )
    sums = rows[~is_repeat].groupby(["unit", "date", "asset"], dropna=False)["cash"].sum()
    units = sums.index.unique("unit")
    return {unit: sums[unit].unstack().rename_axis(columns=None) for unit in units}


def _check_ex_date(title: str, source: str, options: Options) -> None:
    is_other = roles.NOT_EX_DATE.search(title) and not key(title).startswith("ex")
    if is_other and "ex_date" not in options.columns:
        raise DataError(
            f"{source} dates its dividends by {title!r}, but a price falls on the ex-date. Add the "
            f"ex-dates, or accept these dates with `columns={json_text({'ex_date': title})}`."
        )


def _from_tables(grid: Grid, assets: pd.Index, options: Options) -> list[tuple[str, pd.DataFrame]]:
    for records in find_records(grid, roles.DIVIDENDS, lambda x: {"ex_date", "asset"} <= {*x}):
        yields = [name for name in records.header if "yield" in key(name)]
        if yields:
            raise DataError(
                f"{grid.source} gives the dividends as {yields[0]!r}. Multiply each yield by the "
                "close before its ex-date, and call that column Dividend."
            )
        detail = f"{grid.source} has no column Dividend, so its only column of numbers was read."
        options.note(DOUBT, f"{detail} Name the column of the cash as dividend in `columns`.")
    plain, frames = replace(options, columns={}), []
    try:
        for table in find_tables(usual_shape(grid, plain), plain):
            for header in table.headers[-1:]:
                _check_ex_date(header.label, grid.source, options)
            frames.append(to_frame(table, plain))
        if not any(match_symbols(frame.columns, assets) for frame in frames):
            raise DataError(f"No column of {grid.source} names an asset, such as {assets[0]!r}.")
    except DataError as error:
        records = likeliest_list(grid, roles.DIVIDENDS.named(options.columns))
        # Where the table has symbols, its fault is that no column was recognised as the cash.
        cause = f"{grid.source} has no list of dividends." if "asset" in records else error
        raise DataError(f"{cause} {advice(records, DIVIDENDS, options)}") from None
    return [("", frame) for frame in frames]


def _from_list(records: Records, assets: pd.Index, options: Options) -> Payments:
    source, title = records.grid.source, records.title("dividend")
    _check_ex_date(records.title("ex_date"), source, options)
    is_total = {"shares", "account"} & {*records.columns} or (
        "action" in records and key(title) == "amount"
    )
    if is_total and "share" not in key(title) and "dividend" not in options.columns:
        raise DataError(f"{source} is an account's list, so {title!r} may not be for one share.")
    if re.search(r"(?i)\bcents?\b|¢|\(c\)", title) or records.marked("dividend", "¢").any():
        options.note(DOUBT, f"{source}: {title!r} is in cents. Check that the prices are too.")
    is_other = records.holds("class", _NO_CASH.search) | records.holds("status", _NO_CASH.search)
    is_other |= records.holds("action", lambda x: x and (_NO_CASH.search(x) or not _CASH.search(x)))
    if is_other.any():
        options.note(PASSED_OVER, f"{source}: passed over {is_other.sum()} rows that pay no cash.")
    records.doubt_currencies(options)
    records = _with_assets(records.only(~is_other), assets)
    (dates,), amounts = records.dates(options, "ex_date"), records.numbers("dividend", options)
    records.reject(
        dates.isna() | (records.texts("asset") == "") | records.marked("dividend", "%"),
        " needs an ex-date, a symbol and the cash per share. Correct it.",
    )
    if np.isnan(amounts).any():
        options.note(
            DOUBT,
            f"{records.places()[np.isnan(amounts)][0]} has no amount, so it pays no dividend "
            f"({np.isnan(amounts).sum()} such rows).",
        )
    rows = {"date": dates, "asset": records.texts("asset"), "cash": amounts}
    rows |= {"unit": records.currencies("dividend"), "kind": records.texts("class")}
    return by_currency(pd.DataFrame(rows), source, options)


def _with_assets(records: Records, assets: pd.Index) -> Records:
    """The symbols are in the column that names most assets, or else in the file's name."""
    columns = [*records.choices.get("asset", []), *range(len(records.header))]
    figures = {
        records.columns["ex_date"],
        records.columns["dividend"],
        records.columns.get("currency"),
    }
    counts = {
        column: len(match_symbols(records.grid.distinct(records.rows, column)[1], assets))
        for column in columns
        if column not in figures
    }
    stem = records.grid.stem
    in_name = match_symbols([stem], assets) or match_symbols(re.split("[_ ]", stem)[:1], assets)
    if any(counts.values()) and ("asset" in records or not in_name):
        return records.using("asset", max(counts, key=counts.__getitem__))
    return replace(records, constants={"asset": str(next(iter(in_name), stem))})


def as_quoted(
    payments: Payments, codes: Mapping[Hashable, str], home: str | None, fx: Any, bars: pd.Index
) -> pd.DataFrame:
    """One table, with each dividend in the currency of its asset's prices.

    One in another currency is converted at the rate of its ex-date.
    """
    total, stated = None, sorted(set(payments) - {""})
    for unit, table in payments.items():
        for asset in table.columns if unit else ():
            quoted = codes.get(asset, home) or (unit if len(stated) == 1 else None)
            if quoted != unit:
                is_due = table[asset].notna() & (table.index > bars[0]) & (table.index <= bars[-1])
                cash = table.loc[is_due, [asset]]
                table = table.assign(**{asset: cash[asset] * _rates(cash, unit, quoted, home, fx)})
        total = table if total is None else total.add(table, fill_value=0.0)
    return pd.DataFrame() if total is None else total


def _rates(cash: pd.DataFrame, unit: str, quoted: str | None, home: str | None, fx: Any) -> Any:
    """The units of the prices' currency for one of the dividends', on each ex-date."""
    paid, priced = main_unit(unit), main_unit(quoted or "")
    rates = pd.Series(1.0 if paid == priced else np.nan, cash.index)
    if paid != priced and home and quoted and fx is not None and fx is not AS_QUOTED and len(cash):
        known = rates_on(fx, main_unit(home), sorted({paid, priced} - {main_unit(home)}), cash)
        rates = known[priced] / known[paid]
    if rates.isna().any():
        raise DataError(
            f"The dividend of {cash.columns[0]} on {rates.index[rates.isna()][0].date()} is in "
            f"{unit}, and its prices are in {quoted or 'a currency that is not stated'}. Give the "
            "dividend in the currency of the prices, or give `currency`, `currencies` and the "
            "exchange rates in `fx`."
        )
    return rates * 100.0 ** ((quoted in MAIN_UNITS) - (unit in MAIN_UNITS))
