"""One step: new bars, safeguards, decisions and fills."""

import bisect
import dataclasses
import functools
import itertools
import sqlite3
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.data.periods import date_argument, label_text
from robust_tracker.data.yahoo import history as yahoo_history
from robust_tracker.errors import DataError, TrackerError
from robust_tracker.paper_trading import guards, store
from robust_tracker.paper_trading.book import Book
from robust_tracker.paper_trading.decider import Decider, Panels, without_advice
from robust_tracker.paper_trading.errors import STOPS
from robust_tracker.paper_trading.forecasts import add_forecasts
from robust_tracker.paper_trading.history import SeenPrices, day_after
from robust_tracker.paper_trading.reading import read
from robust_tracker.paper_trading.reconcile import reconcile
from robust_tracker.paper_trading.schema import BOOKS, MAIN, STRATEGY
from robust_tracker.paper_trading.settings import AccountSettings, fingerprints
from robust_tracker.paper_trading.sources import Reading, Request
from robust_tracker.paper_trading.status import tickets
from robust_tracker.paper_trading.tables import Note, log_step

# Fewer rows than this do not show their spacing.
_TELLING_ROWS = 10
# Yahoo is asked again for this much of the past, in which it may report an action late.
_RECENT_DAYS, _RECENT_BARS = 45, 3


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


def take_step(path: Path, as_of: str, accept: Collection[str], dry_run: bool) -> StepResult:
    """Read the source before taking the lock, so that a slow download keeps nobody waiting."""
    while True:
        with store.reading(path) as db:
            history, version = SeenPrices.load(db), _last_write(db)
            if as_of < history.dates[-1]:
                return _no_new_bar(Book(db, MAIN, history), [])
            request = _request(db, history)
        folder = history.settings.folder(path)
        reading = read(history.settings.source, folder, as_of, request)
        with store.rehearsal(path) if dry_run else store.writing(path) as db:
            # Otherwise another write came in between, and may need something else of the source.
            if _last_write(db) == version:
                return _advance(db, history, folder, reading, as_of, accept)


def _last_write(db: sqlite3.Connection) -> int:
    return db.execute("SELECT max(step) FROM steps").fetchone()[0]


def _request(db: sqlite3.Connection, history: SeenPrices) -> Request:
    """After a migration all is read once, for the rows and capital gains that schema 1 lacked."""
    settings, dates = history.settings, history.dates
    (step,) = db.execute("SELECT step FROM bars WHERE date = ?", (dates[-1],)).fetchone()
    if settings.source.files or step <= settings.last_old_step:
        return Request(settings.assets, dates[-1])
    start = str(np.datetime64(dates[-1]) - np.timedelta64(_RECENT_DAYS, "D"))
    first = max(min(bisect.bisect_left(dates, start), len(dates) - _RECENT_BARS), 0)
    recent = pd.DataFrame(history.latest[first:], pd.DatetimeIndex(dates[first:]), settings.symbols)
    return Request(settings.assets, dates[-1], recent)


def _no_new_bar(book: Book, notes: list[Note]) -> StepResult:
    book.apply_pending()
    orders = tickets(book.db, after=book.history.dates[-1])
    return StepResult([], orders, book.value, [note.text for note in _untold(book.db, notes)])


