"""The one reader of lists. Positions, lots, trades, sales and dividends are schemas over it."""

import contextlib
import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.data.files.dates import looks_like_date
from robust_tracker.data.files.formats import open_grids
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.list_cells import Records
from robust_tracker.data.files.numbers import is_missing, looks_like_number
from robust_tracker.data.files.options import Faults, Options, listing, spell, within_memory
from robust_tracker.data.files.records import check_named_columns, find_records, headless_records
from robust_tracker.data.files.roles import Roles
from robust_tracker.data.files.sources import list_files
from robust_tracker.data.files.vocabulary import key
from robust_tracker.errors import DataError, ParameterError

EVERY_ACCOUNT = "*"
# These have the shape of a date or a price, but are not the trade's.
_NEVER = re.compile(r"(?i)settle|règlement|valuta|limit|stop|balance|reference")


@dataclass(frozen=True)
class Schema:
    """A kind of list: the roles of its columns, and those that it cannot do without."""

    subject: str
    roles: Roles
    # As in "date asset|id": a date, and an asset or an id. Roles that count together have a +.
    needs: str
    # The command-line flag that names a column.
    flag: str
    # The names of the sections of a statement that hold such a list.
    sections: str = ".*"
    # Whether two columns without a header are read as symbols and shares.
    headless: bool = False
    # Whether a header without rows is a list, as on a day without trades.
    may_be_empty: bool = False
    # What a list with these columns is instead, if it is not of this kind.
    is_other: Callable[[Records], str | None] = lambda _: None

    def lacking(self, found: Collection[str]) -> list[str]:
        """The needed roles that a header does not have."""
        needs = [[ways.split("+") for ways in need.split("|")] for need in self.needs.split()]
        return [need[0][0] for need in needs if not any({*way} <= {*found} for way in need)]

    def find(self, grid: Grid, options: Options) -> list[Records]:
        """The lists of this kind in a grid."""
        return [records for records in self.alike(grid, options) if not self.is_other(records)]

    def alike(self, grid: Grid, options: Options) -> list[Records]:
        """The lists that have the needed columns."""
        found = find_records(grid, self.roles.named(options.columns), lambda x: not self.lacking(x))
        if self.headless and not found:
            return headless_records(grid, {"n": ("shares",)})
        return [
            records
            for records in found
            if not records.is_section or re.fullmatch(self.sections, key(records.header[0]))
        ]


def is_table(source: object) -> bool:
    """Whether a source is rows in memory, as opposed to paths."""
    rows = source if isinstance(source, list) else [source]
    return all(isinstance(row, pd.DataFrame | Mapping) for row in rows)


@contextlib.contextmanager
def reading(source: Any, schema: Schema, options: Options) -> Iterator[list[Records]]:
    """Give the lists in some files or in a table.

    The rows that are rejected inside the block are refused together at its end. Any refusal says
    what each header was taken for, and how to name a column.
    """
    with within_memory():
        if is_table(source):
            files = [[_as_grid(source, schema.subject)]]
        else:
            files = [
                open_grids(file, options, lambda grid: bool(schema.find(grid, options)))
                for file in list_files(source, options)
            ]
        check_named_columns([grid for grids in files for grid in grids], options)
        lists = []
        for grids in files:
            found = [records for grid in grids for records in schema.find(grid, options)]
            if not found:
                _check_is_empty(grids[0], schema, options)
            lists += found
        with explained(lists, schema, options) as checked:
            yield checked


@contextlib.contextmanager
def explained(lists: list[Records], schema: Schema, options: Options) -> Iterator[list[Records]]:
    """The same for lists that are found already."""
    faults = Faults()
    try:
        yield [replace(records, faults=faults) for records in lists]
        faults.refuse()
    except DataError as error:
        # A bad cell is the likely cause of whatever went wrong after it.
        cause = faults.report() or str(error)
        about = next((x for x in lists if x.grid.source in cause), None)
        error.args = (cause if about is None else f"{cause} {advice(about, schema, options)}",)
        raise


def advice(records: Records, schema: Schema, options: Options) -> str:
    """Say what each header was taken for, and how to name those that are lacking or mistaken."""
    word_for = schema.roles.word_for
    taken = {column: word_for(role) for role, column in records.columns.items()}
    taken |= dict.fromkeys(records.choices.get("fee", []), "fee")
    unused = [c for c, title in enumerate(records.header) if title and c not in taken]
    read = ", ".join(f"{records.header[c]!r} as {taken[c]}" for c in sorted(taken)) or "none"
    text = f"Headers read: {read}."
    if unused:
        text += f" Not used: {listing((records.header[c] for c in unused), 60)}."
    named = {word_for(role): title for role, title in options.columns.items()}
    lacking = schema.lacking(records.columns)
    for role in lacking:
        column = _guess(records, unused, role, schema.roles)
        named[word_for(role)] = "HEADER" if column is None else records.header[column]
        unused = [other for other in unused if other != column]
    if not lacking:
        named.setdefault(word_for(schema.lacking(())[0]), "HEADER")
    pairs = [f"{word}={title}" for word, title in named.items()]
    pairs = [x if re.fullmatch(r"[\w=]+", x) else json_text(x) for x in pairs]
    flags = " ".join(f"{schema.flag} {pair}" for pair in pairs)
    opening = "Check this guess, and give it" if "HEADER" not in named.values() else "Name a column"
    return (
        f"{text} {opening} as `columns={json_text(named)}` / `{flags}`. The keys are "
        f"{', '.join(schema.roles.keys)}."
    )


