"""What an account was opened with, and the user's dated instructions since, as plain values."""

import dataclasses
import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from robust_tracker.book.costs import Costs, costs_of
from robust_tracker.book.execution import RATES, Execution
from robust_tracker.data.currencies import Quotation
from robust_tracker.data.universe import Universe
from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.sources import Reorganisation, Source
from robust_tracker.paper_trading.store.schema import (
    ADJUSTMENT,
    CLOSE,
    DEPOSIT,
    EXECUTION,
    MAIN,
    MERGER,
    RENAME,
    SIMULATED,
    SPIN_OFF,
    STRATEGY,
)
from robust_tracker.paper_trading.store.tables import END, Store
from robust_tracker.strategy.files import deciding_part, window_in

# The settings whose keys or items are symbols.
_BY_SYMBOL = {*RATES, "lot_size", "min_weight", "max_weight", "exclude", "assets", "tickers"}
_BY_SYMBOL |= {"left_out", "symbol", "symbols", "shares", "prices", "sectors", "currencies"}
_BY_SYMBOL |= {"same_stock", "into", "trading_cost"}


class Instruction(NamedTuple):
    """A deposit, a declaration or a change. It counts from the first bar on or after `date`."""

    step: int
    date: str
    kind: str
    detail: dict[str, Any]


@dataclass(frozen=True)
class StopThresholds:
    """The thresholds at which a step stops."""

    stale_days: int
    jump: float
    turnover: float | None


@dataclass(frozen=True)
class Opening:
    """What each book starts with, at the close of its first bar."""

    cash: float
    shares: dict[str, float] = field(default_factory=dict)
    prices: dict[str, float] = field(default_factory=dict)
    tax_tables: dict[str, Any] = field(default_factory=dict)  # those of `Holdings`, as records

    @property
    def value(self) -> float:
        return self.cash + sum(count * self.prices[name] for name, count in self.shares.items())


