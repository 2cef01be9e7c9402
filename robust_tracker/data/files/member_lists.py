"""What one file says about an index's members: lists with or without weights, or changes."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker.data.files import roles
from robust_tracker.data.files.dates import looks_like_date, parse_dates
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.layout import checked_names, table_labels
from robust_tracker.data.files.locate import find_tables
from robust_tracker.data.files.member_checks import with_true_weights, without_index_row
from robust_tracker.data.files.membership import listed_members, split_symbols, to_flags
from robust_tracker.data.files.numbers import is_missing, looks_like_number, parse_numbers
from robust_tracker.data.files.options import Options, listing
from robust_tracker.data.files.records import Records, find_records, headless_records
from robust_tracker.data.files.shape import upright
from robust_tracker.data.files.table import Table, is_date_header
from robust_tracker.data.files.vocabulary import key
from robust_tracker.data.files.weights import as_fractions, stock_weights
from robust_tracker.data.symbols import ISIN
from robust_tracker.errors import DataError

_BARE_SYMBOL = re.compile(r"[\w^][\w.&/^=-]{0,15}( [A-Z]{1,2}( Equity)?)?")
# The start of a membership that is older than its table.
_LONG_AGO = pd.Timestamp("1900-01-01")
_HEADLESS = {"dd": ("start", "end"), "n": ("weight",)}
_FLAGS = {*roles.YES, *roles.NO}


class Members(NamedTuple):
    """Rows of date and asset. Changes have the column `joins`; lists may have weight and sector."""

    source: str
    rows: pd.DataFrame
    # The changes start from an empty index, so they need no opening list.
    whole: bool = False
    # Pairs of an ISIN and the symbol on its line.
    isins: tuple[tuple[str, str], ...] = ()


def holds_members(grid: Grid, options: Options) -> bool:
    """Whether a sheet has a list of members under a header."""
    return bool(find_records(grid, roles.MEMBERS.named(options.columns), _names_members))


def read_members(grid: Grid, options: Options) -> list[Members]:
    """Read a grid's lists under their headers, or else the grid as one table."""
    found = find_records(grid, roles.MEMBERS.named(options.columns), _names_members)
    found = found or headless_records(grid, _HEADLESS)
    if not found:
        return [Members(grid.source, _from_bare_table(upright(grid), options))]
    # A fund's bonds and reserves may follow its stocks, under headers of their own.
    for part in [part for part in found if part.header != found[0].header][:1]:
        detail = (
            f"{grid.place(part.rows[0])} starts a list with another header, which was not read."
        )
        options.note("constituents", detail)
    return [_from_records(part, options) for part in found if part.header == found[0].header]


def _names_members(found: Collection[str]) -> bool:
    changes = "date" in found and ("add" in found or "remove" in found)
    return changes or "asset" in found or ("name" in found and "weight" in found)


def _from_records(records: Records, options: Options) -> Members:
    source, records = records.grid.source, _with_true_roles(records)
    indexes = sorted(set(records.texts("index")) - {""})
    if len(indexes) > 1:
        raise DataError(
            f"{source} lists several indexes: {listing(indexes)}. Keep the rows of one index."
        )
    if "flag" in records:
        records = records.only(records.holds("flag", lambda text: text.lower() not in roles.NO))
    if "add" in records or "remove" in records or "action" in records:
        return Members(source, _from_log(records, options))
    if "end" in records and "start" in records and "date" not in records:
        return Members(source, _from_intervals(records, options), whole=True)
    records = without_index_row(records, options)
    dates = _line_dates(records, options)
    records = with_true_weights(records, dates, options)
    if "weight" in records or "value" in records:
        return Members(source, stock_weights(records, dates, options), isins=_isins(records))
    stocks = records.kinds() == roles.STOCK
    records, dates = records.only(stocks), dates[stocks]
    plural = key(records.header[records.columns["asset"]]).endswith("s")
    rows = listed_members(dates, records.texts("asset"), source, spaces=plural)
    facts = pd.DataFrame(records.listing()).groupby(records.texts("asset")).last()
    lines = pd.DataFrame({"date": dates, **{x: records.texts(x) for x in ("asset", "sector")}})
    rows = rows.merge(lines.drop_duplicates(["date", "asset"], keep="last"), how="left")
    return Members(source, rows.join(facts, on="asset"), isins=_isins(records))


