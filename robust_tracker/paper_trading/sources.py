"""Where the prices come from, and what that source says today."""

import datetime as dt
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from robust_tracker.data.market import Market
from robust_tracker.data.periods import label_text
from robust_tracker.data.scores import ByAsset

# Yahoo's prices have single precision, and differ a little from one download to the next.
NOISE = 1e-5
CASH = "cash"  # as the reader's `dividends`: those in the files of prices
_CORRECTED_DAYS = 365


class Action(NamedTuple):
    """A corporate action, booked at the bar `date`.

    `value` is new shares per old, or cash per share. From `date` on, closes are multiplied by
    `factor` to give total returns.
    """

    date: str
    symbol: str
    kind: str
    ex_date: str
    value: float
    factor: float


class Reorganisation(NamedTuple):
    """A split, a merger or a spin-off. See `Conversion`; here `cash` is in the asset's currency."""

    kind: str
    symbol: str
    ex_date: str
    into: str | None
    ratio: float
    cash: float = 0.0
    cost_share: float = 1.0
    known_from: str = ""  # A simulated book does not go back, and so books it no earlier.
    only_real: bool = False  # A simulated book has already booked it in another way.

    @property
    def is_split(self) -> bool:
        return self.into == self.symbol

    def is_corrected_by(self, later: "Reorganisation") -> bool:
        """A stock merges once, and spins off one company once."""
        is_same = (self.kind, self.symbol) == (later.kind, later.symbol) and not self.is_split
        is_near = abs(days_between(self.ex_date, later.ex_date)) <= _CORRECTED_DAYS
        return is_same and is_near and (self.cost_share == 1 or self.into == later.into)


def days_between(earlier: str, later: str) -> int:
    return (dt.date.fromisoformat(later) - dt.date.fromisoformat(earlier)).days


@dataclass(frozen=True)
class Source:
    """Files, or else Yahoo. A relative path starts at the account's folder.

    Attributes
    ----------
    main_units
        Yahoo's pence are read as pounds. An account that was stored without this has its shares
        and cash in the units that Yahoo quotes, and goes on in them.
    left_out
        The constituents that the tickers did not include at the opening.
    renamed
        Today's symbol for each former one.
    exchange, followed
        The trading calendar that the user named, and the one that the last step followed.
    split_adjusted
        The user says that the files' closes are adjusted for splits.
    """

    files: list[str]
    tickers: list[str]
    assets: list[str]
    index: str | None
    index_file: str | None
    membership: str | None
    start: str | None
    frequency: str | None
    reader: dict[str, Any]
    main_units: bool = False
    constituents: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    renamed: dict[str, str] = field(default_factory=dict)
    exchange: str | None = None
    followed: str | None = None
    split_adjusted: bool = False
    scores: str | None = None

    @property
    def currency(self) -> str | None:
        """The currency to which prices are converted, if the user named one."""
        return self.reader.get("currency")

    @property
    def accounts_for_splits(self) -> bool:
        return self.split_adjusted or not self.files

    def paths(self) -> list[str]:
        """Every file or folder that is read."""
        paths = (*self.files, self.index_file, *self.companions())
        return [path for path in paths if path]

    def companions(self) -> list[str]:
        """The files and folders that hold no prices."""
        dividends = self.reader.get("dividends")
        paths = (self.membership, *self.constituents, None if dividends == CASH else dividends)
        more = (self.scores, self.reader.get("fx"), self.reader.get("currencies"))
        return [path for path in (*paths, *more) if path and isinstance(path, str)]


class Request(NamedTuple):
    """What an account needs of its source.

    Attributes
    ----------
    assets
        Those that it has or is about to add.
    last_bar
        The last that it has seen; None at the opening.
    recent
        What the source last said about some recent bars. With it, only those are asked for again.
    """

    assets: list[str]
    last_bar: str | None = None
    recent: pd.DataFrame | None = None


@dataclass(frozen=True)
class Reading:
    """The source's finished bars up to some date.

    Attributes
    ----------
    market
        Closes as traded, on the account's bars.
    rows
        The same before resampling, with the rows of an unfinished bar.
    actions
        In the order of their ex-dates, and not yet booked.
    doubts
        What is wrong with a distribution, by symbol and ex-date.
    caveats
        Sentences on currencies, on the kind of index and on repairs.
    constituents
        The lists that bear on the bars which the account has not seen.
    exchange
        The calendar that the rows follow, if it is known.
    currencies, fx
        What each symbol is quoted in, where that is known, and the rates to convert them with.
    """

    market: Market
    rows: Market
    actions: list[Action] = field(default_factory=list)
    doubts: dict[tuple[str, str], str] = field(default_factory=dict)
    caveats: list[str] = field(default_factory=list)
    constituents: pd.DataFrame | None = None
    exchange: str | None = None
    currencies: dict[str, str] = field(default_factory=dict)
    fx: pd.DataFrame | None = None
    scores: dict[str, ByAsset] = field(default_factory=dict)

    @property
    def newest(self) -> str:
        """The date of the last row."""
        return label_text(self.rows.prices.index[-1])


def relative_to(folder: Path, path: str | os.PathLike[str]) -> str:
    """Name a path so that it is found from any working folder. Links stay links."""
    whole = Path(os.path.abspath(os.path.expanduser(path)))
    for candidate in (whole, whole.parent.resolve() / whole.name):
        if candidate.is_relative_to(folder):
            return candidate.relative_to(folder).as_posix()
    return whole.as_posix()


def under_new_names(table: pd.DataFrame, renamed: dict[str, str]) -> pd.DataFrame:
    """Give former symbols' columns today's names. They count until the new column starts."""
    for old, new in renamed.items():
        if old in table.columns and new in table.columns:
            joined = table[new].where(table[new].notna().cummax(), table[old])
            table = table.drop(columns=old).assign(**{new: joined})
        else:
            table = table.rename(columns={old: new})
    return table