@dataclass(frozen=True)
class AccountSettings:
    """A row of the table `settings` for each field but the last two.

    Attributes
    ----------
    strategies, names
        Each book's strategy, as in a strategy file, and its name in tables.
    code
        The SHA-256 of each Python file that the strategies still to be run name.
    loss
        The loss on which BT is counted.
    assets
        States name them by position, so new ones are only appended.
    first_bar
        The number of warm-up bars.
    opened
        The date of the bar after those.
    home
        The folder in which the account was made.
    currencies
        What each symbol is quoted in, if the account converts currencies.
    last_list
        A digest of the last list of constituents whose weights were taken.
    last_old_step
        The last step that was written in schema 1.
    venue, broker
        Where the orders are filled. For a broker: the "account" there, the "prefix" of this
        account's order ids, and the "ignored" symbols that it holds besides.
    sectors, sector_changes
        The latest sectors; and each "date" on which some were new, with those "sectors".
    scores
        The names of the stored scores.
    weighs_tax
        Whether the strategy needs lots, even if the execution names no tax.
    instructions
        In the order in which they take effect.
    since
        In the result of `at`, the date from which its strategy counts.
    """

    strategies: dict[str, dict[str, Any]]
    names: dict[str, str]
    code: dict[str, str]
    loss: str
    execution: Execution
    source: Source
    limits: StopThresholds
    assets: list[str]
    index: str
    periods_per_year: float
    first_bar: int
    opened: str
    home: str
    opening: Opening
    sectors: dict[str, str] = field(default_factory=dict)
    currencies: dict[str, str] = field(default_factory=dict)
    last_list: str = ""
    last_old_step: int = -1
    venue: str = SIMULATED
    broker: dict[str, Any] = field(default_factory=dict)
    weighs_tax: bool = False
    sector_changes: list[dict[str, Any]] = field(default_factory=list)
    scores: list[str] = field(default_factory=list)
    instructions: tuple[Instruction, ...] = ()
    since: str = ""

    @property
    def symbols(self) -> list[str]:
        """The assets, and then the index."""
        return [*self.assets, self.index]

    @property
    def closing(self) -> str:
        """The date from which the account sells everything, or `END`."""
        return min((entry.date for entry in self.of_kind(CLOSE)), default=END)

    def delay(self, book: str) -> int:
        """The bars from a book's decision to its orders. Real orders take their own time."""
        return 0 if book == MAIN and self.venue != SIMULATED else self.execution.delay

    def at(self, date: str) -> "AccountSettings":
        """The settings with the strategy and the costs that count on a date."""
        changes: dict[str, Any] = {"since": self.opened}
        for entry in self.instructions:
            if entry.date <= date and entry.kind == STRATEGY:
                changes |= {
                    "weighs_tax": False,
                    **entry.detail,
                    "since": max(entry.date, self.opened),
                }
            elif entry.date <= date and entry.kind == EXECUTION:
                changes["execution"] = Execution(**entry.detail)
        return dataclasses.replace(self, **changes)

    def costs(self, date: str) -> Costs:
        """The costs on a date. An asset that they do not cover had not been added yet."""
        changes = [entry.detail for entry in self.of_kind(EXECUTION) if entry.date <= date]
        if len(changes) not in self._costs:
            execution = self.at(date).execution
            rates = {name: getattr(execution, name) for name in RATES}
            covered = {k: {"*": 0.0, **x} for k, x in rates.items() if isinstance(x, Mapping)}
            execution = dataclasses.replace(execution, **covered)  # type: ignore[arg-type]
            foreign = Quotation(self.source.currency, dict(self.currencies.items())).is_foreign(
                self.assets
            )
            self._costs[len(changes)] = costs_of(
                execution, self.assets, self.periods_per_year, foreign
            )
        return self._costs[len(changes)]

    @cached_property
    def _costs(self) -> dict[int, Costs]:
        return {}

    def check_costs(self, date: str) -> None:
        """Refuse costs that leave out an asset, on a date or later."""
        for day in (date, *(entry.date for entry in self.of_kind(EXECUTION) if entry.date > date)):
            costs_of(self.at(day).execution, self.assets, self.periods_per_year)

    def of_kind(self, *kinds: str) -> list[Instruction]:
        """Some of the instructions."""
        return [entry for entry in self.instructions if entry.kind in kinds]

    def reorganisations(self, *, is_real: bool) -> list[Reorganisation]:
        """The declared mergers and spin-offs of a real or a simulated book, as last corrected."""
        found: list[Reorganisation] = []
        for entry in sorted(self.of_kind(MERGER, SPIN_OFF, ADJUSTMENT), key=lambda x: x.step):
            new = Reorganisation(kind=entry.kind, ex_date=entry.date, **entry.detail)
            if is_real or not new.only_real:
                found = [*(old for old in found if not old.is_corrected_by(new)), new]
        return sorted(found, key=lambda each: each.ex_date)

    def flow(self, after: str, until: str) -> float:
        """The deposits less the withdrawals between two dates."""
        due = (entry for entry in self.of_kind(DEPOSIT) if after < entry.date <= until)
        return float(sum(entry.detail["amount"] for entry in due))

    def window(self, book: str) -> int:
        """A book's window in bars, without running the user's code."""
        return window_in(self.strategies[book], self.periods_per_year)

    def universe(self, book: str) -> Universe:
        """A book's rules for gaps, likewise."""
        return Universe(**deciding_part(self.strategies[book])["universe"])

    def strategies_from(self, date: str) -> list[dict[str, Any]]:
        """Both books' strategies on a date, and those that are to follow them."""
        later = [entry.date for entry in self.of_kind(STRATEGY) if entry.date > date]
        return [self.at(day).strategies for day in (date, *later)]

    def folder(self, account: Path) -> Path:
        """Where relative paths start: beside the account, unless it was moved without them."""
        paths = [*self.source.paths(), *self.code]
        for folder in (account.parent, Path(self.home)):
            if all(os.path.exists(folder / path) for path in paths):
                return folder
        return account.parent

    def renamed(self, names: Mapping[str, str]) -> "AccountSettings":
        """The same with new symbols, by which the source is then read."""
        values = with_names(self._plain(), names)
        former = {old: names.get(new, new) for old, new in self.source.renamed.items()} | {**names}
        values["source"]["renamed"] = {k: v for k, v in former.items() if k not in names.values()}
        return self._of(values)

    def save(self, store: Store, step: int) -> None:
        """Write the settings that have changed."""
        store.save_settings(self._plain(), step)

    @classmethod
    def load(cls, store: Store, *, with_instructions: bool = True) -> "AccountSettings":
        """Read every setting and instruction."""
        try:
            instructions = _instructions(store) if with_instructions else ()
            return cls._of({**store.settings(), "instructions": instructions})
        except (ValueError, KeyError, TypeError) as error:
            raise AccountError(
                f"The account's settings are damaged ({error!r}). Restore the file from a backup."
            ) from error

    def _plain(self) -> dict[str, Any]:
        values = dataclasses.asdict(dataclasses.replace(self, instructions=()))
        return {key: value for key, value in values.items() if key not in ("instructions", "since")}

    @classmethod
    def _of(cls, values: dict[str, Any]) -> "AccountSettings":
        values = {"opening": {"cash": values["execution"]["cash"]}, **values}
        kinds = {
            "execution": Execution,
            "source": Source,
            "limits": StopThresholds,
            "opening": Opening,
        }
        return cls(**values | {key: kind(**values[key]) for key, kind in kinds.items()})


def _instructions(store: Store) -> tuple[Instruction, ...]:
    """Read the instructions, in today's symbols."""
    instructions: list[Instruction] = []
    for step, date, kind, detail in store.instructions():
        if kind == RENAME:
            instructions = [
                old._replace(detail=with_names(old.detail, detail)) for old in instructions
            ]
        else:
            instructions.append(Instruction(step, date, kind, detail))
    return tuple(sorted(instructions, key=lambda entry: entry.date))


def with_names(value: Any, names: Mapping[str, str], holds_symbols: bool = False) -> Any:
    """Replace symbols wherever plain settings name assets."""
    if isinstance(value, dict) and holds_symbols:
        return {names.get(key, key): item for key, item in value.items()}
    if isinstance(value, dict):
        return {key: with_names(item, names, key in _BY_SYMBOL) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [with_names(item, names, holds_symbols) for item in value]
    return names.get(value, value) if holds_symbols and isinstance(value, str) else value


def fingerprints(strategies: Iterable[dict[str, Any]], folder: Path) -> dict[str, str]:
    """Hash the Python files that strategy settings name."""
    hashes = {}
    for file in python_files(strategies):
        try:
            hashes[file] = hashlib.sha256((folder / file).read_bytes()).hexdigest()
        except OSError as error:
            raise AccountError(
                f"Cannot read the strategy's file {folder / file}: {error.strerror}. "
                "Put the file back in that place."
            ) from error
    return hashes


def python_files(strategies: Iterable[dict[str, Any]]) -> Iterator[str]:
    """The Python files that strategy settings name."""
    for table in strategies:
        yield from python_files(value for value in table.values() if isinstance(value, dict))
        if (file := str(table.get("class")).rpartition(":")[0]).endswith(".py"):
            yield file
