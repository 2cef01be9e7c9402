"""Files of index members."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from robust_tracker.data.files.layout import checked_names, table_labels
from robust_tracker.data.files.numbers import is_missing
from robust_tracker.data.files.roles import NO, YES
from robust_tracker.data.files.table import Table
from robust_tracker.data.files.vocabulary import TICKERS, key
from robust_tracker.data.periods import label_text
from robust_tracker.errors import DataError


def to_membership(table: Table) -> pd.DataFrame:
    """Read a date × asset table of flags, or a date and its members' tickers on each row."""
    names = checked_names(table)
    if len(names) == 1 and key(names[table.columns[0]]) in (*TICKERS, "members", "constituents"):
        return _from_lists(table)
    return to_flags(table)


def to_flags(table: Table) -> pd.DataFrame:
    """Read a date × asset table of 1 and 0, or of words for them."""
    names = checked_names(table)
    cells = table.grid.block(table.rows, table.columns)
    lower = pc.utf8_lower(cells)
    member, outsider = (
        pc.is_in(lower, pa.array(words, cells.type)).to_numpy(zero_copy_only=False)
        for words in (YES, NO)
    )
    if not (member | outsider).all():
        wrong = int(np.argmin(member | outsider))
        row, column = divmod(wrong, len(names))
        raise DataError(
            f"{table.grid.place(table.rows[row])}, column {names[table.columns[column]]!r}: "
            f"{cells[wrong].as_py()!r} is not 1, 0, true or false. A membership file has a column "
            "of such flags per asset, or just the columns Date and Ticker."
        )
    return pd.DataFrame(member.reshape(-1, len(names)), table_labels(table), list(names.values()))


def split_symbols(cell: str, *, spaces: bool = False) -> list[str]:
    """The symbols in a cell, also where it is written as a Python list."""
    marks = r"[,;|\n]" if not spaces or re.search("[,;|]", cell) else r"\s"
    symbols = (symbol.strip(" '\"[]{}") for symbol in re.split(marks, cell))
    return [symbol for symbol in symbols if symbol == "NA" or not is_missing(symbol)]


def listed_members(
    dates: pd.DatetimeIndex, cells: Iterable[str], source: str, *, spaces: bool = False
) -> pd.DataFrame:
    """Return rows of date and asset, from cells that hold one symbol each or a whole list each."""
    codes, texts = pd.factorize(np.array(cells, dtype=object))
    lists = pd.Series([split_symbols(text, spaces=spaces) for text in texts], dtype=object)
    rows = pd.DataFrame({"date": dates, "asset": lists.to_numpy()[codes]})
    several = (lists.map(len) > 1).to_numpy(dtype=bool)[codes] & dates.notna()
    if several.any():
        whole = rows[rows["date"].isin(dates[several])]
        versions = whole["asset"].map(frozenset).groupby(whole["date"]).nunique()
        if versions.max() > 1:
            raise DataError(
                f"{source} has different lists of members for {label_text(versions.idxmax())}. "
                "Keep one list for each date."
            )
    return rows.explode("asset").dropna(subset="asset").drop_duplicates(ignore_index=True)


def _from_lists(table: Table) -> pd.DataFrame:
    if table.dates is None:
        raise DataError(
            f"{table.grid.source} has no dates. Give a list without dates as `constituents=` "
            "instead of `membership=`."
        )
    dates = table.dates.normalize()[table.codes]
    cells = table.grid.block(table.rows, table.columns).to_pylist()
    rows = listed_members(dates, cells, table.grid.source)
    days, (codes, assets) = dates.unique(), pd.factorize(rows["asset"])
    flags = np.zeros((len(days), len(assets)), dtype=bool)
    flags[days.get_indexer(rows["date"]), codes] = True
    return pd.DataFrame(flags, days, list(assets))