def _isins(records: Records) -> tuple[tuple[str, str], ...]:
    for column in set(range(len(records.header))) - {records.columns["asset"]}:
        if any(map(ISIN.fullmatch, records.grid.distinct(records.rows[:20], column)[1])):
            cells = records.grid.block(records.rows, [column]).to_pylist()
            pairs = dict(zip(cells, records.texts("asset"), strict=True))
            # An index's or a fund's own ISIN stands on every line.
            if len(pairs) > len(set(records.texts("asset"))) / 2:
                return tuple(pair for pair in pairs.items() if ISIN.fullmatch(pair[0]))
    return ()


def _with_true_roles(records: Records) -> Records:
    """Let the cells settle what a header leaves open: Added may head tickers or dates."""
    columns = dict(records.columns)
    for role, dated in (("add", "start"), ("remove", "end")):
        if records.holds(role, looks_like_date).any():
            columns.setdefault(dated, columns.pop(role))
    for role in ("action", "class"):
        if records.holds(role, lambda text: key(text) in roles.ADDING + roles.REMOVING).any():
            columns["action"] = columns.pop(role)
            break
        columns.pop("action", None)
    if "date" in records and not _dates_the_lines(records, columns):
        del columns["date"]
    if "date" not in columns:
        # The dates may stand under no header, or under one that is not known.
        first = replace(records, columns={"date": 0})
        if 0 not in columns.values() and first.holds("date", looks_like_date).all():
            columns["date"] = 0
    if "asset" not in columns and "name" in columns:
        columns["asset"] = columns.pop("name")
    if not _names_members(columns):
        raise DataError(f"{records.grid.source} has no column of symbols. Name it Ticker.")
    return replace(records, columns=columns)


def _dates_the_lines(records: Records, columns: Collection[str]) -> bool:
    """Whether the date is that of a list or a change, and not one such as a stock's listing."""
    if records.holds("date", _is_date).mean() <= 0.5:
        return False
    if {"add", "remove", "action"} & set(columns) or records.holds("asset", _is_list).any():
        return True
    days, assets = (records.strings(role).unique().size for role in ("date", "asset"))
    if days == 1 or assets < 0.9 * len(records.rows):
        return True
    if not is_date_header(records.header[records.columns["date"]]):
        return False
    if days > 3:
        raise DataError(
            f"{records.grid.source} has many dates but each symbol only once, so the dates cannot "
            "be those of whole lists of members. If they say when each stock joined the index, "
            "name the column Start; otherwise remove the column."
        )
    return True


def _is_list(text: str) -> bool:
    return len(split_symbols(text, spaces=not roles.is_symbol(text))) > 1


def _is_date(text: str) -> bool:
    return looks_like_date(text, numbers=True)


def _line_dates(records: Records, options: Options) -> pd.DatetimeIndex:
    if "date" not in records:
        return pd.DatetimeIndex([records.as_of(options)] * len(records.rows)).as_unit("us")
    (dates,) = records.dates(options, "date")
    if dates.hasnans and dates.nunique() > 1:
        row = records.rows[dates.isna()][0]
        raise DataError(f"{records.grid.place(row)}: the date is missing. Add it.")
    return dates.fillna(dates.max())


def _from_log(records: Records, options: Options) -> pd.DataFrame:
    dates = _line_dates(records, options)
    if dates.hasnans:
        raise DataError(f"The changes in {records.grid.source} have no dates. Add a Date column.")
    sides: list[tuple[Any, Any]] = [(records.texts("remove"), False), (records.texts("add"), True)]
    if "action" in records:
        joins = records.holds("action", lambda text: key(text) in roles.ADDING)
        known = joins | records.holds("action", lambda text: key(text) in roles.REMOVING)
        if not known.all():
            raise DataError(
                f"{records.grid.place(records.rows[~known][0])}: "
                f"{records.texts('action')[~known][0]!r} is not a change. Write add or remove."
            )
        sides = [(records.texts("asset"), joins)]
    parts = [
        pd.DataFrame({"date": dates, "asset": list(map(split_symbols, cells)), "joins": joins})
        for cells, joins in sides
    ]
    return pd.concat(parts).explode("asset").dropna()


