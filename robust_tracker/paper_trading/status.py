"""An account as it stands: positions, live tracking statistics, and order tickets."""

import bisect
import itertools
import math
import sqlite3
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from robust_tracker import metrics
from robust_tracker.arrays import Floats
from robust_tracker.book.ledger import Ledger, new_entries
from robust_tracker.data.durations import bars_of
from robust_tracker.data.periods import RESAMPLED, label_text, period_numbers
from robust_tracker.metrics import BeatingTime
from robust_tracker.paper_trading import calendars, tables
from robust_tracker.paper_trading.book import Book
from robust_tracker.paper_trading.history import SeenPrices, day_after
from robust_tracker.paper_trading.schema import BOOKS, DEPOSIT, MAIN, STRATEGY
from robust_tracker.paper_trading.settings import AccountSettings

_LATEST_TE = "Latest TE (squared active return)"
_RECENT_NOTES = 10


@dataclass(frozen=True, eq=False)
class Status:
    """An account after its last bar.

    Attributes
    ----------
    date : str or None
        That bar; None before the first step.
    value, cash : float
        They include the deposits and withdrawals that the next bar will book.
    next_rebalance : str or None
        The date of the next rebalance's fills; None after ruin. Without a known exchange it allows
        for no holiday.
    positions : DataFrame
        For each asset held or wanted: shares, price, value, weight, the latest target weight,
        and drift, which is weight minus target.
    stats : DataFrame
        Time-weighted tracking statistics, with a column for the strategy and one for its twin.
    beating_time : BeatingTime
        The strategy's wins, ties and losses against its twin.
    notes : list of str
        The last ten.
    paid_in, gain : float
        The opening value plus deposits less withdrawals, and the value beyond that.
    expected_te, te_bound : float or None
        The annual tracking error to expect in the quarter after the last decision, and the bound
        that it stays below in nine quarters of ten, as fractions. None before a decision.
    realised_te : float or None
        The annual root mean squared active return of the last quarter, or of what there is of one.
    warnings : list of str
        Says so if that has passed the bound that was given at the quarter's start.
    """

    date: str | None
    value: float
    cash: float
    next_rebalance: str | None
    positions: pd.DataFrame
    stats: pd.DataFrame
    beating_time: BeatingTime
    notes: list[str]
    paid_in: float = math.nan
    gain: float = math.nan
    expected_te: float | None = None
    te_bound: float | None = None
    realised_te: float | None = None
    warnings: list[str] = field(default_factory=list)


def read_status(db: sqlite3.Connection, history: SeenPrices) -> Status:
    """Summarise the stored rows. No source is read and no strategy is run."""
    book, settings = Book(db, MAIN, history), history.settings
    paid_in = settings.opening.value + settings.flow("", book.date or "") + book.apply_pending()
    notes = db.execute("SELECT text FROM notes ORDER BY rowid DESC LIMIT ?", (_RECENT_NOTES,))
    stats, beating_time, active = _live_stats(db, history)
    expected, bound = _forecast(db, history.dates[-1])
    realised, warnings = _against_bound(db, history, active)
    return Status(
        book.date,
        book.value,
        book.cash,
        _next_rebalance(db, history) if book.value > 0 else None,
        _positions(book),
        stats,
        beating_time,
        [text for (text,) in notes][::-1],
        paid_in,
        book.value - paid_in,
        expected,
        bound,
        realised,
        warnings,
    )


def tickets(db: sqlite3.Connection, after: str | None) -> pd.DataFrame:
    """The fills after a date, or for None those of the last step that had any. Sales come first."""
    fills = "FROM fills JOIN bars USING (date) WHERE book = 'main' AND shares != 0"
    chosen = f"step = (SELECT max(step) {fills})" if after is None else "date > ?"
    table = tables.select(
        db,
        "SELECT date, symbol, CASE WHEN shares > 0 THEN 'buy' ELSE 'sell' END AS side, "
        f"abs(shares) AS shares, reference_price, reason, catch_up {fills} AND {chosen} "
        "ORDER BY date, side DESC, symbol",
        *([] if after is None else [after]),
    )
    return table.astype({"shares": float, "reference_price": float, "catch_up": bool})


def entry_bar(db: sqlite3.Connection, history: SeenPrices) -> int:
    """The bar of the first fill, as in the backtest. It may be still to come."""
    (first,) = db.execute("SELECT min(date) FROM decisions WHERE book = 'main'").fetchone()
    decided = len(history.dates) if first is None else history.dates.index(first)
    return decided + history.settings.execution.delay


def balances(db: sqlite3.Connection, history: SeenPrices, book: str) -> pd.DataFrame:
    """A book's balances from the entry on."""
    table = tables.select(db, "SELECT * FROM balances WHERE book = ? ORDER BY date", book)
    return table.iloc[entry_bar(db, history) - history.settings.first_bar :]


def value_ledger(history: SeenPrices, rows: pd.DataFrame) -> Ledger:
    """A ledger of some balances from the entry on, with their flows but no assets."""
    settings, dates = history.settings, list(rows["date"])
    value, cost = (rows[name].to_numpy(dtype=float) for name in ("value", "costs"))
    flows = np.zeros(len(dates) + 1)
    for entry in settings.of_kind(DEPOSIT):
        flows[bisect.bisect_left(dates, entry.date)] += entry.detail["amount"]
    cash = value[0] + cost[0] if settings.opening.shares else settings.opening.cash + flows[0]
    flows[0] = 0.0
    entries = new_entries(len(dates), 0)._replace(value=value, cost=cost)
    moved = flows[:-1] if flows[:-1].any() else None
    return Ledger(entries, entries.orders, settings.costs(dates[0]), 0.0, float(cash), moved)


