"""Add the source's new bars to the history, whatever the source did to the old ones."""

import bisect
import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.market import Market
from robust_tracker.data.periods import period_numbers
from robust_tracker.paper_trading.feed.actions import book_declared, book_reported, declared_actions
from robust_tracker.paper_trading.feed.currencies import with_rates
from robust_tracker.paper_trading.feed.history import COMPARED, SeenPrices
from robust_tracker.paper_trading.feed.members import admit, closes_on, follow_index, newcomers
from robust_tracker.paper_trading.feed.scores import follow_scores
from robust_tracker.paper_trading.sources import NOISE, Action, Reading
from robust_tracker.paper_trading.store.rows import Dated, Note
from robust_tracker.paper_trading.store.schema import ADJUSTMENT, SIMULATED, SPLIT

# Re-adjusted prices are rounded anew, often to cents.
_ROUNDING = 5e-3


def reconcile(history: SeenPrices, reading: Reading) -> tuple[SeenPrices, list[Note]]:
    """Return the longer history, and notes on actions and on what the source has changed."""
    known, labels = len(history.dates), _labels(reading.market)
    dates = [*history.dates, *_new_dates(history, labels)]
    if known:
        history = admit(history, reading, newcomers(history.settings, reading))
    symbols, first = history.settings.symbols, max(known - COMPARED, 0)
    seen = np.full((len(dates), len(symbols)), np.nan)
    seen[first:] = closes_on(reading.market, dates[first:], symbols)
    latest = history.latest.copy()
    actions, notes = book_reported(history, reading, dates, latest, seen)
    notes += _left_out(history, reading, labels, dates[first:])
    said, says = latest[first:], seen[first:known]
    ratios = said / says
    changed = (np.abs(ratios - 1) > NOISE) | (np.isnan(said) & ~np.isnan(says))
    said[changed] = says[changed]
    adjustments, restored = [], {}
    for i in np.flatnonzero(changed.any(axis=0)):
        symbol, factor = symbols[i], _readjustment(ratios[:, i])
        if factor != 1 and len(dates) > known:
            action = Action(dates[known], symbol, ADJUSTMENT, dates[known], factor, factor)
            ex_date = _declared_cause(history, action, dates[-1])
            if ex_date is None:
                adjustments.append(action)
                notes += (
                    [_on_adjustment(history, action)] if history.settings.venue == SIMULATED else []
                )
            else:  # The account keeps closes as they were traded, and books what was declared.
                restored[symbol] = ex_date, factor
        notes += _revisions(symbol, history.dates[first:], changed[:, i], ratios[:, i], factor)
    if len(dates) == known:
        return history, notes
    closes, rows = np.vstack([history.closes, seen[known:]]), _rows(history, reading, dates[-1])
    for symbol, (ex_date, factor) in restored.items():
        for labels, values in [Dated(dates, closes), *[rows] * bool(rows.dates)]:
            span = slice(
                bisect.bisect_right(labels, dates[known - 1]), bisect.bisect_left(labels, ex_date)
            )
            values[span, symbols.index(symbol)] *= factor
    longer = dataclasses.replace(
        history,
        dates=dates,
        closes=closes,
        latest=np.vstack([latest, seen[known:]]),
        members=np.vstack([history.members, np.ones(seen[known:].shape, dtype=bool)]),
        actions=[*history.actions, *adjustments, *actions],
        rows=rows,
    )
    longer = with_rates(longer, reading)
    declared, more = book_declared(longer, known)
    if declared:
        longer = dataclasses.replace(longer, actions=[*longer.actions, *declared])
    longer, changes = follow_index(longer, known, reading)
    return follow_scores(longer, known, reading), notes + more + changes


def _labels(market: Market) -> list[str]:
    return market.prices.index.to_numpy().astype("datetime64[D]").astype(str).tolist()


def _new_dates(history: SeenPrices, labels: list[str]) -> list[str]:
    frequency = history.settings.source.frequency
    if not history.dates:
        return labels
    if frequency is None:
        return [label for label in labels if label > history.dates[-1]]
    # A late row may move the date of a week that is already stored.
    last, *periods = period_numbers(pd.DatetimeIndex([history.dates[-1], *labels]), frequency)
    return [label for label, period in zip(labels, periods, strict=True) if period > last]


