"""Finding the table in a grid: its dates, its header rows and its body."""

import re
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from robust_tracker.data.files.dates import are_periods, looks_like_date, parse_dates
from robust_tracker.data.files.grid import Grid, Rows, spread
from robust_tracker.data.files.numbers import is_missing, looks_like_number
from robust_tracker.data.files.options import Options
from robust_tracker.data.files.table import Header, Table, is_date_header, trimmed
from robust_tracker.data.files.vocabulary import DATES, TICKERS, key
from robust_tracker.errors import DataError

_TOP_ROWS = 100
_SAMPLE_ROWS = 16
_EVENT = r"^[\d.,:/]+ ?(Dividend|Stock Splits?)$"


def holds_data(grid: Grid) -> bool:
    """Whether a sheet holds rows of numbers, as opposed to notes."""
    rows = [grid.row(row) for row in spread(np.flatnonzero(grid.lengths > 1), _SAMPLE_ROWS)]
    counts = [sum(looks_like_number(c) or looks_like_date(c) for c in row) for row in rows]
    return sum(count >= 2 for count in counts) >= 2


def find_tables(grid: Grid, options: Options) -> list[Table]:
    """Return the grid's table, or several if they stand side by side, each with its own dates."""
    filled = np.flatnonzero(grid.lengths > 0)
    top = _top_rows(grid, filled)
    width = int(grid.lengths.max(initial=0))
    start, date_columns = _dates_by_header(grid, top, numbers=False)
    if not date_columns:
        date_columns = _dates_by_content(grid, filled)
    if not date_columns:
        start, date_columns = _dates_by_header(grid, top, numbers=True)
    if not date_columns:
        start, date_columns = _dates_as_periods(grid, top)
    if not date_columns:
        return [_undated_table(grid, top, width)]
    edges = pairwise([0, *date_columns[1:], width])
    tables = [
        _dated_table(grid, start, column, [c for c in range(*edge) if c != column], options)
        for column, edge in zip(date_columns, edges, strict=True)
    ]
    for table in tables:
        table.has_neighbours = len(tables) > 1
    return tables


def _top_rows(grid: Grid, filled: Rows) -> dict[int, list[str]]:
    """The first rows that are not empty, up to the third that is mostly numbers."""
    found, numeric = {}, 0
    for row in filled[:_TOP_ROWS]:
        if any(cells := grid.row(row)):
            found[int(row)] = cells
            numeric += sum(map(looks_like_number, cells[:50])) > max(1, len(cells[:50]) / 2)
        if numeric == 3:
            break
    return found


def _dates_by_header(
    grid: Grid, top: dict[int, list[str]], *, numbers: bool
) -> tuple[int, list[int]]:
    """The row after a header such as Date, and the columns that have it and dates below it."""
    for row, cells in top.items():
        below = np.arange(row + 1, min(row + 30, len(grid)))
        named = {
            column: key(cell).rstrip("0123456789")
            for column, cell in enumerate(cells)
            if is_date_header(cell)
            and any(
                looks_like_date(text, numbers=numbers) for text in grid.distinct(below, column)[1]
            )
        }
        if named:
            best = min(named.values(), key=DATES.index)
            return row + 1, [column for column, name in named.items() if name == best]
    return 0, []


def _dates_by_content(grid: Grid, filled: Rows) -> list[int]:
    votes: dict[int, int] = {}
    voters = 0
    for row in spread(filled, _SAMPLE_ROWS):
        cells = grid.row(row)
        dated = [column for column, cell in enumerate(cells) if looks_like_date(cell)]
        voters += bool(dated) or any(map(looks_like_number, cells))
        for column in dated:
            votes[column] = votes.get(column, 0) + 1
    return sorted(column for column, count in votes.items() if count > voters / 2)


def _dates_as_periods(grid: Grid, top: dict[int, list[str]]) -> tuple[int, list[int]]:
    """The first row of figures, and an outer column in which months like 192607 follow it."""
    counts = {row: sum(map(looks_like_number, cells)) for row, cells in top.items()}
    figures = [row for row, count in counts.items() if count >= max(2, len(top[row]) / 3)]
    for row in figures[:2]:
        for column in {*range(min(3, len(top[row]))), len(top[row]) - 1}:
            texts = grid.distinct(np.arange(row, min(row + 2000, len(grid))), column)[1]
            if are_periods([text for text in texts if looks_like_number(text)]):
                # A header of numeric tickers is a row of figures too.
                return row + (not top[row][column][:1].isdigit()), [column]
    return 0, []


def _dated_table(
    grid: Grid, start: int, date_column: int, columns: list[int], options: Options
) -> Table:
    everything = np.arange(len(grid))
    codes, texts = grid.distinct(everything, date_column)
    dated = np.array([looks_like_date(text, numbers=True) for text in texts])[codes]
    dated[:start] = False
    if start == 0:
        # A date alone on a line above the header is a title.
        for row in np.flatnonzero(dated)[:_TOP_ROWS]:
            if grid.lengths[row] > 1 and looks_like_date(texts[codes[row]]):
                break
            dated[row] = False
    rows = np.flatnonzero(dated)
    if len(rows) == 0 or not columns:
        raise DataError(f"{grid.source} has dates but no prices beside them. Check the export.")

    rows = _without_events(grid, rows, columns[0], options)

    def cells_of(row: int) -> list[str]:
        return grid.block(np.array([row]), [date_column, *columns]).to_pylist()

    leading = np.flatnonzero(~dated[: rows[0]]).tolist()
    above = {row: cells for row in leading if any(cells := cells_of(row))}
    if grid.separator == " " and above:
        # Spaces also cut a title into cells, so only the line above the data names the columns.
        above = {row: cells for row, cells in above.items() if row >= (start or max(above) + 1) - 1}
    for row, (label, *cells) in above.items():
        if row >= start and _holds_prices(label, cells, below_header=start > 0):
            raise _not_a_date(grid, row, label)
    undated = np.flatnonzero(~dated & (everything > rows[0]))
    for row in grid.filled(undated, [date_column, *columns]).tolist():
        if (cells := cells_of(row)) not in above.values():
            _skip_remark(grid, row, cells, is_footer=row > rows[-1], options=options)

    used, row_codes = np.unique(codes[rows], return_inverse=True)
    dates = parse_dates(
        [texts[code] for code in used], lambda i: grid.place(rows[row_codes == i][0]), options
    )
    headers = [
        Header(label, dict(zip(columns, cells, strict=True))) for label, *cells in above.values()
    ]
    if above and date_column == 0 and _lacks_corner(grid, max(above), rows, headers[-1]):
        shifted = [headers[-1].label, *headers[-1].cells.values()]
        headers[-1] = Header("", dict(zip(columns, shifted, strict=False)))
    return trimmed(Table(grid, headers, columns, rows, dates, row_codes), date_column)


