"""Finding lists in a grid: a header that names the columns' roles, and a line per security."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from robust_tracker.data.constituents import LISTING_COLUMNS
from robust_tracker.data.files.currencies import currency_in, currency_named
from robust_tracker.data.files.dates import find_date, is_date, looks_like_date, parse_dates
from robust_tracker.data.files.grid import Grid, Rows, chunks, spread
from robust_tracker.data.files.numbers import is_missing, looks_like_number, parse_numbers
from robust_tracker.data.files.options import DOUBT, NO_COLUMN, Faults, Options, listing
from robust_tracker.data.files.roles import (
    ACCOUNT_TYPES,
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
from robust_tracker.data.files.vocabulary import CURRENCIES, CURRENCY_COLUMNS, key
from robust_tracker.errors import DataError

Texts = NDArray[np.object_]

_FIGURE = r"^[-+($€£ ]*\d[-\d.,/: ]*(e[-+]?\d+)?[%)]?$"
_AS_OF = re.compile(r"(?i)\bas (of|at|on)\b|\b(per|zum|stand|au|al|date|datum|holdings)\b|日")
_IN_CURRENCY = re.compile(rf"(?i:values|amounts|prices|figures)\b.{{0,30}} in ({CURRENCIES})\b")
_OTHER_DATE = re.compile(r"(?i)incept|launch|auflage|auflegung|download|generated|creat")


@dataclass
class Records:
    """The lines under one header, and the rows between that header and the list before it."""

    grid: Grid
    header: list[str]
    columns: dict[str, int]
    rows: Rows
    titles: list[str]
    start: int = 0  # the row below the header
    # All the columns that may have each role, best first.
    choices: dict[str, list[int]] = field(default_factory=dict)
    # Where bad rows are gathered. Without it, the first bad column is refused at once.
    faults: Any = None
    # The text that all lines have in a role without a column, such as a symbol in the title.
    constants: dict[str, str] = field(default_factory=dict)

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    @property
    def is_section(self) -> bool:
        """Whether this is part of a statement, whose rows start with their section's name."""
        return self.header[1:2] == ["Header"]

    def only(self, kept: NDArray[Any]) -> "Records":
        """The same list with fewer lines."""
        return replace(self, rows=self.rows[kept])

    def using(self, role: str, column: int) -> "Records":
        """The same list, with a role in one given column."""
        choices = self.choices | {role: [column]}
        return replace(self, columns=self.columns | {role: column}, choices=choices)

    def without(self, role: str) -> "Records":
        """The same list, with no column in a role."""
        columns = {other: column for other, column in self.columns.items() if other != role}
        return replace(self, columns=columns, choices=self.choices | {role: []})

    def title(self, role: str) -> str:
        return self.header[self.columns[role]] if role in self else ""

    def places(self) -> Texts:
        return np.array([self.grid.place(row) for row in self.rows.tolist()], dtype=object)

    def reject(self, wrong: Any, fault: str | Sequence[str]) -> None:
        """Record one fault, or each line's own, for the lines that are wrong."""
        found = Faults() if self.faults is None else self.faults
        for line in np.flatnonzero(wrong).tolist():
            own = fault if isinstance(fault, str) else fault[line]
            found.setdefault(self.grid.place(self.rows[line]), own)
        if self.faults is None:
            found.refuse()

    def given(self, role: str) -> Texts:
        """A role's cells, which are empty where they say that there is no value."""
        return np.where(self.holds(role, is_missing), "", self.texts(role))

    def accounts(self) -> Texts:
        """Each line's account, by its number and its name."""
        columns = [*self.choices.get("account", []), *self.choices.get("account name", [])[:1]]
        parts = [self.using("account", column).texts("account") for column in columns]
        lines = zip(*parts or [self.texts("account")], strict=True)
        return np.array([" ".join(filter(None, line)) for line in lines], dtype=object)

    def currencies(self, role: str, general: bool = True) -> Texts:
        """The code of each figure's currency, or "" if the list does not say.

        It stands beside the figure, in a column named after the figure's, in the figure's header,
        or, with `general`, in the list's column of currencies, its title or its footer.
        """
        own, after = key(self.title(role)), self.columns.get(role, -2) + 1
        names = (f"currency{own}", f"{own}currency", f"{own}ccy")
        columns = [
            column
            for column, title in enumerate(self.header if own else [])
            if key(re.sub(r"[()]", " ", title)) in names or (column == after and not title)
        ]
        sources = [self.mapped(role, currency_in)]
        sources += [self.using(role, column).mapped(role, currency_named) for column in columns]
        sources.append(np.full(len(self.rows), currency_in(self.title(role)), dtype=object))
        if general and "(" not in self.title("currency"):
            sources.append(self.mapped("currency", currency_named))
        if general:
            sources.append(np.full(len(self.rows), self._currency_in_remarks(), dtype=object))
        # A sign such as $ stands for several currencies.
        is_code = [pd.Series(codes).str.len().to_numpy() == 3 for codes in sources]
        return np.select(is_code, sources, "")

    def doubt_currencies(self, options: Options) -> None:
        """Warn of a word in the column of currencies that names none, such as cents."""
        unknown = [
            text
            for text in dict.fromkeys(self.given("currency"))
            if text and not currency_named(text)
        ]
        if unknown:
            detail = f"{self.grid.source}: {unknown[0]!r} is no currency, and was ignored."
            options.note(DOUBT, f"{detail} Write a code such as USD, or GBp for pence.")

    def _currency_in_remarks(self) -> str:
        below = range(self.rows.max(initial=self.start) + 1, len(self.grid))[:10]
        remarks = [*self.titles, *(" ".join(self.grid.row(row)) for row in below)]
        found = _IN_CURRENCY.search("\n".join(remarks))
        return found[1] if found else ""

    def mapped(self, role: str, change: Callable[[str], object], kind: type = object) -> Any:
        """What a function makes of each of a role's cells."""
        if role not in self:
            return np.array([change(self.constants.get(role, ""))], dtype=kind).repeat(
                len(self.rows)
            )
        codes, texts = self.grid.distinct(self.rows, self.columns[role])
        return np.array([change(text) for text in texts], dtype=kind)[codes]

    def texts(self, role: str) -> NDArray[np.object_]:
        """A role's cells, which are empty if no column has the role."""
        return self.mapped(role, str)

    def strings(self, role: str) -> Any:
        """The same for a long table, which pandas then need not convert."""
        if role not in self:
            return pd.array(pa.repeat("", len(self.rows)), dtype="str")
        return pd.array(self.grid.block(self.rows, [self.columns[role]]), dtype="str")

    def holds(self, role: str, test: Callable[[str], object]) -> NDArray[np.bool_]:
        """Which of a role's cells pass a test."""
        return self.mapped(role, lambda text: bool(test(text)), bool)

    def marked(self, role: str, pattern: str) -> NDArray[np.bool_]:
        """Which of a role's cells are text in which a pattern is found."""
        if role not in self or self.grid.numbers(self.rows, [self.columns[role]]) is not None:
            return np.zeros(len(self.rows), dtype=bool)
        cells = self.grid.block(self.rows, [self.columns[role]])
        return pc.match_substring_regex(cells, pattern).to_numpy(False)

    def has_number(self, role: str) -> NDArray[np.bool_]:
        """Which of a role's cells have the shape of a number."""
        stored = self.grid.numbers(self.rows, [self.columns[role]]) if role in self else None
        if stored is not None:
            return np.isfinite(stored[:, 0])
        found = self.marked(role, r"^-?\d[\d.,]*$")
        found[~found] = self.only(~found).holds(role, looks_like_number)
        return found

    def numbers(
        self, role: str, options: Options, needed: NDArray[np.bool_] | bool = True
    ) -> NDArray[np.float64]:
        """A role's numbers as written, with any percent sign left off. NaN where missing.

        Words are refused on the lines that are `needed`, and are missing on the others.
        """
        values = np.full(len(self.rows), np.nan)
        read = np.ones(len(values), bool) if needed is True else needed | self.has_number(role)
        if role in self and read.any():
            columns = self.choices[role] if role in options.columns else [self.columns[role]]
            others = [other for other in range(len(self.header)) if other not in columns]
            titled = {column: self.header[column] for column in columns}
            found = parse_numbers(
                self.grid,
                self.rows[read],
                titled,
                others,
                options,
                amounts=True,
                faults=self.faults,
            )
            values[read] = np.where(np.isnan(found).all(axis=1), np.nan, np.nansum(found, axis=1))
        return values

    def dates(self, options: Options, *roles: str, needed: Any = True) -> list[pd.DatetimeIndex]:
        """The dates of each role, read in one order of day and month. NaT where missing.

        Words are refused on the lines that are `needed`, which may be given for each role.
        """
        cells = [self.texts(role) for role in roles]
        codes, texts = pd.factorize(np.concatenate(cells))
        is_open = np.array([_is_open(text) for text in texts], dtype=bool)
        is_given = ~is_open & np.array([is_date(text) for text in texts], dtype=bool)
        is_needed = np.broadcast_to(needed, (len(roles), len(self.rows)))
        wrong = (~is_open & ~is_given)[codes].reshape(is_needed.shape) & is_needed
        # Dates on the other lines help to settle the order, but a number there is no date.
        is_given &= np.isin(np.arange(len(texts)), codes[is_needed.ravel()]) | np.array(
            [looks_like_date(text) for text in texts], dtype=bool
        )
        for own, is_wrong in zip(cells, wrong, strict=True):
            if is_wrong.any():
                remedy = "Correct it, as in 2024-01-31, or remove the row."
                self.reject(is_wrong, [f": {text!r} is not a date. {remedy}" for text in own])
        given = np.flatnonzero(is_given)

        def place(position: int) -> str:
            return self.grid.place(self.rows[np.argmax(codes == given[position]) % len(self.rows)])

        stamps = np.full(len(texts), np.datetime64("NaT", "us"))
        if len(given):
            stamps[given] = parse_dates(list(texts[given]), place, options).normalize()
        return [pd.DatetimeIndex(part) for part in np.split(stamps[codes], len(roles))]

    def kinds(self) -> NDArray[np.object_]:
        """Whether each line is a stock, cash, another instrument or a total."""
        groups = self.texts("class")
        if "class" not in self:
            groups = self.mapped("sector", lambda text: "cash" * ("cash" in text.lower()))
        elif {group.casefold() for group in set(groups)} <= ACCOUNT_TYPES and "shares" in self:
            groups[:] = ""
        # A long list repeats each security on many dates.
        codes = pd.factorize(groups)[0]
        for role in ("asset", "name"):
            if role in self:
                own = self.grid.distinct(self.rows, self.columns[role])[0]
                codes = pd.factorize(codes * len(own) + own)[0]
        firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        some = self.only(firsts)
        lines = zip(some.texts("asset"), some.texts("name"), groups[firsts], strict=True)
        return np.array([kind_of_line(*line) for line in lines], dtype=object)[codes]

    def listing(self) -> dict[str, NDArray[np.object_]]:
        """Each member's exchange, country and currency.

        One Currency on all lines may be only that of the fund's accounts, and does not count.
        """
        found = {role: self.texts(role) for role in LISTING_COLUMNS}
        if "currency" not in self:
            return found
        found["currency"] = self.mapped("currency", currency_named)
        is_general = (
            key(self.title("currency")) in CURRENCY_COLUMNS[CURRENCY_COLUMNS.index("currency") :]
        )
        if is_general and len(set(found["currency"][self.kinds() == STOCK])) < 2:
            found["currency"][:] = ""
        return found

    def as_of(self, options: Options) -> pd.Timestamp:
        """The date in the titles, else in the name of the sheet or the file, else NaT."""
        titles = [title for title in reversed(self.titles) if not _OTHER_DATE.search(title)]
        titles.sort(key=lambda title: not _AS_OF.search(title))
        for title in [*titles, self.grid.stem]:
            if text := find_date(title):
                return parse_dates([text], lambda _: self.grid.source, options)[0].normalize()
        return pd.NaT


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
    for role, title in options.columns.items():
        cells = {plain_header(x or "") for grid in grids for x in grid.cells.unique().to_pylist()}
        if (
            role not in MEANINGS
            and title not in {*cells, NO_COLUMN}
            and not cells >= {*title.split(" + ")}
        ):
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


def _is_open(text: str) -> bool:
    """Whether a cell stands for no date, as the end of a membership that goes on does."""
    return is_missing(text) or bool(re.match(r"(?i)9999|.*9999$|present$|current$|now$", text))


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
    if not (plain[:1].any() or 2 * plain.sum() > len(plain)):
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