def _advance(
    db: sqlite3.Connection,
    before: SeenPrices,
    folder: Path,
    reading: Reading,
    as_of: str,
    accept: Collection[str],
) -> StepResult:
    """Run the bars of `reading` that the account lacks. With none, nothing is written."""
    _check_spacing(before.settings, reading)
    (history, notes), known = reconcile(before, reading), len(before.dates)
    settings, start = history.settings, day_after(before.dates[-1])
    main, twin = (Book(db, name, history) for name in BOOKS)
    held = (main.shares != 0) | (twin.shares != 0)
    concerns = list(guards.check_data(history, known, reading, as_of, held))
    code = fingerprints(settings.strategies_from(start), folder)
    concerns += [
        Note("strategy", f"The strategy's file {folder / file} has changed.")
        for file in code
        if code[file] != settings.code.get(file)
    ]
    notes += guards.enforce(concerns, accept)
    if len(history.dates) == known:
        return _no_new_bar(main, notes)
    if len(settings.assets) > len(before.settings.assets):
        settings.check_costs(history.dates[-1])
        notes += guards.check_newcomers(history, known, len(before.settings.assets))
    panels: Panels = {}
    found = _run(main, folder, reading.newest, panels) + _run_twin(twin, folder, reading, panels)
    for bar, asset, note in guards.find_splits(history, known):
        if any(book.held_before(history.dates[bar])[asset] for book in (main, twin)):
            found.append(note)
    concerns = [note for note in found if note.kind in STOPS]
    notes += [note for note in found if note.kind not in STOPS] + guards.enforce(concerns, accept)
    notes = _untold(db, notes)
    source = dataclasses.replace(settings.source, followed=reading.exchange)
    settings = dataclasses.replace(settings, code=code, source=source)
    dataclasses.replace(history, settings=settings).save(db, before, log_step(db, as_of, notes))
    orders = tickets(db, after=before.dates[-1])
    return StepResult(history.dates[known:], orders, main.value, [text for _, text in notes])


def _untold(db: sqlite3.Connection, notes: list[Note]) -> list[Note]:
    """Leave out what has been said once and is still so."""
    query = "SELECT 1 FROM notes WHERE kind IN ('revision', 'replay', 'forecast') AND text = ?"
    return [note for note in notes if not db.execute(query, (note.text,)).fetchone()]


def _check_spacing(settings: AccountSettings, reading: Reading) -> None:
    market = reading.market
    if len(market) >= _TELLING_ROWS and market.periods_per_year != settings.periods_per_year:
        raise DataError(
            f"The source now has {market.periods_per_year:g} bars a year, and the account "
            f"{settings.periods_per_year:g}. Give it prices as often as before."
        )


def _run_twin(book: Book, folder: Path, reading: Reading, panels: Panels) -> list[Note]:
    """A twin that cannot decide falls behind, and blocks nothing."""
    last = book.history.dates[book.next_bar - 1]
    book.db.execute("SAVEPOINT twin")
    try:
        with without_advice():
            notes = _run(book, folder, reading.newest, panels)
        return [note for note in notes if note.kind == "replay"]
    except TrackerError as error:
        book.db.execute("ROLLBACK TO twin")
        return [Note("twin", f"The twin stays at {last}, as does BT. {error}")]


def _run(book: Book, folder: Path, newest: str, panels: Panels) -> list[Note]:
    """Bring a book up to date, or to ruin. Return notes, and excesses of turnover."""
    dates, limit, notes = book.history.dates, book.settings.limits.turnover, []
    changes = {bisect.bisect_left(dates, entry.date) for entry in book.settings.of_kind(STRATEGY)}
    starts = [book.next_bar, *sorted(bar for bar in changes if book.next_bar < bar < len(dates))]
    for start, stop in itertools.pairwise([*starts, len(dates)]):
        if book.value <= 0:
            break
        decider = Decider(book, folder, start, panels)
        for bar in range(start, stop):
            decide, cap = functools.partial(decider.decide, bar), decider.strategy._turnover_cap
            turnover = book.run(decider.panel, bar, decide, cap, dates[bar] < newest)
            if limit is not None and turnover > limit:
                text = f"The rebalance of {dates[bar]} trades {turnover:.1%} of the account's value"
                notes.append(Note("turnover", f"{text} (the limit is {100 * limit:g}%)."))
            if book.value <= 0:
                break
        decider.save()
        notes += decider.notes
        if book.name == MAIN and book.value > 0:
            notes += add_forecasts(decider)
    return notes
