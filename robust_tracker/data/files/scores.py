"""Scores from a file with a line for each stock, or for each stock and date."""

import os
from dataclasses import replace

import pandas as pd

from robust_tracker.data.files import roles, sources
from robust_tracker.data.files.formats import open_grids
from robust_tracker.data.files.numbers import looks_like_number
from robust_tracker.data.files.options import Options, within_memory
from robust_tracker.data.files.records import Records, find_records
from robust_tracker.data.files.vocabulary import DATES
from robust_tracker.data.scores import ByAsset
from robust_tracker.errors import DataError

_ROLES = roles.Roles({"date": DATES, "asset": roles._LINE["asset"]}, "symbol=asset date")


@within_memory()
def read_scores(
    source: str | os.PathLike[str],
    *,
    columns: dict[str, str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
) -> dict[str, ByAsset]:
    """Read the scores that `Market` and `Market.with_scores` take.

    The file has a column of symbols, and a column of numbers for each score, which is named by its
    header. With a column Date, each line holds from that date on. An empty cell is no score.

    Parameters
    ----------
    source : path
    columns : dict, optional
        The headers of "symbol" and "date", if they are unusual.
    dayfirst, decimal
        As in `read_market`.

    Examples
    --------
    >>> with open("scores.csv", "w") as file:
    ...     print("Symbol,carbon", "SIM01,120", "SIM02,45.5", sep="\\n", file=file)
    >>> rt.read_scores("scores.csv")["carbon"].to_dict()
    {'SIM01': 120.0, 'SIM02': 45.5}
    """
    options = Options(dayfirst, decimal, companion=True)
    named, tables = _ROLES.named(_ROLES.checked(columns)), []
    for file in sources.list_files(source, options):
        for grid in open_grids(file, options, lambda _: True):
            lists = find_records(grid, named, lambda found: "asset" in found)
            tables += [_lines(records, options) for records in lists]
    table = pd.concat(tables).drop_duplicates() if tables else pd.DataFrame(columns=[0, 1])
    if table.shape[1] < 3:
        raise DataError(
            f"{source} needs a column Symbol, a column of numbers for each score, and a column "
            "Date if they are dated. Name unusual headers with columns={'symbol': 'Code'}."
        )
    if (twice := table.duplicated([0, 1])).any():
        raise DataError(
            f"{source} has two lines for {table[1][twice].iloc[0]}. Keep one, or date them."
        )
    table = table.set_index([0, 1]).rename_axis([None, None])
    is_dated = table.index.get_level_values(0).notna().all()
    return {str(x): table[x].unstack() if is_dated else table[x].droplevel(0) for x in table}


def _lines(records: Records, options: Options) -> pd.DataFrame:
    """The dates in column 0, the symbols in column 1, and each column of numbers by its header."""
    (dates,), symbols = records.dates(options, "date"), records.texts("asset")
    if (wrong := (symbols == "") | (dates.isna() & ("date" in records))).any():
        place = records.grid.place(records.rows[wrong][0])
        raise DataError(f"{place} lacks its symbol or its date. Fill it in, or remove the line.")
    table = pd.DataFrame({0: dates, 1: symbols})
    for column, header in enumerate(records.header):
        score = replace(records, columns={"score": column})
        if (
            header
            and column not in records.columns.values()
            and score.holds("score", looks_like_number).any()
        ):
            if header in table:
                raise DataError(f"{records.grid.source} has two columns {header!r}. Rename one.")
            table[header] = score.numbers("score", options)
    return table