def _rows(history: SeenPrices, reading: Reading, last: str) -> Dated:
    """The rows behind resampled bars, up to the last bar."""
    settings, rows = history.settings, history.rows
    if settings.source.frequency is None:
        return rows
    labels = _labels(reading.rows)
    if history.dates and not rows.dates:
        rows = _old_rows(history, reading, labels)
    first = bisect.bisect_right(labels, rows.dates[-1]) if rows.dates else 0
    new = labels[first : bisect.bisect_right(labels, last)]
    return rows.then(new, closes_on(reading.rows, new, settings.symbols))


def _old_rows(history: SeenPrices, reading: Reading, labels: list[str]) -> Dated:
    """Daily rows for an account of schema 1: the source's, scaled to fit the stored bars."""
    symbols, bars = history.settings.symbols, history.dates
    dates = sorted({*bars, *(label for label in labels if label < bars[-1])})
    scales = history.closes / closes_on(reading.market, bars, symbols)
    values = closes_on(reading.rows, dates, symbols) * scales[np.searchsorted(bars, dates)]
    values[np.searchsorted(dates, bars)] = history.closes
    kept = np.flatnonzero(~np.isnan(values[:, -1]))
    return Dated([dates[row] for row in kept], values[kept])


def _readjustment(ratios: Floats) -> float:
    """The factor by which the source has divided its past prices, or 1 if it has not.

    A re-adjustment scales the past up to its last bar, and a correction only a part of it.
    Of the last three prices, one that was also corrected is outvoted.
    """
    shared = ratios[~np.isnan(ratios)]
    recent, moved = shared[-3:], np.abs(shared - 1) > NOISE
    if shared.size == 0 or not moved[-1] or moved.mean() <= 0.5:
        return 1.0
    middle = float(recent[np.argsort(np.abs(np.log(recent)))[(recent.size - 1) // 2]])
    return middle if abs(middle - 1) > NOISE else 1.0


def _declared_cause(history: SeenPrices, adjustment: Action, last: str) -> str | None:
    """The ex-date of a declared spin-off, or a real holder's split, behind a restatement."""
    settings, size = history.settings, np.log(adjustment.factor)
    dates = [
        x.ex_date
        for x in settings.reorganisations(is_real=True)
        if history.stands_for(adjustment, x)
    ]
    for split in declared_actions(history) if settings.venue != SIMULATED else []:
        if (split.symbol, split.kind) == (adjustment.symbol, SPLIT) and abs(
            np.log(split.value) - size
        ) < abs(size) / 4:
            dates.append(split.ex_date)
    return next((date for date in dates if history.dates[-1] < date <= last), None)


def _on_adjustment(history: SeenPrices, action: Action) -> Note:
    text = (
        f"The source re-adjusted {action.symbol} after {history.dates[-1]}: old prices were "
        f"divided by {action.factor:.6g}, as happens after a dividend or a split. The account "
        "multiplies its shares by the same factor, so its value does not change."
    )
    return Note(ADJUSTMENT, text, action.symbol)


def _revisions(
    symbol: str, dates: list[str], changed: Flags, ratios: Floats, factor: float
) -> Iterator[Note]:
    if factor != 1:
        changed = changed & ~(np.abs(ratios / factor - 1) <= _ROUNDING)
    if (bars := np.flatnonzero(changed)).size:
        span = dates[bars[0]] if bars.size == 1 else f"{dates[bars[0]]} to {dates[bars[-1]]}"
        moves = factor / ratios[bars] - 1
        size = "filling gaps"
        if not np.isnan(moves).all():
            size = f"by up to {moves[np.nanargmax(np.abs(moves))]:+.3%}"
        yield Note(
            "revision",
            f"The source revised {bars.size} of {symbol}'s prices ({span}), {size}. "
            "The account keeps the prices that it first saw.",
            symbol,
        )


def _left_out(
    history: SeenPrices, reading: Reading, labels: list[str], dates: list[str]
) -> Iterator[Note]:
    settings = history.settings
    for label in sorted(set(labels[bisect.bisect_right(labels, dates[0]) :]) - set(dates)):
        yield Note("revision", f"The source added a past bar, {label}, which the account ignores.")
    if history.dates and not settings.source.assets and reading.constituents is None:
        for name in reading.market.prices.columns.map(str).difference(settings.assets):
            yield Note("revision", f"The source added {name}, which this account does not trade.")
