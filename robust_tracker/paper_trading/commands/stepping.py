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
from robust_tracker.paper_trading.errors import STOPS
from robust_tracker.paper_trading.feed import guards
from robust_tracker.paper_trading.feed.history import SeenPrices, day_after
from robust_tracker.paper_trading.feed.reading import read
from robust_tracker.paper_trading.feed.reconcile import reconcile
from robust_tracker.paper_trading.runner import Panels, StoredRunner, without_advice
from robust_tracker.paper_trading.settings import AccountSettings, fingerprints
from robust_tracker.paper_trading.sources import Reading, Request
from robust_tracker.paper_trading.store import file as account_file
from robust_tracker.paper_trading.store.rows import Note
from robust_tracker.paper_trading.store.schema import ALPACA, SIMULATED, TWIN
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.alpaca import Alpaca
from robust_tracker.paper_trading.venues.book import main_book
from robust_tracker.paper_trading.venues.runner import RealRunner
from robust_tracker.paper_trading.views.orders import open_orders, orders_after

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
    while True:
        with account_file.reading(path) as store:
            history, version = SeenPrices.load(store), store.last_write()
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
            if history.settings.venue != ALPACA:
                history, notes = advance(store, history)
                return _result(store, history, last, notes)
            broker = Alpaca(history.settings, reading.actions, as_of)
            history, notes = broker.around(store, advance, accept, dry_run)
            notes = broker.take_notes() + notes
            if dry_run:
                return _result(store, SeenPrices.load(store), last, notes)
        # The orders are committed before one is sent. The lock lets only one step send.
        with account_file.writing(path) as store:
            broker.send(store)
            result = _result(store, SeenPrices.load(store), last, notes + broker.take_notes())
        if broker.starved:
            warnings.warn(
                f"Purchases of the last rebalance expired unsent ({broker.starved}), so their "
                "money stayed in cash. After each rebalance, step again while the market is open.",
                TrackerWarning,
                stacklevel=3,
            )
        return result


def _request(store: Store, history: SeenPrices) -> Request:
    """After a migration all is read once, for the rows and capital gains that schema 1 lacked."""
    settings, dates = history.settings, history.dates
    _, step = store.last_bar()
    if settings.source.files or step <= settings.last_old_step:
        return Request(settings.assets, dates[-1])
    start = str(np.datetime64(dates[-1]) - np.timedelta64(_RECENT_DAYS, "D"))
    first = max(min(bisect.bisect_left(dates, start), len(dates) - _RECENT_BARS), 0)
    recent = pd.DataFrame(history.latest[first:], pd.DatetimeIndex(dates[first:]), settings.symbols)
    return Request(settings.assets, dates[-1], recent)


def _result(store: Store, history: SeenPrices, last: str, notes: list[str]) -> StepResult:
    """`last` is the last bar before the step."""
    book, bars = main_book(store, history), history.dates[bisect.bisect(history.dates, last) :]
    if not bars or history.settings.venue != SIMULATED:
        book.apply_pending()
    orders = orders_after(store, history, last)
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
    main, twin = main_book(store, history), StoredBook(store, TWIN, history)
    held = (main.book.shares != 0) | (twin.book.shares != 0)
    concerns = list(guards.check_data(history, known, reading, as_of, held))
    code = fingerprints(settings.strategies_from(start), folder)
    concerns += [
        Note("strategy", f"The strategy's file {folder / file} has changed.")
        for file in code
        if code[file] != settings.code.get(file)
    ]
    notes += guards.enforce(concerns, accept)
    if len(history.dates) == known:
        return before, [note.text for note in store.untold(notes)]
    if len(settings.assets) > len(before.settings.assets):
        settings.check_costs(history.dates[-1])
        notes += guards.check_newcomers(history, known, len(before.settings.assets))
    panels: Panels = {}
    runner = StoredRunner if settings.venue == SIMULATED else RealRunner
    found = runner.run(main, folder, reading.newest, panels)
    found += _run_twin(twin, folder, reading, panels)
    for bar, asset, note in guards.find_splits(history, known):
        if any(book.shares_before(history.dates[bar])[asset] for book in (main, twin)):
            found.append(note)
    concerns = [note for note in found if note.kind in STOPS]
    notes += [note for note in found if note.kind not in STOPS] + guards.enforce(concerns, accept)
    notes = store.untold(notes)
    source = dataclasses.replace(settings.source, followed=reading.exchange)
    settings = dataclasses.replace(settings, code=code, source=source)
    dataclasses.replace(history, settings=settings).save(
        store, before, store.log_step(as_of, notes)
    )
    return history, [text for _, text in notes]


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