def _from_intervals(records: Records, options: Options) -> pd.DataFrame:
    starts, ends = records.dates(options, "start", "end")
    if (wrong := (ends < starts) | ~records.holds("asset", roles.is_symbol)).any():
        raise DataError(
            f"{records.grid.place(records.rows[wrong][0])} needs a symbol, and an end that is not "
            "before its start. Correct it."
        )
    starts = starts.fillna(_LONG_AGO)
    # Successors start on the day that a member ends, unless the end is its last day as a member.
    next_day = ends + pd.Timedelta(days=1)
    followed = (next_day.isin(starts) | (ends + pd.offsets.BDay()).isin(starts)).sum()
    if followed > ends.isin(starts).sum():
        ends = next_day
    lines = pd.DataFrame({"asset": records.texts("asset"), "sector": records.texts("sector")})
    both = [lines.assign(date=starts, joins=True), lines.assign(date=ends, joins=False, sector="")]
    return pd.concat(both).dropna(subset="date")


def _from_bare_table(grid: Grid, options: Options) -> pd.DataFrame:
    """Read symbols without a header, a date and its symbols a row, or a date × asset table."""
    filled = np.flatnonzero(grid.lengths > 0).tolist()
    top = [cells for row in filled[:50] if any(cells := grid.row(row))]
    dated = [cells for cells in top if looks_like_date(cells[0])]
    if not dated and (len(top) == 1 or all(sum(map(bool, cells)) == 1 for cells in top)):
        cells = [cell for row in filled for cell in grid.row(row) if not cell.startswith("#")]
        symbols = [symbol for cell in cells for symbol in split_symbols(cell)]
        titled = roles.MEMBERS.of([cell for cell in cells[:2] if not cell.isupper()])
        if symbols and not titled and all(map(_BARE_SYMBOL.fullmatch, symbols)):
            return pd.DataFrame({"date": pd.NaT, "asset": symbols})
    words = {cell for cells in dated for cell in cells[1:] if cell.lower() not in _FLAGS}
    names = {word for word in words if not (is_missing(word) or looks_like_number(word))}
    if names and all(name.isupper() and not looks_like_date(name) for name in names):
        rows = [row for row in filled if looks_like_date(grid.row(row, 1)[0])]
        lines = [grid.row(row) for row in rows]
        dates = parse_dates([line[0] for line in lines], lambda i: grid.place(rows[i]), options)
        return listed_members(dates.normalize(), [",".join(c[1:]) for c in lines], grid.source)
    try:
        tables = find_tables(grid, options)
    except DataError:
        if dated and not names:
            raise
        tables = []
    if names or len(tables) != 1 or tables[0].dates is None:
        raise DataError(
            f"{grid.source} has no list of members that can be read. It needs a column named "
            "Ticker, or a column of dates and a column of weights, or of 1 and 0, per asset."
        )
    return _from_wide(tables[0], options)


def _from_wide(table: Table, options: Options) -> pd.DataFrame:
    grid, names = table.grid, checked_names(table)
    cells = grid.block(table.rows, table.columns).unique().to_pylist()
    if {cell.lower() for cell in cells} <= _FLAGS:
        flags = to_flags(table).stack()
        return flags.index[flags].to_frame(index=False, name=["date", "asset"])
    values = parse_numbers(grid, table.rows, names, [], options, amounts=True)
    wide = pd.DataFrame(values, table_labels(table), list(names.values()))
    rows = wide.rename_axis(index="date", columns="asset").stack().rename("weight").reset_index()
    in_percent = any(cell.endswith("%") for cell in cells)
    held = rows[rows["weight"].fillna(0) != 0]
    return as_fractions(held, grid.source, options, in_percent=in_percent)
