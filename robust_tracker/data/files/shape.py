"""Bringing a grid into the usual shape: one table, with its dates down one column."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from robust_tracker.data.files.dates import are_periods, looks_like_date
from robust_tracker.data.files.grid import Grid, spread
from robust_tracker.data.files.numbers import is_missing, looks_like_number
from robust_tracker.data.files.options import DOUBT, SEVERAL_TABLES, Options, listing
from robust_tracker.data.files.table import is_date_header
from robust_tracker.data.files.vocabulary import DATE_PARTS, key, month_number

_TOP_ROWS = 30
# The parts of a date are looked for among this many columns on the left.
_EDGE_COLUMNS = 50
# Dates that run across the top may follow this many labels.
_MOST_LABELS = 12
_DATE_START = r"^(\d{4}|\d\d?[-/.])"


def usual_shape(grid: Grid, options: Options) -> Grid:
    """Apply each step that the grid needs."""
    grid = upright(_first_table(_with_named_headers(grid, options), options))
    return _with_early_times(_with_whole_dates(grid))


def _with_named_headers(grid: Grid, options: Options) -> Grid:
    """Give the columns that the user named their usual headers, which no others then keep."""
    for role, title in options.columns.items():
        usual, rivals = {"date": ("Date", ["date"]), "symbol": ("Ticker", ["ticker", "permno"])}[
            role
        ]
        cells, kind = grid.cells, grid.cells.type
        plain = pc.utf8_lower(
            pc.replace_substring_regex(pc.utf8_trim_whitespace(cells), r"\s+", " ")
        )
        is_named = pc.equal(plain, title).fill_null(False)
        if not pc.any(is_named).as_py():
            top = max((grid.row(row) for row in range(min(len(grid), 5))), key=len)
            options.note(DOUBT, f"{grid.source} has no column {title!r} among {listing(top)}.")
            continue
        is_rival = pc.is_in(plain, pa.array(rivals, kind))
        cells = pc.if_else(is_rival, pa.scalar(f"Other {role}", kind), cells)
        grid = replace(grid, cells=pc.if_else(is_named, pa.scalar(usual, kind), cells))
    return grid


def _with_early_times(grid: Grid) -> Grid:
    """Write out Unix times that reach back before 1974. Singly, they look like other numbers."""
    header = grid.row(0, min(int(grid.lengths[0]), _EDGE_COLUMNS)) if len(grid) else []
    for column in [c for c, title in enumerate(header) if is_date_header(title)][:1]:
        rows = grid.filled(np.arange(1, len(grid)), [column])
        if all(re.fullmatch(r"-?\d{1,13}", x) for x in grid.distinct(spread(rows, 9), column)[1]):
            times = pd.to_numeric(grid.block(rows, [column]).to_pandas(), errors="coerce")
            largest = times.abs().max()
            if times.notna().all() and times.min() < 1e8 <= largest < 5e12:
                days = pd.to_datetime(times, unit="s" if largest < 5e9 else "ms")
                return grid.with_cells(rows, column, days.astype(str).tolist())
    return grid


def _first_table(grid: Grid, options: Options) -> Grid:
    """Cut the grid where a new title or a different header starts another table of dates."""
    labels = grid.block(np.arange(len(grid)), [0])
    dated = np.flatnonzero(pc.match_substring_regex(labels, _DATE_START).to_numpy(False))
    dated = dated[grid.lengths[dated] > 1]
    breaks = np.flatnonzero(np.diff(dated) > 1)
    for last, following in ((dated[i], dated[i + 1]) for i in breaks[:1000]):
        if following - last > _TOP_ROWS:
            continue
        between = [cells for row in range(last + 1, following) if any(cells := grid.row(row))]
        if not (between and _is_data(grid.row(last)) and _is_data(grid.row(following))):
            continue
        opening = [grid.row(row) for row in range(min(dated[0], 100))]
        set_apart = following - last > 2 or is_date_header(between[-1][0])
        is_new = any(cells not in opening and cells[0][:1] != "#" for cells in between)
        if set_apart and is_new and _is_header(between[-1], int(grid.lengths[following])):
            titles = [cells[0] for cells in opening if any(cells) and not any(cells[1:])]
            title = f" ({titles[-1][:60]!r})" if titles else ""
            options.note(
                SEVERAL_TABLES,
                f"{grid.place(last + 1)}: the first table{title} ends here. Only that table was "
                "read. To read a later table, save it as a file of its own.",
            )
            return replace(grid, starts=grid.starts[: last + 1], lengths=grid.lengths[: last + 1])
    return grid


def _is_header(cells: list[str], width: int) -> bool:
    names = [cell for cell in cells if not is_missing(cell)]
    return len(names) > (width - 1) / 2 and not any(map(looks_like_number, cells[1:]))


def _is_data(cells: list[str]) -> bool:
    return looks_like_date(cells[0], numbers=True) and any(map(looks_like_number, cells[1:]))


def upright(grid: Grid) -> Grid:
    """Transpose a table whose dates run across the top."""
    filled = np.flatnonzero(grid.lengths > 0)
    starts = grid.block(filled[:_TOP_ROWS], range(_MOST_LABELS)).to_pylist()
    for position, row in enumerate(filled[:_TOP_ROWS]):
        # Dates that run across begin early in the row, and hold more than one cell.
        start = starts[position * _MOST_LABELS : (position + 1) * _MOST_LABELS]
        is_date = [looks_like_date(cell, numbers=True) for cell in start]
        if sum(is_date) < 2 and not is_date[-1]:
            continue
        cells = grid.row(row)
        while cells and not cells[-1]:
            cells.pop()
        if (first := _start_of_dates(cells)) is None:
            continue
        below = grid.filled(filled[position + 1 :], range(first, len(cells)))
        sample = [cell for r in spread(below, 8) for cell in grid.row(r)[: first + 1]]
        if len(below) and not any(map(looks_like_date, sample)):
            firsts = grid.distinct(below, 0)[1]
            if not are_periods(firsts):
                return grid.transposed(np.concatenate([[row], below]))
    return grid


def _start_of_dates(cells: list[str]) -> int | None:
    """Where a row turns into dates up to its end, after a few labels at most."""
    if not cells or not looks_like_date(cells[-1], numbers=True):
        return None
    for first in range(min(len(cells) - 1, _MOST_LABELS)):
        dates = cells[first:]
        if not looks_like_date(dates[0], numbers=True):
            continue
        written = sum(map(looks_like_date, dates)) > 0.9 * len(dates)
        return first if written or are_periods(dates) else None
    return None


def _with_whole_dates(grid: Grid) -> Grid:
    """Join columns such as Year, Month and Day into one named Date, or drop them beside one."""
    top = np.flatnonzero(grid.lengths > 0)[:_TOP_ROWS]
    edges = grid.block(top, range(_EDGE_COLUMNS)).to_numpy(False).reshape(-1, _EDGE_COLUMNS)
    for edge, (row, following) in zip(edges.tolist(), pairwise(top), strict=False):
        header = edge[: grid.lengths[row]]
        parts = {DATE_PARTS.get(key(cell)): column for column, cell in enumerate(header)}
        if not {"year", "month"} <= parts.keys():
            continue
        columns = [parts[name] for name in ("year", "month", "day") if name in parts]
        rows = row + np.flatnonzero(grid.lengths[row:] > max(columns))
        below = grid.row(following, len(header))
        dated = [
            c for c, cell in enumerate(header) if is_date_header(cell) or looks_like_date(below[c])
        ]
        if not any(looks_like_date(below[c], numbers=c not in columns) for c in dated):
            cells = np.array(grid.block(rows, columns).to_pylist(), dtype=object)
            dates = [_joined(*line) for line in cells.reshape(len(rows), -1)]
            grid = grid.with_cells(rows, columns.pop(0), ["Date", *dates[1:]])
        for column in columns:
            if not looks_like_date(below[column]):
                grid = grid.with_cells(rows, column, [""] * len(rows))
        return grid
    return grid


def _joined(year: str, month: str, day: str | None = None) -> str:
    if not year[:1].isdigit():
        return year
    if month.isalpha():
        month = str(month_number(month) or month)
    parts = [year, month] if day is None else [year, month, day]
    return "-".join(re.sub(r"(\.0|e0)$", "", part) for part in parts).strip("-")
