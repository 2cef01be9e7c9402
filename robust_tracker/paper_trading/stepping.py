"""One step: new bars, safeguards, decisions and fills."""

import dataclasses
import datetime as dt
import sqlite3
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import __version__
from robust_tracker.data import yahoo_history
from robust_tracker.data.periods import date_argument, label_text
from robust_tracker.data.universe import Panel
from robust_tracker.engine.decisions import Decisions
from robust_tracker.errors import DataError, TrackerError
from robust_tracker.paper_trading import guards, store
from robust_tracker.paper_trading.book import Book
from robust_tracker.paper_trading.history import History
from robust_tracker.paper_trading.reconcile import Note, reconcile
from robust_tracker.paper_trading.schema import DIAGNOSTICS, MAIN, TWIN
from robust_tracker.paper_trading.settings import Settings, fingerprints
from robust_tracker.paper_trading.sources import Reading
from robust_tracker.paper_trading.status import tickets
from robust_tracker.strategy.base import Tracker, decide, make_panel
from robust_tracker.strategy.files import from_settings
from robust_tracker.strategy.schedule import decision_bars

# Fewer rows than this do not show their spacing.
_TELLING_ROWS = 10


@dataclass(frozen=True, eq=False)
class StepResult:
    """What a step did, or in a dry run would do.

    Attributes
    ----------
    bars : list of str
        The dates of the new bars; none if the account was up to date.
    orders : DataFrame
        Their fills, as `PaperAccount.orders` lists them.
    value : float
        The account's value after them.
    notes : list of str
        Corporate actions, revisions of the source, and what was accepted.
    """

    bars: list[str]
    orders: pd.DataFrame
    value: float
    notes: list[str]


def resolve_date(as_of: Any) -> str:
    """Return the given date, or the local date today."""
    if as_of is None:
        return label_text(yahoo_history.current_time().to_pydatetime().astimezone())
    return label_text(date_argument("as_of", as_of, last=True))


def log_step(db: sqlite3.Connection, as_of: str) -> int:
    """Record a run, and return its number. The opening is number 0."""
    (step,) = db.execute("SELECT count(*) FROM steps").fetchone()
    now = dt.datetime.now(dt.UTC).isoformat(timespec="seconds")
    store.insert(db, "steps", [(step, now, as_of, __version__)])
    return step


def advance(
    db: sqlite3.Connection, folder: Path, reading: Reading, as_of: str, accept: Collection[str]
) -> StepResult:
    """Run the bars of `reading` that the account lacks. With none, nothing is written."""
    settings = Settings.load(db)
    _check_spacing(settings, reading)
    before = History.load(db, settings)
    (history, notes), known = reconcile(before, reading), len(before.dates)
    told = {text for (text,) in db.execute("SELECT text FROM notes WHERE kind = 'revision'")}
    notes = [note for note in notes if note.text not in told]
    concerns = list(guards.check_data(history, known, reading, as_of))
    code = fingerprints(settings.strategies, folder)
    concerns += [
        Note("strategy", f"The strategy's file {folder / file} has changed.")
        for file in code
        if code[file] != settings.code.get(file)
    ]
    notes += guards.enforce(concerns, accept)
    main = Book(db, MAIN, history)
    if len(history.dates) > known:
        notes += _run(main, folder, reading.newest, accept)
        notes += _run(Book(db, TWIN, history), folder, reading.newest, accept)
        step = log_step(db, as_of)
        history.save(db, before, step)
        store.insert(db, "notes", ((step, *note) for note in notes))
        if code != settings.code:
            dataclasses.replace(settings, code=code).save(db)
    orders = tickets(db, after=before.dates[-1])
    return StepResult(history.dates[known:], orders, main.value, [text for _, text in notes])


def _check_spacing(settings: Settings, reading: Reading) -> None:
    market = reading.market
    if len(market) >= _TELLING_ROWS and market.periods_per_year != settings.periods_per_year:
        raise DataError(
            f"The source now has {market.periods_per_year:g} bars a year, and the account "
            f"{settings.periods_per_year:g}. Give it prices as often as before."
        )


def _run(book: Book, folder: Path, newest: str, accept: Collection[str]) -> list[Note]:
    """Bring a book up to date. A twin that cannot decide falls behind, and blocks nothing."""
    history, settings = book.history, book.history.settings
    if book.value <= 0:
        return []
    known = settings.first_bar if book.date is None else history.dates.index(book.date) + 1
    strategy = from_settings(settings.strategies[book.name], folder)
    panel = make_panel(strategy, history.market)
    try:
        decisions = _decide(strategy, panel, settings.first_bar, known)
    except TrackerError as error:
        if book.name == MAIN:
            raise
        return [Note("twin", f"The twin stays at {history.dates[known - 1]}, as does BT. {error}")]
    notes = [] if decisions is None else _record(book, decisions, known)
    return notes + guards.enforce(_trade(book, panel, known, newest), accept)


def _decide(strategy: Tracker, panel: Panel, first: int, known: int) -> Decisions | None:
    """Make all decisions, if a new one is due: the old ones give a strategy its state again."""
    is_due = decision_bars(panel, strategy.rebalance, first)[-1] >= known
    return decide(strategy, panel, earliest=first) if is_due else None


def _record(book: Book, decisions: Decisions, known: int) -> list[Note]:
    dates, new = book.history.dates, int(np.searchsorted(decisions.bars, known))
    # At η = 0, α is infinite, which an SQL dump cannot spell.
    diagnostics = decisions.diagnostics()[list(DIAGNOSTICS)].iloc[new:].replace(np.inf, np.nan)
    for row, figures in enumerate(diagnostics.itertuples(index=False), start=new):
        key, weights = (book.name, dates[decisions.bars[row]]), decisions.weights[row]
        store.insert(book.db, "decisions", [(*key, *figures)])
        targets = ((*key, book.assets[i], weights[i]) for i in np.flatnonzero(weights))
        store.insert(book.db, "targets", targets)
    return list(_check_replay(book, decisions, new - 1)) if new and book.name == MAIN else []


def _check_replay(book: Book, decisions: Decisions, row: int) -> Iterator[Note]:
    date = book.history.dates[decisions.bars[row]]
    stored = book.target(date)
    if stored is not None and (gap := np.abs(stored - decisions.weights[row]).max()) > 1e-6:
        yield Note(
            "replay",
            f"The strategy no longer repeats its decision of {date}: a weight differs by "
            f"{gap:.2g}. Its code has changed or is random. Past fills stand.",
        )


def _trade(book: Book, panel: Panel, known: int, newest: str) -> list[Note]:
    """Run the new bars, up to ruin. Return the rebalances that break the turnover limit."""
    dates, limit, excesses = book.history.dates, book.history.settings.limits.turnover, []
    for bar in range(known, len(dates)):
        turnover = book.run(panel, bar, catch_up=dates[bar] < newest)
        if book.name == MAIN and limit is not None and turnover > limit:
            text = f"The rebalance of {dates[bar]} trades {turnover:.1%} of the account's value"
            excesses.append(Note("turnover", f"{text} (the limit is {100 * limit:g}%)."))
        if book.value <= 0:
            break
    return excesses
