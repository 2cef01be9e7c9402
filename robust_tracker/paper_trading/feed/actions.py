"""Give each new split and distribution, reported or declared, the bar that books it."""

import bisect
import math
from typing import Any

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.data.periods import label_text
from robust_tracker.paper_trading.feed.downloads import factor_of
from robust_tracker.paper_trading.feed.history import (
    MOVED_DAYS,
    PLAIN_MOVE,
    RESTATED_DAYS,
    SeenPrices,
    key_of,
    shows_fall,
)
from robust_tracker.paper_trading.sources import Action, Reading, days_between
from robust_tracker.paper_trading.store.rows import Note
from robust_tracker.paper_trading.store.schema import (
    ADJUSTMENT,
    DISTRIBUTIONS,
    DIVIDEND,
    SIMULATED,
    SPLIT,
)


def book_reported(
    history: SeenPrices, reading: Reading, dates: list[str], latest: Floats, seen: Floats
) -> tuple[list[Action], list[Note]]:
    """Give the source's new actions their bars.

    If the stored `latest` prices were already adjusted for a late split, that is undone in place.
    """
    settings, known = history.settings, len(history.dates)
    booked = {key_of(action): action for action in history.actions}
    vanished, declared = _vanished(history, reading), declared_actions(history)
    actions, notes, spin_offs = [], [], settings.reorganisations(is_real=True)
    for action in reading.actions:
        is_ours = action.symbol in settings.symbols and dates[0] < action.ex_date <= dates[-1]
        if not is_ours or any(is_same(action, other) for other in declared):
            continue
        if key_of(action) not in booked and any(history.stands_for(action, x) for x in spin_offs):
            continue
        if action.kind in DISTRIBUTIONS and _was_one_dividend(action, reading, booked):
            continue
        earlier = booked.get(key_of(action)) or _moved(action, vanished)
        if earlier is not None:
            if earlier.ex_date != action.ex_date or abs(earlier.value / action.value - 1) > 1e-3:
                text = f"The source revised {name_of(earlier)} to {action.value:.6g} on "
                text += f"{action.ex_date}. The account keeps what it has already booked."
                notes.append(Note("revision", text))
            continue
        bar = bisect.bisect_left(dates, action.ex_date)
        if max(bar, known) == len(dates):
            continue
        remark = ""
        if bar < known:
            column, remark = settings.symbols.index(action.symbol), ", reported late"
            if _was_in_prices(history, action, latest[:bar, column] / seen[:bar, column]):
                latest[:bar, column] *= action.value
                action = action._replace(factor=1.0)
                if settings.venue == SIMULATED:
                    remark = ", without new shares: the account added them when the prices changed"
            elif action.ex_date < settings.opened:
                action = action._replace(factor=1.0)
        actions.append(action._replace(date=dates[max(bar, known)]))
        if action.ex_date > settings.opened:
            notes.append(Note(action.kind, f"Booked {name_of(action)}{remark}.", action.symbol))
    return actions, notes


def declared_actions(history: SeenPrices) -> list[Action]:
    """The user's splits and dividends, booked or not."""
    return [
        Action("", entry.detail["symbol"], entry.kind, entry.date, value, value)
        for entry in history.settings.of_kind(SPLIT, DIVIDEND)
        for value in [entry.detail["value"]]
    ]


def still_to_book(history: SeenPrices) -> list[Action]:
    """The declared actions whose ex-date the history has reached, and which it lacks."""
    declared = [each for each in declared_actions(history) if each.ex_date <= history.dates[-1]]
    booked = set(map(key_of, history.actions)) if declared else set()
    due = [action for action in declared if key_of(action) not in booked]
    return sorted(due, key=lambda action: (action.ex_date, action.kind != SPLIT))


def book_declared(history: SeenPrices, known: int) -> tuple[list[Action], list[Note]]:
    """Book the user's actions in a history whose bars from `known` on are new."""
    actions: list[Action] = []
    notes = []
    for action in still_to_book(history):
        remark = "as declared"
        if action.kind == DIVIDEND:
            price = _close_before(history, action, [*history.actions, *actions])
            action = action._replace(factor=factor_of(action.value / price) if price > 0 else 1.0)
        elif not is_missing_from_prices(history, action):
            action = action._replace(factor=1.0)
        if action.kind == SPLIT and action.factor == 1 and history.settings.venue == SIMULATED:
            remark = "without new shares: the prices are already adjusted, or the date is wrong"
        bar = max(bisect.bisect_left(history.dates, action.ex_date), known)
        actions.append(action._replace(date=history.dates[bar]))
        notes.append(Note(action.kind, f"Booked {name_of(action)}, {remark}."))
    return actions, notes


