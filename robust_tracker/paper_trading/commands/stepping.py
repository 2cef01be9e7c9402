"""One step: new bars, safeguards, decisions and fills."""

import bisect
import dataclasses
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.data.periods import date_argument, label_text
from robust_tracker.data.yahoo import history as yahoo_history
from robust_tracker.errors import DataError, TrackerError, TrackerWarning
from robust_tracker.paper_trading.book import StoredBook
from robust_tracker.paper_trading.errors import STOPS, AccountError
from robust_tracker.paper_trading.feed import guards
from robust_tracker.paper_trading.feed.actions import declared_actions, is_same, name_of
from robust_tracker.paper_trading.feed.history import SeenPrices, day_after
from robust_tracker.paper_trading.feed.notes import summed_up
from robust_tracker.paper_trading.feed.reading import read
from robust_tracker.paper_trading.feed.reconcile import reconcile
from robust_tracker.paper_trading.runner import Panels, StoredRunner, without_advice
from robust_tracker.paper_trading.settings import AccountSettings, fingerprints
from robust_tracker.paper_trading.sources import Reading, Request
from robust_tracker.paper_trading.store import file as account_file
from robust_tracker.paper_trading.store.rows import Note
from robust_tracker.paper_trading.store.schema import ALPACA, BOOKS, MAIN, SIMULATED, SPLIT, TWIN
from robust_tracker.paper_trading.store.tables import END, Store
from robust_tracker.paper_trading.venues.alpaca import Alpaca
from robust_tracker.paper_trading.venues.book import RealBook, main_book
from robust_tracker.paper_trading.venues.runner import RealRunner, rebook
from robust_tracker.paper_trading.venues.timeline import Timeline
from robust_tracker.paper_trading.views.attention import on_old_orders
from robust_tracker.paper_trading.views.orders import open_orders, orders_after, waiting_orders

# Fewer rows than this do not show their spacing.
_TELLING_ROWS = 10
# Yahoo is asked again for this much of the past, in which it may report an action late.
_RECENT_DAYS, _RECENT_BARS = 45, 3
_ATTEMPTS = 100  # while other programs keep writing to the account


@dataclass(frozen=True, eq=False)
class StepResult:
    """What a step did, or in a dry run would do.

    Attributes
    ----------
    bars : list of str
        The dates of the new bars; none if the account was up to date.
    orders : DataFrame
        The orders of those bars, as `PaperAccount.orders` lists them.
    value : float
        The account's value after those bars.
    notes : list of str
        Splits and dividends, changes to old prices, and the safeguards that you overrode.
    open_orders : DataFrame
        All orders that are still to be filled, as `PaperAccount.open_orders` lists them.
    """

    bars: list[str]
    orders: pd.DataFrame
    value: float
    notes: list[str]
    open_orders: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)


def resolve_date(as_of: Any) -> str:
    """Return the given date, or the local date today."""
    if as_of is None:
        return label_text(yahoo_history.current_time().to_pydatetime().astimezone())
    return label_text(date_argument("as_of", as_of, last=True))


def take_step(path: Path, as_of: str, accept: Collection[str], dry_run: bool) -> StepResult:
    """Read the source before taking the lock, so that a slow download keeps nobody waiting."""
    for _ in range(_ATTEMPTS):
        with account_file.reading(path) as store:
            history, version = SeenPrices.load(store, as_of), store.last_write()
            if (
                history.settings.closing <= history.dates[-1]
                and main_book(store, history).is_closed
            ):
                closed = "The account is closed, and trades no more."
                return _result(store, history, history.dates[-1], [closed])
            if as_of < history.dates[-1]:
                return _result(store, history, history.dates[-1], [])
            request = _request(store, history)
        folder = history.settings.folder(path)
        reading = read(history.settings.source, folder, as_of, request)
        advance = partial(_advance, folder=folder, reading=reading, as_of=as_of, accept=accept)
        last = history.dates[-1]
        with account_file.rehearsal(path) if dry_run else account_file.writing(path) as store:
            if store.last_write() != version:
                continue  # Another write came in between, and may need more of the source.
            history, coming = _declare_coming_splits(store, history, reading)
            if history.settings.venue != ALPACA:
                history, notes = advance(store, history)
                return _result(store, history, last, coming + notes)
            broker = Alpaca(history.settings, as_of)
            history, notes = broker.around(store, advance, accept, dry_run)
            notes = coming + broker.take_notes() + notes
            if dry_run:
                return _result(store, SeenPrices.load(store, as_of), last, notes)
        # The orders are committed before one is sent. The lock lets only one step send.
        with account_file.writing(path) as store:
            broker.send(store)
            result = _result(
                store, SeenPrices.load(store, as_of), last, notes + broker.take_notes()
            )
        if broker.starved:
            warnings.warn(
                f"Purchases of the last rebalance expired unsent ({broker.starved}), so their "
                "money stayed in cash. After each rebalance, step again while the market is open.",
                TrackerWarning,
                stacklevel=3,
            )
        return result
    raise AccountError(
        f"Other programs keep writing to {path}. Step again when they have finished."
    )


