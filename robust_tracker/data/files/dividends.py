"""Dividends in cash, from files of their own or from the columns beside the closes."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from robust_tracker.data.dividends import clean_dividends, reinvested_shares
from robust_tracker.data.files import roles, sources
from robust_tracker.data.files.formats import open_grids
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.layout import to_frame
from robust_tracker.data.files.locate import find_tables, holds_data
from robust_tracker.data.files.options import DOUBT, Options, listing, spell, within_memory
from robust_tracker.data.files.records import Records, find_records
from robust_tracker.data.files.shape import usual_shape
from robust_tracker.data.files.vocabulary import is_adjusted_price, key
from robust_tracker.data.symbols import match_symbols
from robust_tracker.errors import DataError

CASH = "cash"


def distributions(
    closes: pd.DataFrame, adjusted: pd.DataFrame, dividends: pd.DataFrame, gains: pd.DataFrame
) -> pd.DataFrame:
    """Add up dividends and capital gains, all on the rows and columns of `closes`.

    Yahoo sometimes counts a gain in the dividend too. The step in its adjusted close tells when.
    """
    factors = (adjusted / closes).ffill()
    implied = closes.ffill().shift() * (1 - factors.shift() / factors)
    included = (gains <= dividends * (1 + 1e-5)) & ((implied - dividends).abs() < gains / 4)
    return dividends + gains.mask(included, 0.0)


@within_memory()
def closes_and_dividends(
    given: Any, files: list[Path], adjusted: pd.DataFrame, options: Options
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read `files` again for the closes that leave dividends out, and `given` for the dividends.

    `adjusted` is the first reading, which took the adjusted close wherever there is one.
    """
    closes = adjusted
    if options.price_column is None:
        closes = sources.read_files(files, replace(options, unadjusted=True, notes=[]))
    if isinstance(given, str) and given == CASH:
        cash, gains = _beside_closes(files, closes, options)
        return closes, distributions(closes, adjusted, cash, gains)
    if not isinstance(given, pd.DataFrame):
        own = replace(options, price_column=None, index=None, companion=True)
        given = _from_files(sources.list_files(given, own), own)
    elif _is_long(found := roles.DIVIDENDS.of(list(map(str, given.columns)))) and "asset" in found:
        given = _wide(*(given.iloc[:, found[role][0]] for role in ("date", "asset", "value")))
    names = match_symbols(given.columns, closes.columns)
    if names and (unknown := [name for name in given.columns if name not in names]):
        options.note(
            "dividends",
            "The dividends of these assets were ignored, because the assets have no prices: "
            f"{listing(unknown, 5)}.",
        )
    return closes, given.rename(columns=names)


def total_return_index(levels: pd.Series, closes: pd.DataFrame, cash: pd.DataFrame) -> pd.Series:
    """Reinvest the dividends of an index, such as a fund, that has no adjusted close."""
    name = levels.name
    if name not in cash or name not in closes or not closes[name].equals(levels):
        return levels
    own = closes[[name]]
    return levels * reinvested_shares(own, clean_dividends(cash[[name]], own))[:, 0]


def _beside_closes(
    files: list[Path], closes: pd.DataFrame, options: Options
) -> Iterator[pd.DataFrame]:
    """The columns Dividends, and then Capital Gains, on the rows and columns of `closes`."""
    found: dict[str, list[tuple[str, pd.DataFrame]]] = {"dividend": [], "capitalgain": []}
    for grid in (grid for file in files for grid in open_grids(file, options, holds_data)):
        quiet = replace(options, notes=[], index=None)
        for table in find_tables(usual_shape(grid, quiet), quiet):
            cells = {cell for header in table.headers for cell in header.cells.values()}
            keys = set(map(key, cells))
            for field in (field for field in found if any(field in name for name in keys)):
                wanted = replace(quiet, price_column=f"{field}s,{field}", optional_field=True)
                found[field].append((grid.source, to_frame(table, wanted)))
            if "stocksplits" in keys and not any(map(is_adjusted_price, cells)):
                options.note(
                    DOUBT,
                    "The prices have Stock Splits but no Adj Close, as when yfinance has already "
                    "put the dividends into Close. The dividends would then count twice, so "
                    "download with auto_adjust=False.",
                )
    if not found["dividend"]:
        raise DataError(
            f"There is no column Dividends beside the closes in {listing(map(str, files), 1)}. "
            f"Give the dividends' own file, as in {spell('dividends', 'dividends.csv')}."
        )
    for field, pieces in found.items():
        cash = sources.join(pieces) if pieces else pd.DataFrame()
        lacking = [name for name in closes if name not in cash and not options.is_index(name)]
        if field == "dividend" and lacking:
            options.note(
                DOUBT,
                f"The prices of {listing(lacking, 5)} have no column Dividends, so these assets "
                "pay no dividends.",
            )
        yield cash.reindex(closes.index, columns=closes.columns).astype(float).fillna(0.0)


def _is_long(found: Collection[str]) -> bool:
    return "date" in found and "value" in found


def _lists(grid: Grid) -> list[Records]:
    # CASH and DIV are also tickers, which may head the columns of a wide table.
    return [
        records
        for records in find_records(grid, roles.DIVIDENDS, _is_long)
        if "asset" in records or len(key(records.header[records.columns["value"]])) > 5
    ]


def _from_files(files: list[Path], options: Options) -> pd.DataFrame:
    pieces = []
    for file in files:
        for grid in open_grids(file, options, lambda grid: bool(_lists(grid)) or holds_data(grid)):
            if not (lists := _lists(grid)):
                _refuse_yields(grid)
            tables = [_from_list(records, options) for records in lists] or [
                to_frame(table, options)
                for table in find_tables(usual_shape(grid, options), options)
            ]
            pieces += [(grid.source, table) for table in tables]
    return sources.join(pieces)


def _refuse_yields(grid: Grid) -> None:
    for records in find_records(grid, roles.DIVIDENDS, lambda x: {"date", "asset"} <= {*x}):
        for name in (name for name in records.header if "yield" in key(name)):
            raise DataError(
                f"{grid.source} gives the dividends as {name!r}. Multiply each yield by the close "
                "before its ex-date, and call that column Dividend."
            )


def _from_list(records: Records, options: Options) -> pd.DataFrame:
    (dates,), amounts = records.dates(options, "date"), records.numbers("value", options)
    assets = records.texts("asset")
    if "asset" not in records:
        assets[:] = records.grid.stem
    if (wrong := dates.isna() | (assets == "") | records.holds("value", lambda t: "%" in t)).any():
        raise DataError(
            f"{records.grid.place(records.rows[wrong][0])} needs an ex-date, a symbol and the "
            "cash per share. Correct it."
        )
    for row in records.rows[pd.isna(amounts)][:1]:
        options.note(DOUBT, f"{records.grid.place(row)} has no amount, so it pays no dividend.")
    return _wide(pd.Series(dates), pd.Series(assets), pd.Series(amounts))


def _wide(dates: pd.Series, assets: pd.Series, amounts: pd.Series) -> pd.DataFrame:
    """A regular and a special dividend may share a date. A repeated row is read once."""
    rows = pd.DataFrame({"date": dates.array, "asset": assets.array, "cash": amounts.array})
    sums = rows.drop_duplicates().groupby(["date", "asset"], dropna=False)["cash"].sum()
    return sums.unstack().rename_axis(columns=None)
