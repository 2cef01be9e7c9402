"""The reader of an index's members and weights."""

import os
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from robust_tracker.data.constituents import (
    COLUMNS,
    ISINS,
    LISTING_COLUMNS,
    NOTES,
    clean_constituents,
)
from robust_tracker.data.currencies import currency_code
from robust_tracker.data.files import roles
from robust_tracker.data.files.currencies import currency_named
from robust_tracker.data.files.dates import OpenOrderError
from robust_tracker.data.files.formats import open_grids
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.lists import Schema, advice, likeliest_list
from robust_tracker.data.files.member_lists import Members, holds_members, read_members
from robust_tracker.data.files.numbers import is_missing
from robust_tracker.data.files.options import (
    DOUBT,
    FilePath,
    Options,
    listing,
    within_memory,
)
from robust_tracker.data.files.records import Records, check_named_columns, find_records
from robust_tracker.data.files.sources import list_files
from robust_tracker.data.periods import label_text
from robust_tracker.data.symbols import match_symbols, plain_symbol
from robust_tracker.errors import DataError, DataWarning

Constituents: TypeAlias = pd.DataFrame | FilePath | Iterable[FilePath]
_MEMBERS = Schema("constituents", roles.MEMBERS, "asset", "--constituents-column")


def read_constituents(
    source: FilePath | Iterable[FilePath],
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read an index's members, with their weights and sectors where the files have them.

    A file may hold a fund's holdings, dated weights, dated lists, intervals, a log of changes or
    one undated list. Cash, derivatives, totals and footers are left out.

    Parameters
    ----------
    source : path or list of paths
        Files, or folders of files. A log of changes needs an opening list, or a dated list
        among the other files.
    dayfirst, decimal, encoding, sheet
        See `read_market`.
    columns : mapping, optional
        The headers of columns that are not recognised, as in `{"symbol": "Mnemo"}`. The keys are
        symbol, weight, value, name, type, sector, date, start, end, exchange, country and currency.

    Returns
    -------
    DataFrame, shape (rows, 4)
        The columns are date, asset, weight and sector. Each date has the whole list of members
        from then on, and an undated list has NaT. A weight is a fraction of all the index's
        stocks. Weights and sectors are NaN where they are not known.

    Raises
    ------
    DataError
        If a file cannot be read, or two lists for one date differ.

    Notes
    -----
    - Weights are scaled to add up to 1, unless they add up to less than 95 %, as a top ten does.
      Market values give the weights if the file has no weights, or if its weights are rounded and
      within 0.02 points of those that the values give.
    - In a file of intervals, an empty end means that the stock is still a member, and an empty
      start is read as 1900. A log of changes is applied forward and backward from the dated list.
    - Two companies that share a symbol get their names added to it, so neither matches by mistake.

    Examples
    --------
    >>> lines = pd.DataFrame({"Ticker": ["AAA", "BBB", "USD"], "Weight (%)": [57, 38, 5]})
    >>> lines.to_csv("holdings_2024-01-10.csv", index=False)
    >>> rt.read_constituents("holdings_2024-01-10.csv")
            date asset  weight sector
    0 2024-01-10   AAA     0.6    NaN
    1 2024-01-10   BBB     0.4    NaN
    """
    named = roles.MEMBERS.checked(columns)
    options = Options(dayfirst, decimal, encoding=encoding, sheet=sheet, columns=named)
    return _read(list_files(source, options), options)


def load_constituents(source: Constituents, options: Options | None = None) -> pd.DataFrame:
    """Return the table that a `constituents=` argument stands for: itself, or its files'."""
    if isinstance(source, pd.DataFrame):
        return clean_constituents(source)
    options = replace(options or Options(), returns=False, percent=False, notes=[])
    return _read(list_files(source, options), options)


@within_memory()
def read_currencies(
    source: FilePath, names: list[Hashable], options: Options
) -> dict[Hashable, str]:
    """Read a list of symbols and their currencies, for those of `names` that it has."""

    def lists(grid: Grid) -> list[Records]:
        return find_records(grid, roles.MEMBERS, lambda found: {"asset", "currency"} <= {*found})

    codes: dict[Hashable, str] = {}
    for file in list_files(source, options):
        for part in (
            x for grid in open_grids(file, options, lambda g: bool(lists(g))) for x in lists(grid)
        ):
            codes |= zip(part.texts("asset"), part.texts("currency"), strict=True)
    if not (found := match_symbols(codes, names)):
        raise DataError(
            f"{source} gives no currency for any asset, such as {names[0]!r}. It needs the columns "
            "Ticker and Currency."
        )
    named = {asset: currency_code(currency_named(codes[x])) for x, asset in found.items()}
    unread = [name for name in found if not (named[found[name]] or is_missing(codes[name]))]
    if unread:
        name = unread[0]
        raise DataError(
            f"{source}: {codes[name]!r} is not a currency. Give {name} a code such as EUR."
        )
    return {asset: code for asset, code in named.items() if code}


def constituent_paths(source: object) -> list[FilePath]:
    """The paths in a `constituents=` argument."""
    if isinstance(source, str | os.PathLike):
        return [source]
    return (
        [path for path in source if isinstance(path, str | os.PathLike)]
        if isinstance(source, list | tuple)
        else []
    )


@within_memory()
def _read(files: list[Path], options: Options) -> pd.DataFrame:
    pieces = _pieces(files, options)
    lists = _joined([piece for piece in pieces if "joins" not in piece.rows])
    if logs := [piece for piece in pieces if "joins" in piece.rows]:
        lists = _with_changes(lists, logs, options)
    if lists.empty:
        raise DataError(f"There are no stocks in {listing(map(str, files), 1)}. Check the export.")
    table = clean_constituents(lists.assign(sector=_sectors_of(lists, pieces)))
    table.attrs[NOTES] = _in_brief(options)
    if isins := dict(pair for piece in pieces for pair in piece.isins):
        table.attrs[ISINS] = isins
    for kind, detail in table.attrs[NOTES]:
        if kind == DOUBT:
            warnings.warn(detail, DataWarning, stacklevel=4)
    return table


def _sectors_of(lists: pd.DataFrame, pieces: list[Members]) -> Any:
    """Each line's own sector, or else the stock's last one before, or else its first one after."""
    if lists["sector"].notna().all() and not any(map(is_missing, lists["sector"].unique())):
        return lists["sector"].array
    parts = [*(piece.rows for piece in pieces), lists]
    lines = pd.concat([x.reindex(columns=["date", "asset", "sector"]) for x in parts])
    lines = lines.reset_index(drop=True).sort_values("date", kind="stable")
    names = [name for name in lines["sector"].dropna().unique() if not is_missing(name)]
    named = lines["sector"].where(lines["sector"].isin(names)).astype("str")
    filled = named.groupby(lines["asset"]).ffill().groupby(lines["asset"]).bfill()
    return filled.sort_index().tail(len(lists)).array


def _pieces(files: list[Path], options: Options) -> list[Members]:
    """A file's only date may be 03/04/2024; then the other files' dates tell its order."""

    def read(file: Path, options: Options) -> list[Members]:
        grids = open_grids(file, options, lambda grid: holds_members(grid, options))
        try:
            check_named_columns(grids, options)
            return [piece for grid in grids for piece in read_members(grid, options)]
        except DataError as error:
            records = likeliest_list(grids[0], roles.MEMBERS.named(options.columns))
            error.args = (f"{error} {advice(records, _MEMBERS, options)}",)
            raise

    pieces: list[Members] = []
    waiting: list[Path] = []
    for file in files:
        try:
            pieces += read(file, options)
        except OpenOrderError:
            waiting.append(file)
    if len(options.day_orders) == 1:
        options = replace(options, dayfirst=next(iter(options.day_orders)))
    return pieces + [piece for file in waiting for piece in read(file, options)]


def _in_brief(options: Options) -> list[tuple[str, str]]:
    """A folder of snapshots would otherwise say much the same once a file."""
    counts: Counter[str] = Counter()
    notes = []
    for kind, detail in dict.fromkeys((note.kind, note.detail) for note in options.notes):
        counts[kind] += 1
        if counts[kind] <= 3:
            notes.append((kind, detail))
    return notes


def _joined(pieces: list[Members]) -> pd.DataFrame:
    """Put lists together. Where two share a date they must agree, and one with weights wins."""
    columns = [*COLUMNS, *LISTING_COLUMNS]
    if len(pieces) <= 1:
        return (pieces[0].rows if pieces else pd.DataFrame()).reindex(columns=columns)
    lists: dict[pd.Timestamp, Members] = {}
    for piece in sorted(pieces, key=lambda piece: "weight" not in piece.rows):
        for date, rows in piece.rows.groupby("date", dropna=False):
            first = lists.setdefault(date, Members(piece.source, rows))
            if first.rows is not rows and _differ(first.rows, rows):
                raise DataError(
                    f"{first.source} and {piece.source} have different lists "
                    + (
                        "and no dates. Add a Date column, or a date to each file's name."
                        if pd.isna(date)
                        else f"for {label_text(date)}. Keep one."
                    )
                )
    if pd.NaT in lists and len(lists) > 1:
        raise _undated(lists[pd.NaT].source)
    return pd.concat([piece.rows.reindex(columns=columns) for piece in lists.values()])


def _differ(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    if set(one["asset"].map(plain_symbol)) != set(other["asset"].map(plain_symbol)):
        return True
    if "weight" not in other:
        return False
    gaps = one.set_index("asset")["weight"] - other.set_index("asset")["weight"]
    return bool(gaps.abs().max() > 1e-3)


def _undated(source: str) -> DataError:
    return DataError(
        f"The list in {source} has no date, so it cannot be joined with dated ones. Add a Date "
        "column, or put the date in the file's name, as in members_2024-01-31.csv."
    )


def _with_changes(lists: pd.DataFrame, logs: list[Members], options: Options) -> pd.DataFrame:
    """Add a whole list at each change: forward from a dated list, and back from the first one."""
    source = logs[0].source
    if lists["date"].isna().any():
        raise _undated(f"the file beside {source}")
    log = pd.concat([piece.rows for piece in logs])
    whole = all(piece.whole for piece in logs)
    # One spelling for each stock, that of the lists where they have it.
    names = {
        plain_symbol(name): name for name in [*log["asset"].unique(), *lists["asset"].unique()]
    }
    log["asset"] = log["asset"].map(lambda name: names[plain_symbol(name)])
    entries = sorted(zip(log["date"], log["joins"], log["asset"], strict=True))
    changes = {date: [entry[1:] for entry in day] for date, day in groupby(entries, lambda e: e[0])}
    given = {
        date: Counter({names[plain_symbol(name)]: 1 for name in rows["asset"]})
        for date, rows in lists.groupby("date")
    }
    members: Counter[str] = Counter()
    if given and not whole:
        members = given[min(given)].copy()
        for _, joins, asset in reversed([entry for entry in entries if entry[0] <= min(given)]):
            members[asset] = int(not joins)
    found: dict[pd.Timestamp, list[str]] = {}
    misfits: list[str] = []
    for date in sorted({*changes, *given}):
        for joins, asset in changes.get(date, []):
            if whole:
                # Intervals may overlap, so they are counted.
                members[asset] += 1 if joins else -1
                continue
            if bool(members[asset]) == joins:
                misfits.append(asset)
            members[asset] = int(joins)
        if date not in given:
            found[date] = sorted(+members)
        elif not whole:
            members = given[date].copy()
    if not (given or whole) and found:
        _check_opening(found, len(misfits), int((~log["joins"].astype(bool)).sum()), source)
    if misfits:
        options.note(
            "constituents",
            f"{len(misfits)} changes in {source} add a stock that is already a member or remove "
            f"one that is not, as happens when a symbol changes: {listing(misfits, 5)}.",
        )
    rows = pd.Series(found, dtype=object).explode().dropna().rename_axis("date")
    added = rows.rename("asset").reset_index()
    return pd.concat([lists, added]) if len(lists) else added.reindex(columns=lists.columns)


def _check_opening(
    lists: dict[pd.Timestamp, list[str]], misfits: int, removals: int, source: str
) -> None:
    sizes = [len(members) for members in lists.values()]
    if sizes[0] < max(sizes) / 4 or misfits > removals / 4 or not sizes[0]:
        raise DataError(
            f"{source} is a log of changes with no opening list, so the other members are not "
            "known. Give a dated list with it, such as a fund's holdings file, or add all members "
            "on its first date."
        )