def is_missing_from_prices(history: SeenPrices, split: Action) -> bool:
    """Whether the account's returns still hold a split's false move, as far as they can tell."""
    if abs(math.log(split.value)) < PLAIN_MOVE:
        return not was_restated(history, split)
    prices = history.adjusted[:, history.settings.symbols.index(split.symbol)]
    return shows_fall(prices, bisect.bisect_left(history.dates, split.ex_date), split.value)


def was_restated(history: SeenPrices, split: Action) -> bool:
    """Whether the source has scaled its old closes by about the split's ratio, around its date."""
    size = math.log(split.value)
    earliest = MOVED_DAYS if abs(size) < PLAIN_MOVE else RESTATED_DAYS
    return any(
        (other.symbol, other.kind) == (split.symbol, ADJUSTMENT)
        and days_between(other.date, split.ex_date) <= earliest
        and abs(math.log(other.factor) - size) < abs(size) / 4
        for other in history.actions
    )


def is_same(action: Action, declared: Action) -> bool:
    """Whether a declaration stands for an action. A dividend is all the cash of its ex-date."""
    if action.symbol != declared.symbol:
        return False
    if declared.kind == DIVIDEND:
        return action.kind in DISTRIBUTIONS and action.ex_date == declared.ex_date
    return (
        action.kind == SPLIT and abs(days_between(action.ex_date, declared.ex_date)) <= MOVED_DAYS
    )


def name_of(action: Action) -> str:
    """Name an action in a sentence."""
    size = f"{action.value:.6g} {'for 1' if action.kind == SPLIT else 'a share'}"
    return f"{action.symbol}'s {action.kind} of {action.ex_date} ({size})"


def _close_before(history: SeenPrices, dividend: Action, actions: list[Action]) -> float:
    """The last close before an ex-date, for one share of that date."""
    dates, closes = history.rows if history.rows.dates else (history.dates, history.closes)
    column = history.settings.symbols.index(dividend.symbol)
    prices = closes[: bisect.bisect_left(dates, dividend.ex_date), column]
    prices, same_day = prices[~np.isnan(prices)], (dividend.symbol, SPLIT, dividend.ex_date)
    splits = math.prod(other.value for other in actions if key_of(other) == same_day)
    return float(prices[-1]) / splits if prices.size else math.nan


def _was_one_dividend(action: Action, reading: Reading, booked: dict[Any, Action]) -> bool:
    """Whether all of that day's cash is booked. Release 0.3.0 took a file's gains for dividends."""
    dividend = booked.get(key_of(action._replace(kind=DIVIDEND)))
    if dividend is None or (math.isclose(dividend.value, action.value) and action.kind == DIVIDEND):
        return False
    paid = sum(other.value for other in reading.actions if is_same(other, dividend))
    return math.isclose(paid, dividend.value, rel_tol=1e-3)


def _vanished(history: SeenPrices, reading: Reading) -> list[Action]:
    """The booked actions that the source no longer lists, among the dates that it was asked."""
    if not reading.actions:
        return []
    listed, rows = set(map(key_of, reading.actions)), reading.rows.prices
    firsts = dict(zip(rows.columns, rows.index[rows.notna().to_numpy().argmax(0)], strict=True))
    starts = {symbol: label_text(day) for symbol, day in firsts.items()}
    start = label_text(rows.index[0])
    return [
        action
        for action in history.actions
        if action.ex_date > starts.get(action.symbol, start) and key_of(action) not in listed
    ]


def _moved(action: Action, vanished: list[Action]) -> Action | None:
    for other in vanished:
        is_near = abs(days_between(other.ex_date, action.ex_date)) <= MOVED_DAYS
        if is_near and (other.symbol, other.kind) == (action.symbol, action.kind):
            return other
    return None


def _was_in_prices(history: SeenPrices, action: Action, ratios: Floats) -> bool:
    """Whether the source had scaled the prices before a split without announcing it."""
    if action.kind != SPLIT:
        return False
    ratios = ratios[~np.isnan(ratios)]
    if ratios.size == 0:
        return not is_missing_from_prices(history, action)
    return bool(abs(np.log(ratios[-1] * action.value)) < abs(np.log(ratios[-1])))
