"""Dividends in cash, from files of their own or from the columns beside the closes."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from robust_tracker.data.currencies import currency_code
from robust_tracker.data.dividends import clean_dividends, reinvested_shares
from robust_tracker.data.files import roles, sources
from robust_tracker.data.files.dividend_lists import Payments, by_currency, read_dividends
from robust_tracker.data.files.formats import open_grids
from robust_tracker.data.files.layout import to_frame
from robust_tracker.data.files.locate import find_tables, holds_data
from robust_tracker.data.files.options import DOUBT, Options, listing, spell, within_memory
from robust_tracker.data.files.shape import usual_shape
from robust_tracker.data.files.vocabulary import is_adjusted_price, key
from robust_tracker.data.symbols import match_symbols
from robust_tracker.errors import DataError

CASH = "cash"
GAINS = "capital gains"  # among payments, the part that funds pay out as such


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
    given: Any, files: list[Path], adjusted: pd.DataFrame, options: Options, columns: dict[str, str]
) -> tuple[pd.DataFrame, Payments]:
    """Read `files` again for the closes that leave dividends out, and `given` for the dividends.

    `adjusted` is the first reading, which took the adjusted close wherever there is one.
    """
    closes = adjusted
    if options.price_column is None:
        closes = sources.read_files(files, replace(options, unadjusted=True, notes=[]))
    if isinstance(given, str) and given == CASH:
        cash, gains = _beside_closes(files, closes, options)
        return closes, {"": distributions(closes, adjusted, cash, gains), GAINS: gains}
    if isinstance(given, pd.DataFrame):
        payments = _from_frame(given, roles.DIVIDENDS.named(columns), options)
    else:
        own = replace(options, price_column=None, index=None, companion=True, columns=columns)
        payments = read_dividends(sources.list_files(given, own), closes.columns, own)
    listed = list(dict.fromkeys(name for table in payments.values() for name in table.columns))
    names = match_symbols(listed, closes.columns)
    unknown = [name for name in listed if name not in names]
    if names and unknown:
        options.note(
            "dividends",
            "The dividends of these assets were ignored, because the assets have no prices: "
            f"{listing(unknown, 5)}.",
        )
    # Where no name is an asset's, `Market` says so.
    return closes, {
        unit: (table.drop(columns=unknown, errors="ignore") if names else table).rename(
            columns=names
        )
        for unit, table in payments.items()
    }


def _from_frame(given: pd.DataFrame, words: roles.Roles, options: Options) -> Payments:
    """A table in memory is wide, or has the columns of a list."""
    found = {role: given.iloc[:, x[0]].array for role, x in words.of(list(map(str, given))).items()}
    if not {"ex_date", "asset", "dividend"} <= found.keys():
        return {"": given}
    rows = pd.DataFrame(
        {"date": found["ex_date"], "asset": found["asset"], "cash": found["dividend"]}
    )
    units = [currency_code(text) or "" for text in found.get("currency", [""] * len(rows))]
    return by_currency(
        rows.assign(unit=units, kind=found.get("class", "")), "The dividends", options
    )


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