def json_text(value: object) -> str:
    """A text or a mapping in double quotes, which Python and every shell understand."""
    return json.dumps(value, ensure_ascii=False)


def _guess(records: Records, unused: list[int], role: str, roles: Roles) -> int | None:
    """The first column of the right shape with one of the role's words, or else the only one."""
    shaped = [column for column in unused if _may_hold(records, column, role)]
    shaped = [column for column in shaped if not _NEVER.search(records.header[column])]
    words = [word for word in roles.words[role] if len(word) > 2] + ["cost"] * (role == "price")
    worded = [c for c in shaped if any(word in key(records.header[c]) for word in words)]
    return next(iter(worded), shaped[0] if len(shaped) == 1 else None)


def _may_hold(records: Records, column: int, role: str) -> bool:
    """Whether most of a column's cells have the shape that a role needs."""
    cells = [x for x in records.grid.distinct(records.rows[:50], column)[1] if not is_missing(x)]
    dates, numbers = (sum(map(test, cells)) for test in (looks_like_date, looks_like_number))
    if role in ("date", "acquired", "sold", "ex_date"):
        return dates > len(cells) / 2
    count = len(cells) - numbers if role == "asset" else numbers
    return count - dates > len(cells) / 2


def likeliest_list(grid: Grid, roles: Roles) -> Records:
    """For a refusal: the rows under whatever row looks most like a header."""
    filled = grid.filled(np.arange(len(grid)), range(int(grid.lengths.max(initial=1))))

    def likeness(row: int) -> tuple[int, int]:
        words = [x for x in grid.row(row) if x and not looks_like_number(x)]
        is_data = any(map(looks_like_date, words))
        return 0 if is_data else len(roles.of(words)) + len(words), -row

    row = max(filled[:200].tolist(), key=likeness, default=0)
    columns = {role: choices[0] for role, choices in roles.of(grid.row(row)).items()}
    return Records(grid, grid.row(row), columns, filled[filled > row], [])


def _check_is_empty(grid: Grid, schema: Schema, options: Options) -> None:
    """Refuse a grid without a list, unless it is such a list without rows."""
    others = schema.alike(grid, options)
    records = others[0] if others else likeliest_list(grid, schema.roles.named(options.columns))
    needs = [schema.roles.word_for(role).title() for role in schema.lacking(())]
    lacking = " or ".join(map(schema.roles.word_for, schema.lacking(records.columns)))
    if schema.may_be_empty and len(records.rows) == 0 and not (lacking and records.header):
        return
    cause = (
        f"is a list of {schema.is_other(records)}, which does not say what is held. Export the "
        f"account's {schema.subject} instead."
        if others
        else f"has no table of {schema.subject}. It needs the columns {', '.join(needs[:-1])} and "
        f"{needs[-1]}, and {'none was recognised as ' + lacking if lacking else 'rows below them'}."
    )
    raise DataError(f"{grid.source} {cause} {advice(records, schema, options)}")


def as_frame(table: Any, subject: str) -> pd.DataFrame:
    """A table in memory, which may also be one row or a list of rows."""
    try:
        is_one = isinstance(table, Mapping) and not any(map(np.ndim, table.values()))
        return pd.DataFrame([table] if is_one else table)
    except ValueError as error:
        raise ParameterError(f"The {subject} cannot be read as a table: {error}.") from None


def _as_grid(rows: Any, subject: str) -> Grid:
    table = as_frame(rows, subject)
    label = table.index.name or ("date" if table.index.dtype.kind == "M" else None)
    if label is not None and label not in table.columns:
        table = table.rename_axis(label).reset_index()
    cells = table.astype(object).where(table.notna(), "").to_numpy().tolist()
    grid = Grid.from_rows([list(map(str, row)) for row in (table.columns, *cells)])
    return replace(grid, source=f"The table of {subject}", stored=True)


def of_account(lines: pd.DataFrame, wanted: str | None, source: str) -> pd.DataFrame:
    """Keep the lines of the wanted account. Several accounts need a choice."""
    if not (wanted is None or (isinstance(wanted, str) and wanted.strip())):
        raise ParameterError(f"account must be an account's number or name; got {wanted!r}.")
    accounts = [name for name in lines["account"].unique() if name]
    # A line such as pending activity may give the account's number without its name.
    full = {
        name: max((a for a in accounts if f"{a} ".startswith(f"{name} ")), key=len)
        for name in accounts
    }
    accounts, lines = list(dict.fromkeys(full.values())), lines.replace({"account": full})
    if wanted == EVERY_ACCOUNT or (wanted is None and len(accounts) <= 1):
        return lines
    if not accounts:
        raise DataError(f"{source} names no accounts. Leave out {spell('account', str(wanted))}.")
    part = (wanted or "").strip().casefold()
    fitting = [name for name in accounts if part in name.casefold()]
    whole = [n for n in fitting if part in (n.casefold(), *n.casefold().split(" ", 1))]
    chosen = whole or fitting
    if len(chosen) != 1:
        fault = "several accounts" if chosen else f"no account {wanted!r}"
        raise DataError(
            f"{source} has {fault}: {listing(chosen or accounts)}. Choose one, as in "
            f"{spell('account', (chosen or accounts)[0])}, or add them up with "
            f"{spell('account', EVERY_ACCOUNT)}."
        )
    return lines[lines["account"] == chosen[0]]
