"""The lines of a list, and their cells by role: as texts, numbers, dates or currencies."""

import re
from collections.abc import Callable, Sequence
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
from robust_tracker.data.files.grid import Grid, Rows
from robust_tracker.data.files.numbers import is_missing, looks_like_number, parse_numbers
from robust_tracker.data.files.options import DOUBT, Faults, Options
from robust_tracker.data.files.roles import (
    ACCOUNT_TYPES,
    STOCK,
    kind_of_line,
)
from robust_tracker.data.files.vocabulary import CURRENCIES, CURRENCY_COLUMNS, key

Texts = NDArray[np.object_]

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
        unknown = sorted(x for x in set(self.given("currency")) if x and not currency_named(x))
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
            same = change(self.constants.get(role, ""))
            return np.array([same], dtype=kind).repeat(len(self.rows))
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
        general = CURRENCY_COLUMNS[CURRENCY_COLUMNS.index("currency") :]
        is_general = key(self.title("currency")) in general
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


def _is_open(text: str) -> bool:
    """Whether a cell stands for no date, as the end of a membership that goes on does."""
    return is_missing(text) or bool(re.match(r"(?i)9999|.*9999$|present$|current$|now$", text))