def _positions(book: Book) -> pd.DataFrame:
    query = "SELECT max(date) FROM decisions WHERE book = 'main' AND status != 'held'"
    target = book.target(book.db.execute(query).fetchone()[0])
    prices = book.history.marks[book.next_bar - 1]
    if book.date is None:
        prices = np.array([book.settings.opening.prices.get(x, np.nan) for x in book.assets])
    table = pd.DataFrame({"shares": book.shares, "price": prices}, book.assets)
    table["value"] = np.where(book.shares != 0, book.shares * prices, 0.0)
    table["weight"] = table["value"] / (book.value if book.value > 0 else np.nan)
    table["target"] = (
        0.0 if target is None else target * (1 - book.settings.costs(str(book.date)).reserve)
    )
    table["drift"] = table["weight"] - table["target"]
    shown = table[(table["shares"] != 0) | (table["target"] != 0)]
    return shown.sort_values("value", ascending=False, kind="stable").rename_axis("symbol")


def _live_stats(
    db: sqlite3.Connection, history: SeenPrices
) -> tuple[pd.DataFrame, BeatingTime, Floats]:
    """The statistics, BT, and the strategy's active returns."""
    settings = history.settings.at(day_after(history.dates[-1]))
    levels = history.adjusted[entry_bar(db, history) :, -1]
    table: dict[str, dict[str, float]] = {}
    active: list[Floats] = []
    for book in BOOKS:
        rows = balances(db, history, book)
        returns = value_ledger(history, rows).returns() if len(rows) else np.empty(0)
        index = (levels[1:] / levels[:-1] - 1.0)[: returns.size]
        active.append(returns - index)
        value = rows["value"].iloc[-1] if len(rows) else Book(db, book, history).value
        figures = {"Value": value, "Periods": returns.size}
        if returns.size:
            turnover = rows["turnover"].to_numpy(dtype=float)[1:]
            figures[_LATEST_TE] = active[-1][-1] ** 2
            figures |= metrics.tracking_stats(returns, index, turnover, settings.periods_per_year)
        table[settings.names[book]] = figures
    # A ruined book ends early.
    shared = min(map(len, active))
    beating_time = BeatingTime.of(active[0][:shared], active[1][:shared], settings.loss)
    return pd.DataFrame(table), beating_time, active[0]


def _forecast(db: sqlite3.Connection, date: str) -> tuple[float | None, float | None]:
    query = "SELECT expected, upper FROM forecasts WHERE date <= ? ORDER BY date DESC LIMIT 1"
    return db.execute(query, (date,)).fetchone() or (None, None)


def _against_bound(
    db: sqlite3.Connection, history: SeenPrices, active: Floats
) -> tuple[float | None, list[str]]:
    """A younger account has passed the bound once no calm rest of the quarter could undo that."""
    if not active.size:
        return None, []
    yearly = history.settings.periods_per_year
    recent = active[-(quarter := max(round(yearly / 4), 1)) :]
    start = history.dates[entry_bar(db, history) + active.size - recent.size]
    realised, (_, bound) = math.sqrt(yearly * np.mean(recent**2)), _forecast(db, start)
    if bound is None or realised * math.sqrt(recent.size / quarter) <= bound:
        return realised, []
    return realised, [
        f"The tracking error since {start} is {realised:.2%} a year, above the bound of "
        f"{bound:.2%} that was forecast then. That should happen in one quarter of ten. Check the "
        "prices for errors, or hold more assets."
    ]


def _next_rebalance(db: sqlite3.Connection, history: SeenPrices) -> str:
    settings, known, delay = history.settings, len(history.dates), history.settings.execution.delay
    dates = history.dates if known > settings.first_bar else [*history.dates, settings.opened]
    changes = (max(entry.date, settings.opened) for entry in settings.of_kind(STRATEGY))
    starts, count = sorted({settings.opened, *changes}), 8
    while True:
        labels = [*dates, *_coming_bars(pd.Timestamp(dates[-1]), settings, count)]
        for since, until in itertools.pairwise([*starts, "9999"]):
            query = "SELECT min(date) FROM decisions WHERE book = 'main' AND date >= ? AND date < ?"
            (decided,) = db.execute(query, (since, until)).fetchone()
            first = bisect.bisect_left(labels, decided or max(since, day_after(history.dates[-1])))
            rule = settings.at(since).strategies[MAIN]["rebalance"]
            bars = np.arange(first, bisect.bisect_left(labels, until))
            if rule in RESAMPLED:
                periods = period_numbers(pd.DatetimeIndex([labels[bar] for bar in bars]), rule)
                bars = bars[np.diff(periods, prepend=-np.inf) != 0]
            else:
                bars = bars[:: bars_of(rule, settings.periods_per_year)]
            for bar in bars[(bars + delay >= known) & (bars + delay < len(labels))]:
                return labels[bar + delay]
        count *= 2


def _coming_bars(last: pd.Timestamp, settings: AccountSettings, count: int) -> list[str]:
    """The dates of about `count` more bars."""
    source, yearly = settings.source, settings.periods_per_year
    if (source.frequency is not None and last.day_of_week < 5) or 200 < yearly < 300:
        until = last + pd.DateOffset(days=math.ceil(365 * count / yearly))
        days = calendars.sessions(source.followed, last, until).insert(0, last)
        if source.frequency is not None:  # The first period is over, and the last may not be.
            days = days[:-1][np.diff(period_numbers(days, source.frequency)) != 0]
        return days[1:].to_numpy().astype("datetime64[D]").astype(str).tolist()
    months, spacing = int(12 / yearly), pd.DateOffset(days=max(round(365 / yearly), 1))
    spacing = pd.DateOffset(months=months) if yearly in (1, 4, 12) else spacing
    return [label_text(last + spacing * n) for n in range(1, count + 1)]