def _without_events(grid: Grid, rows: Rows, column: int, options: Options) -> Rows:
    """Yahoo's page lists dividends and splits as rows among the prices."""
    events = pc.match_substring_regex(grid.block(rows, [column]), _EVENT).to_numpy(False)
    if not events.any() or events.all():
        return rows
    options.note(
        "ignored row", f"{grid.source}: {events.sum()} dividend or split rows were ignored."
    )
    return rows[~events]


def _holds_prices(label: str, cells: list[str], *, below_header: bool) -> bool:
    """Whether a row above the first date is data that lost its date. Tickers can be numbers."""
    numbers = [cell for cell in cells if looks_like_number(cell)]
    if not numbers or key(label) in TICKERS:
        return False
    if below_header or label[:1].isdigit():
        return True
    return len(numbers) == len(cells) > 1 and not all(map(str.isdecimal, numbers))


def _lacks_corner(grid: Grid, header_row: int, rows: Rows, header: Header) -> bool:
    """R writes no header cell over its row names."""
    return bool(
        grid.separator is not None
        and header.label
        and not is_date_header(header.label)
        and (grid.lengths[rows] == grid.lengths[header_row] + 1).all()
        and any(grid.distinct(rows, int(grid.lengths[header_row]))[1])
    )


def _not_a_date(grid: Grid, row: int, label: str) -> DataError:
    fault = f"{label!r} is not a date" if label else "the date is missing"
    return DataError(f"{grid.place(row)}: {fault}. Write it as in 2024-01-31, or remove the row.")


def _skip_remark(grid: Grid, row: int, cells: list[str], is_footer: bool, options: Options) -> None:
    """Pass over a row without a date, unless it may hold prices."""
    label, *rest = cells
    if all(map(is_missing, cells)) or label.startswith("```"):
        return
    has_numbers = any(map(looks_like_number, rest))
    is_summary = is_footer and re.match(r"[^\W\d]\D*$|[^\W\d]{4,}.{15}", label) is not None
    if not is_summary and (has_numbers or not (is_footer or label.startswith("#"))):
        raise _not_a_date(grid, row, label)
    remark = " ".join(filter(None, cells))[:40]
    options.note("ignored row", f"{grid.place(row)} has no date and was ignored: {remark!r}.")


def _undated_table(grid: Grid, top: dict[int, list[str]], width: int) -> Table:
    above: list[list[str]] = []
    for first, cells in top.items():
        if sum(map(looks_like_date, cells)) > max(2, len(cells) / 2):
            raise DataError(
                f"{grid.place(first)}: the dates run across the columns, among other headers. "
                "Keep only the names to their left, or transpose the table."
            )
        values = [cell for cell in cells if not is_missing(cell)]
        if values and sum(map(looks_like_number, values)) >= max(len(values) - 1, min(2, width)):
            break
        above.append(cells)
    else:
        raise DataError(
            f"{grid.source} has no rows of prices with dates that can be read. It needs a header "
            "row and below it rows such as 2024-01-31,185.2."
        )
    if not above:
        raise DataError(f"{grid.source} has no header row. Add one that names each column.")
    columns = list(range(width))
    rows = grid.filled(np.arange(first, len(grid)), columns)
    if grid.row(rows[-1])[0].startswith("```"):
        rows = rows[:-1]
    headers = [
        Header("", dict(zip(columns, cells + [""] * width, strict=False))) for cells in above
    ]
    table = trimmed(Table(grid, headers, columns, rows))
    titled_date = [c for c in table.columns if key(headers[-1].cells[c]) in ("date", "datum")]
    if unread := titled_date + table.text_columns():
        raise DataError(
            f"{grid.place(first)}: {grid.row(first, width)[unread[0]]!r} is not a date or a price. "
            "Write dates as in 2024-01-31, or remove the column."
        )
    for column in table.columns:
        if _counts_time(table, column):
            raise DataError(
                f"{grid.source}: column {headers[-1].cells[column]!r} looks like dates written as "
                "numbers. If the column holds dates, name it Date."
            )
    return table


def _counts_time(table: Table, column: int) -> bool:
    """Whether a column holds whole serial numbers or Unix times that run in one direction."""
    texts = table.grid.distinct(table.rows, column)[1]
    if len(texts) < len(table.rows) or not all(
        text.isdecimal() and looks_like_date(text, numbers=True) for text in texts
    ):
        return False
    numbers = np.array(texts, dtype=np.float64)
    # A few prices may rise in a row by chance.
    telling = len(numbers) >= 20 or numbers.min() >= 1e8
    return bool(telling and len(set(np.sign(np.diff(numbers)))) == 1)