def _declare_coming_splits(
    store: Store, history: SeenPrices, reading: Reading
) -> tuple[SeenPrices, list[str]]:
    """Enter the splits after the last finished bar, since a broker has already applied them."""
    settings, last = history.settings, label_text(reading.market.prices.index[-1])
    coming = [
        x
        for x in reading.actions
        if x.kind == SPLIT
        and max(last, history.dates[-1]) < x.ex_date <= history.as_of
        and x.symbol in settings.assets
        and (settings.venue == ALPACA or guards.usual_split(x.value))
        and not any(is_same(x, declared) for declared in declared_actions(history))
    ]
    if settings.venue == SIMULATED or not coming:
        return history, []
    notes = [
        Note(SPLIT, f"The shares and the open orders now follow {name_of(x)}.") for x in coming
    ]
    step = store.log_step(history.as_of, notes)
    for split in coming:
        store.add_instruction(
            step, split.ex_date, SPLIT, {"symbol": split.symbol, "value": split.value}
        )
    return SeenPrices.load(store, history.as_of), [note.text for note in notes]


def _request(store: Store, history: SeenPrices) -> Request:
    """What to ask of the source: from Yahoo, only the recent bars.

    An account of schema 1 asks for everything once, as it stored no daily rows or capital gains.
    """
    settings, dates = history.settings, history.dates
    _, step = store.last_bar()
    if settings.source.files or step <= settings.last_old_step:
        return Request(settings.assets, dates[-1])
    start = str(np.datetime64(dates[-1]) - np.timedelta64(_RECENT_DAYS, "D"))
    first = max(min(bisect.bisect_left(dates, start), len(dates) - _RECENT_BARS), 0)
    recent = pd.DataFrame(history.latest[first:], pd.DatetimeIndex(dates[first:]), settings.symbols)
    return Request(settings.assets, dates[-1], recent)


def _result(store: Store, history: SeenPrices, last: str, notes: list[str]) -> StepResult:
    """Sum up a step for the user. `last` is the account's last bar before that step."""
    book, bars = main_book(store, history), history.dates[bisect.bisect(history.dates, last) :]
    if not bars or history.settings.venue != SIMULATED:
        book.apply_pending()
    orders = orders_after(store, history, last)
    if bars and history.settings.venue != SIMULATED:
        notes = [*notes, *on_old_orders(waiting_orders(store, history), bars[-1])]
    return StepResult(bars, orders, book.value, notes, open_orders(store, history))


