"""The reader's options, limits and notes."""

import codecs
import contextlib
import functools
import os
import warnings
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from robust_tracker import checks
from robust_tracker.data.quality import Finding
from robust_tracker.errors import DataError, DataWarning, ParameterError

FilePath = str | os.PathLike[str]

MAX_BYTES = 4 * 2**30
MAX_PRICES = 200_000_000
# Reading a file takes at least this many times its size in memory.
_MEMORY_PER_BYTE = 5
DOUBT, SEVERAL_TABLES, LOG_RETURNS = "doubtful column", "several tables", "log returns"
PASSED_OVER = "rows passed over"
# Notes of these kinds are also given as warnings.
WARNED = (DOUBT, SEVERAL_TABLES, LOG_RETURNS, PASSED_OVER)
# In `columns`, this stands for None: the file has no such column.
NO_COLUMN = "none"
_MOST_FAULTS = 40


@dataclass(frozen=True)
class Options:
    """The user's answers to what a file can leave open; see `read_market`."""

    dayfirst: bool | None = None
    decimal: str | None = None
    price_column: str | None = None
    returns: bool | str = False
    percent: bool = False
    encoding: str | None = None
    sheet: str | int | None = None
    # True for the index's or the members' own file, which need not have the assets' layout.
    companion: bool = False
    # The name of the index's column, which may hold returns beside prices or the reverse.
    index: str | None = None
    # The header of each column that the user named, by its role.
    columns: dict[str, str] = field(default_factory=dict)
    # Read the close that leaves dividends out, even beside an adjusted one.
    unadjusted: bool = False
    # Pass over the assets that lack `price_column`, as stocks lack a fund's capital gains.
    optional_field: bool = False
    # Filled while reading, and shared by copies: notes, and each `dayfirst` that dates proved.
    notes: list[Finding] = field(default_factory=list)
    day_orders: set[bool] = field(default_factory=set)
    # Likewise each asset's currency or its sign.
    currencies: dict[Hashable, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.dayfirst is not None:
            checks.flag("dayfirst", self.dayfirst)
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, (".", ","))
        if self.price_column is not None and not isinstance(self.price_column, str):
            raise ParameterError(f"price_column must be a column name; got {self.price_column!r}.")
        if self.returns != "log" and (isinstance(self.returns, str) or self.returns not in (0, 1)):
            raise ParameterError(f'returns must be True, False or "log"; got {self.returns!r}.')
        if checks.flag("percent", self.percent) and not self.returns:
            raise ParameterError(f"percent applies to returns: add {spell('returns', True)}.")
        if self.sheet is not None and not isinstance(self.sheet, str):
            checks.integer("sheet, unless it is a name,", self.sheet, minimum=0)
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except (LookupError, TypeError):
                raise ParameterError(
                    f"encoding must name a text encoding, such as 'cp1252'; got {self.encoding!r}."
                ) from None

    def price_columns(self) -> list[str]:
        """The names in `price_column`: the whole text first, then its parts between commas."""
        if self.price_column is None:
            return []
        return [self.price_column, *filter(None, map(str.strip, self.price_column.split(",")))]

    def is_index(self, name: str) -> bool:
        """Whether a column is the index's."""
        return self.companion or loosely(name) == loosely(self.index or "") != ""

    def note(self, kind: str, sentence: str) -> None:
        """Record something for the data-quality summary."""
        self.notes.append(Finding(kind, None, None, sentence))

    def warn_of_doubts(self) -> None:
        """Give the notes of the kinds in `WARNED` as warnings."""
        for note in dict.fromkeys(self.notes):
            if note.kind in WARNED:
                warnings.warn(note.detail, DataWarning, stacklevel=3)


class Faults(dict[str, str]):
    """What is wrong with each bad row, by its place, so that one refusal can name them all."""

    def report(self) -> str:
        """A line for each fault, with all the rows that have it. Empty if there are none."""
        groups: dict[tuple[str, str], list[str]] = {}
        for place in sorted(self, key=lambda place: int(place.rpartition(" ")[2])):
            source, _, row = place.rpartition(" ")
            groups.setdefault((source, self[place]), []).append(row)
        lines = []
        for (source, fault), (first, *more) in list(groups.items())[:_MOST_FAULTS]:
            others = ", ".join(more[:200]) + f" and {len(more) - 200:,} more" * (len(more) > 200)
            also = f" The same in {source.rpartition(' ')[2]}{'s' * (len(more) > 1)} {others}."
            lines.append(f"{source} {first}{fault}{also if more else ''}")
        if len(groups) > _MOST_FAULTS:
            lines.append(f"In all, {len(self):,} rows cannot be read.")
        return "\n".join(lines)

    def refuse(self) -> None:
        if self:
            raise DataError(self.report())


def loosely(name: str) -> str:
    """The index's name without what people leave out when they type it."""
    return name.strip().lstrip("^").casefold()


def spell(option: str, value: str | bool) -> str:
    """Write an option both as a keyword and as a command-line flag."""
    flag = option.replace("_", "-")
    if isinstance(value, bool):
        return f"`{option}={value}` / `--{'' if value else 'no-'}{flag}`"
    word = value if value.isalnum() else f'"{value}"'
    return f'`{option}="{value}"` / `--{flag} {word}`'


def check_bytes(size: int, source: str) -> None:
    """Refuse input above `MAX_BYTES`, or so large that the system would end the process."""
    if size > MAX_BYTES:
        raise DataError(
            f"{source} is larger than the limit of {MAX_BYTES / 2**30:g} GiB. "
            "Keep fewer assets, dates or columns."
        )
    if size * _MEMORY_PER_BYTE > _memory_bytes():
        raise _too_large_for_memory(source)


@functools.cache
def _memory_bytes() -> float:
    """The memory of the machine or of its container, where the system tells it."""
    sizes = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def _too_large_for_memory(source: str) -> DataError:
    return DataError(
        f"{source} is too large for this computer's memory. Keep fewer assets, dates or columns."
    )


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """Let a reader that runs out of memory raise a `DataError`."""
    try:
        yield
    except MemoryError:
        raise _too_large_for_memory("The data") from None


def check_prices(rows: int, columns: int, source: str) -> None:
    """Refuse a date × asset table above `MAX_PRICES`."""
    if rows * columns > MAX_PRICES:
        raise DataError(
            f"{source} has {rows:,} rows × {columns:,} columns, more than the limit of "
            f"{MAX_PRICES:,} prices. Keep fewer assets or dates."
        )


def listing(names: Iterable[object], most: int = 12) -> str:
    """The first few names, quoted, for a message."""
    quoted = [repr(name) for name in names]
    return ", ".join(quoted[:most]) + (", …" if len(quoted) > most else "")
