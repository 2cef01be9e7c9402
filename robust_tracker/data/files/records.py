"""Finding lists in a grid: a header that names the columns' roles, and a line per security."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from robust_tracker.data.files.dates import looks_like_date
from robust_tracker.data.files.grid import Grid, Rows, chunks, spread
from robust_tracker.data.files.list_cells import Records
from robust_tracker.data.files.numbers import is_missing, looks_like_number
from robust_tracker.data.files.options import NO_COLUMN, Options, listing
from robust_tracker.data.files.roles import (
    MEANINGS,
    OPTION_SYMBOL,
    STOCK,
    Roles,
    is_name,
    is_symbol,
    is_total,
    kind_of_line,
    plain_header,
)
from robust_tracker.errors import DataError

_FIGURE = r"^[-+($€£ ]*\d[-\d.,/: ]*(e[-+]?\d+)?[%)]?$"


def find_records(
    grid: Grid, roles: Roles, is_wanted: Callable[[Collection[str]], bool]
) -> list[Records]:
    """Return each list whose header has the wanted roles. It ends at the next header."""
    headers = _headers(grid, roles, is_wanted)
    found: list[Records] = []
    after = 0
    for row, end in zip(headers, [*list(headers)[1:], len(grid)], strict=False):
        cells, rows = grid.row(row), np.arange(row + 1, end)
        if len(cells) > 2 and cells[1] == "Header":
            # In a statement, each line starts with its section and says whether it is data.
            tags = np.array(grid.block(rows, [0, 1]).to_pylist(), dtype=object).reshape(-1, 2)
            rows = rows[(tags == [cells[0], "Data"]).all(axis=1)]
        columns = {
            role: next((c for c in choices if _has_values(grid, rows, c)), choices[0])
            for role, choices in headers[row].items()
        }
        if len(choices := headers[row].get("asset", [])) > 1:
            # Beside a column of symbols, one such as Stock holds names.
            worded = [c for c in choices if _holds_names(grid, rows, c)]
            symbols = [c for c in choices if c not in worded and _has_values(grid, rows, c)]
            if worded and symbols:
                columns = {"name": worded[0], **columns, "asset": symbols[0]}
        above = (grid.row(title) for title in range(max(after, row - 30), row))
        titles = [" ".join(filter(None, title)) for title in above if any(title)]
        records = _without_remarks(
            Records(grid, cells, columns, rows, titles, row + 1, headers[row])
        )
        after = int(records.rows.max(initial=row)) + 1
        if is_wanted(columns) and len(records.rows):
            _check_widths(records)
            if found and not titles and cells == found[-1].header:
                # The header is only repeated, as on each page of a printed list.
                records = replace(found[-1], rows=np.concatenate([found.pop().rows, records.rows]))
            found.append(records)
    return found


def check_named_columns(grids: list[Grid], options: Options) -> None:
    """Refuse a header in `columns=` that no cell has."""
    titles = [x for role, x in options.columns.items() if role not in MEANINGS and x != NO_COLUMN]
    for title in titles:
        cells = {plain_header(x or "") for grid in grids for x in grid.cells.unique().to_pylist()}
        if title not in cells and not cells >= {*title.split(" + ")}:
            rows = [grids[0].row(row) for row in range(min(len(grids[0]), 30))]
            header = max(rows, key=lambda row: sum(cell[:1].isalpha() for cell in row))
            raise DataError(
                f"{grids[0].source} has no column {title!r}. Its header seems to be "
                f"{listing(header, 20)}."
            )


def headless_records(grid: Grid, layouts: dict[str, tuple[str, ...]]) -> list[Records]:
    """Read lines without a header, if each is a symbol and then cells of a known pattern.

    A pattern has a letter a cell: d for a date, n for a number and t for text.
    """
    rows = grid.filled(np.arange(len(grid)), [0])
    lines = [grid.row(row) for row in spread(rows, 20)]
    shapes = {"".join(map(_shape, cells[1:])) for cells in lines}
    if len(shapes) != 1 or (shape := shapes.pop()) not in layouts:
        return []
    symbols = [cells[0] for cells in lines]
    if any(map(looks_like_date, symbols)) or not (
        symbols[0].isupper() and all(map(is_symbol, symbols))
    ):
        return []
    header = ["asset", *layouts[shape]]
    records = Records(grid, header, {role: c for c, role in enumerate(header)}, rows, [])
    _check_widths(records)
    return [records]


def _shape(cell: str) -> str:
    return "d" if looks_like_date(cell) else "n" if looks_like_number(cell) else "t"


def _has_values(grid: Grid, rows: Rows, column: int) -> bool:
    return not all(map(is_missing, grid.distinct(rows[:200], column)[1]))


def _holds_names(grid: Grid, rows: Rows, column: int) -> bool:
    cells = [cell for cell in grid.distinct(rows[:200], column)[1] if cell and "," not in cell]
    return sum(is_name(x) and not OPTION_SYMBOL.fullmatch(x) for x in cells) > len(cells) / 2


def _headers(
    grid: Grid, roles: Roles, is_wanted: Callable[[Collection[str]], bool]
) -> dict[int, dict[str, list[int]]]:
    """The rows without figures that name several roles, or else the best that names one."""
    width = int(grid.lengths.max(initial=1))
    named: dict[int, dict[str, list[int]]] = {}
    sure: list[int] = []
    for chunk in chunks(grid.possible_headers(), max(width, 1)):
        figures = pc.match_substring_regex(grid.block(chunk, range(width)), _FIGURE)
        for row in chunk[~figures.to_numpy(False).reshape(len(chunk), -1).any(axis=1)].tolist():
            cells = grid.row(row)
            # A label such as "Ticker:" stands beside its value, not above it.
            if any(map(looks_like_date, cells)) or cells[0].endswith(":"):
                continue
            if found := roles.of(cells):
                named[row] = found
                # Two words may also be a line, unless they stand apart or repeat a header.
                apart = not sure or row - sure[-1] == 1 or cells == grid.row(sure[-1])
                apart = apart or not any(grid.row(row - 1)) or not any(grid.row(max(row - 2, 0)))
                if len(found) >= 3 or (len(found) == 2 and sum(map(bool, cells)) <= 4 and apart):
                    sure.append(row)
    wanted = [row for row in named if is_wanted(named[row])]
    if not set(wanted) & set(sure):
        # In a bare list, CODE may be a symbol among others.
        wanted = [row for row in wanted if not _follows_symbols(grid, row)]
        sure = sorted([*sure, *sorted(wanted, key=lambda row: -len(named[row]))[:1]])
    # Of a header over several lines, the line that says most counts.
    for upper, lower in zip(sure.copy(), sure[1:], strict=False):
        if lower == upper + 1 and upper in sure and grid.row(lower, 2)[1] != "Header":
            sure.remove(upper if len(named[lower]) > len(named[upper]) else lower)
    return {row: named[row] for row in sure}


def _follows_symbols(grid: Grid, row: int) -> bool:
    cells = [cell for line in range(max(row - 2, 0), row + 1) for cell in grid.row(line)]
    return row > 0 and all(cell.isupper() and len(cell) <= 5 for cell in cells)


def _without_remarks(records: Records) -> Records:
    """Leave out blank rows, titles, further lines of the header, and footers."""
    grid, width = records.grid, len(records.header)
    records = replace(records, rows=grid.filled(records.rows, range(width)))
    figured = [
        role for role in ("weight", "shares", "amount", "value", "dividend") if role in records
    ]
    dated = [role for role in ("date", "ex_date", "start", "end") if role in records]
    has_figure = np.zeros(len(records.rows), dtype=bool)
    for role in figured:
        has_figure |= records.has_number(role) | records.marked(role, "^<[\\d. ]")
    for role in dated:
        has_figure |= records.holds(role, lambda text: looks_like_date(text, numbers=True))
    kept = has_figure.copy()
    for position in np.flatnonzero(~has_figure):
        cells = grid.row(records.rows[position], width)
        symbol = cells[records.columns.get("asset", 0)]
        if cells == records.header or symbol.startswith(("#", "```")):
            continue
        if any(map(looks_like_number, cells)) and sum(map(bool, cells)) > 1:
            kept[position] = any(cells[column] for column in records.columns.values())
        elif not has_figure.any():
            kept[position] = is_symbol(symbol) or "," in symbol or "asset" not in records
        elif records.rows[position] > records.rows[has_figure.argmax()] or symbol.isupper():
            # A line that has lost its figure is still a line, and is refused later.
            kept[position] = is_symbol(symbol) and (symbol.isupper() or " " not in symbol)
            kept[position] &= sum(map(bool, cells)) > 1 or (width <= 3 and not symbol.istitle())
    for role in dated:
        kept &= ~records.holds(role, is_total)
    # In a history, cash goes by words, and any row may be the last.
    is_history = "side" in records and "date" in records and "price" in records
    return records.only(kept) if is_history else _without_tail(records.only(kept), has_figure[kept])


def _without_tail(records: Records, has_figure: NDArray[np.bool_]) -> Records:
    """End a list where its rows stop looking like its rows.

    Below the last symbol, a remark has words for its symbol. Without a figure, it is set apart by
    an empty row or a total, or has fewer cells filled than any line. With a figure, it is both.
    """
    labels = records.texts("asset")
    plain = records.holds("asset", lambda text: text == text.upper() and len(text.split()) == 1)
    if plain[-1:].all() or not (plain[:1].any() or 2 * plain.sum() > len(plain)):
        return records

    def filled(line: int) -> int:
        return sum(map(bool, records.grid.row(records.rows[line])))

    fewest = min(map(filled, spread(np.flatnonzero(plain), 20)))
    kept, apart = np.ones(len(labels), dtype=bool), False
    for line in range(np.flatnonzero(plain)[-1] + 1, len(labels)):
        label = labels[line]
        apart |= records.rows[line] > records.rows[line - 1] + 1 or is_total(labels[line - 1])
        is_worded = is_name(label) or label.count(" ") > 1 or (label.isalpha() and label.istitle())
        if is_worded and not ("shares" in records and kind_of_line(label, "", "") != STOCK):
            signs = [apart, filled(line) < fewest]
            kept[line] = not (all(signs) if has_figure[line] else any(signs))
    return records.only(kept)


def _check_widths(records: Records) -> None:
    """A cell too many would put a number under the wrong header."""
    grid = records.grid
    width = max(column for column, cell in enumerate(records.header) if cell) + 1
    widest = int(grid.lengths[records.rows].max())
    if grid.separator is None or widest <= width:
        return
    spilled = grid.filled(records.rows, range(width, widest))
    # A figure that stands apart from the table, under an empty header, has shifted nothing.
    is_wrong = np.isin(spilled, grid.filled(spilled, [width])) | (
        grid.lengths[spilled] > len(records.header)
    )
    replace(records, rows=spilled).reject(
        is_wrong,
        " has more cells than its header names. Put quotes around any number, name or list that "
        "contains the separator.",
    )