def _advance(
    store: Store,
    before: SeenPrices,
    folder: Path,
    reading: Reading,
    as_of: str,
    accept: Collection[str],
) -> tuple[SeenPrices, list[str]]:
    """Run the bars of `reading` that the account lacks. With none, nothing is written."""
    _check_spacing(before.settings, reading)
    (history, notes), known = reconcile(before, reading), len(before.dates)
    settings, start = history.settings, day_after(before.dates[-1])
    held, twins = (_held(store, history, book) for book in BOOKS)
    concerns = list(
        guards.check_data(history, known, reading, as_of, np.isin(settings.assets, [*held, *twins]))
    )
    code = fingerprints(settings.strategies_from(start), folder)
    edits = [
        Note("strategy", f"The strategy's file {folder / file} has changed.")
        for file in code
        if code[file] != settings.code.get(file)
    ]
    if len(history.dates) == known or (edits and "strategy" not in accept):
        notes += guards.enforce(concerns + edits, accept)
        return before, [note.text for note in store.untold(summed_up(notes, held))]
    if len(settings.assets) > len(before.settings.assets):
        settings.check_costs(history.dates[-1])
        notes += guards.check_newcomers(history, known, len(before.settings.assets))
    concerns += edits
    try:
        found = _run_books(store, before, history, folder, reading)
    except TrackerError:
        guards.enforce(concerns, accept)  # A doubtful price may well be the cause.
        raise
    held |= _held(store, history, MAIN) | store.wanted(MAIN, before.dates[-1])
    found += guards.find_restatements(history, history.actions[len(before.actions) :], held)
    if not settings.source.accounts_for_splits:
        for bar, asset, note in guards.find_splits(history, known):
            if any(
                store.shares_before(book, history.dates[bar], [settings.assets[asset]])[0]
                for book in BOOKS
            ):
                found.append(note)
    concerns += [note for note in found if note.kind in STOPS]
    watched = {"", settings.index, *held}
    notes += [_passed_over(x) for x in concerns if x.symbol not in watched]
    notes += guards.enforce([x for x in concerns if x.symbol in watched], accept)
    notes += [note for note in found if note.kind not in STOPS]
    notes = store.untold(summed_up(notes, watched))
    source = dataclasses.replace(settings.source, followed=reading.exchange)
    settings = dataclasses.replace(settings, code=code, source=source)
    dataclasses.replace(history, settings=settings).save(
        store, before, store.log_step(as_of, notes)
    )
    return history, [note.text for note in notes]


def _held(store: Store, history: SeenPrices, name: str) -> set[str]:
    """The assets that a book holds now, or that its latest target wants."""
    book = main_book(store, history) if name == MAIN else StoredBook(store, name, history)
    is_held = book.book.shares != 0
    if isinstance(book, RealBook):
        is_held |= np.isin(
            book.assets, [x.symbol for x in book.timeline.activities if x.date > book.date]
        )
    _, target = store.latest_target(name, END, book.assets) or ("", 0.0)
    return {book.assets[i] for i in np.flatnonzero(is_held | (target != 0))}


def _passed_over(concern: Note) -> Note:
    text = f"{concern.text} The step went on, because the account neither holds nor buys it."
    return Note(f"other {concern.kind}", text, concern.symbol)


def _run_books(
    store: Store, before: SeenPrices, history: SeenPrices, folder: Path, reading: Reading
) -> list[Note]:
    runner, panels = StoredRunner, Panels()
    if history.settings.venue != SIMULATED:  # The source may have reported an action late.
        runner = RealRunner
        rebook(store, Timeline(store, before), history, before.dates[-1])
    notes = runner.run(main_book(store, history), folder, reading.newest, panels)
    return notes + _run_twin(StoredBook(store, TWIN, history), folder, reading, panels)


def _check_spacing(settings: AccountSettings, reading: Reading) -> None:
    market = reading.market
    if len(market) >= _TELLING_ROWS and market.periods_per_year != settings.periods_per_year:
        raise DataError(
            f"The source now has {market.periods_per_year:g} bars a year, but the account was "
            f"opened with {settings.periods_per_year:g}. Give prices at the earlier frequency."
        )


def _run_twin(book: StoredBook, folder: Path, reading: Reading, panels: Panels) -> list[Note]:
    """A twin that cannot decide falls behind, and blocks nothing."""
    last = book.history.dates[book.next_bar - 1]
    try:
        with book.store.attempt(), without_advice():
            notes = StoredRunner.run(book, folder, reading.newest, panels)
        return [note for note in notes if note.kind == "replay"]
    except TrackerError as error:
        text = (
            f"The non-robust twin cannot go on, so the comparison with it ends at {last}. The "
            f"account itself is not affected. {error}"
        )
        return [Note("twin", text)]
