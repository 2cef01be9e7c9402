"""The checks that stop a step until the user accepts what they found."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd

from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.periods import label_text
from robust_tracker.paper_trading.errors import STOPS, StepStopped
from robust_tracker.paper_trading.feed import calendars
from robust_tracker.paper_trading.feed.actions import declared_actions, name_of, was_restated
from robust_tracker.paper_trading.feed.history import SeenPrices, key_of
from robust_tracker.paper_trading.feed.members import closes_on
from robust_tracker.paper_trading.sources import Action, Reading
from robust_tracker.paper_trading.store.rows import Note
from robust_tracker.paper_trading.store.schema import (
    ADJUSTMENT,
    DISTRIBUTIONS,
    DIVIDEND,
    MAIN,
    MANUAL,
    MERGER,
    SIMULATED,
    SPLIT,
)
from robust_tracker.paper_trading.store.tables import END

_SHOWN = 5
# New and old shares in the usual splits. Smaller ones cannot be told from an ordinary fall.
_SPLITS = [(5, 4), (4, 3), (3, 2), (5, 2)]
_SPLITS += [pair for n in (2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 50) for pair in ((n, 1), (1, n))]
# A split's bar also has a move of its own, of up to this size.
_SPLIT_TOLERANCE = 0.04
# A restatement of more than this is seldom a dividend.
_LARGEST_DIVIDEND = 0.02
_LATELY = 26  # bars
# A dividend this many times the last, as shares of the price, is probably in another unit.
_HUNDREDFOLD = (50, 200)
_ADVICE = {
    "stale": "Update the prices. Accept old prices only if the market was closed.",
    "missing": (
        "Wait until the source has the prices. If an asset is halted or delisted, accept the "
        "gap: a holding then keeps its last price, and a simulated one is closed if no price "
        "follows. A real holding stays until you declare its merger (`declare_merger` / `paper "
        "merger`). If the symbol has changed, use `change(rename=...)` / `paper change --rename "
        "OLD=NEW`."
    ),
    "jump": (
        "If this is a split, declare it with `declare_split` / `paper split`, and if a spin-off, "
        "with `declare_spin_off` / `paper spin-off`. If the price is wrong, correct the source. "
        "Accept only a real move."
    ),
    "turnover": "See the orders with --dry-run --accept turnover.",
    "strategy": "Restore the file, or accept the new code for all decisions from now on.",
    "dividend": "Look up the cash paid per share on that ex-date, and declare the total in the "
    "price's currency with `declare_dividend` / `paper dividend`. If you accept the doubtful "
    "amount instead, the account books that amount.",
    "broker": "If the account lacks a split, a merger or a new symbol, declare it. If the broker's "
    "records are late, step again later. If you accept the difference, the account takes over the "
    "broker's shares and cash.",
}


def enforce(concerns: Iterable[Note], accept: Collection[str]) -> list[Note]:
    """Raise `StepStopped` unless every concern is accepted. Return them as notes."""
    found = list(concerns)
    reasons = tuple(k for k in STOPS if k not in accept and any(c.kind == k for c in found))
    if not reasons:
        return [Note("accepted", f"Accepted ({x.kind}): {x.text}") for x in found]
    lines = ["The step stopped, and the account is unchanged."]
    for reason in reasons:
        texts = [note.text for note in found if note.kind == reason]
        lines += [f"- {text}" for text in texts[:_SHOWN]]
        if len(texts) > _SHOWN:
            lines.append(f"- And {len(texts) - _SHOWN} more of this kind.")
        lines.append(f"  {_ADVICE[reason]}")
    needed = [kind for kind in STOPS if kind in reasons or kind in accept]
    flags = " ".join(f"--accept {kind}" for kind in needed)
    lines.append(f"To go on, repeat the step with `accept={needed}` / `{flags}`.")
    raise StepStopped("\n".join(lines), reasons)


def check_data(
    history: SeenPrices, known: int, reading: Reading, as_of: str, held: Flags
) -> Iterator[Note]:
    """Find what is suspicious in the bars from `known` on, among the members and `held` assets."""
    settings, dates, limit = history.settings, history.dates, history.settings.limits.stale_days
    newest, today = pd.Timestamp(reading.newest), pd.Timestamp(as_of)
    age = (today - newest).days
    if age > limit and calendars.days_late(reading.exchange, newest, today) > limit:
        yield Note(
            "stale",
            f"The newest prices are of {reading.newest}, {age} days before {as_of} "
            f"(stale_days allows {limit}).",
        )
    first = label_text(reading.market.prices.index[0])
    if first > dates[known - 1] and first in dates[known : known + 1]:
        yield Note(
            "missing",
            f"The source starts at {first}, after the account's last bar ({dates[known - 1]}), "
            "so the account may miss bars, splits or dividends. Add the rows from that bar on.",
        )
    watched = np.append(held | history.members[known - 1 :, :-1].any(axis=0), True)
    absent = (np.isnan(closes_on(reading.rows, dates[known:], settings.symbols)) & watched)[:, :-1]
    merged = {
        x.symbol: x.ex_date for x in settings.reorganisations(is_real=True) if x.kind == MERGER
    }
    for t in range(known, len(dates)):
        before, now = history.closes[t - 1, :-1], history.closes[t, :-1]
        both = ~np.isnan(before + now)
        if both.sum() > 1 and (before == now)[both].all():
            yield Note("stale", f"Every price of {dates[t]} repeats that of {dates[t - 1]}.")
        # Missing prices stop the step once, at their first bar. A weekly bar whose only price is
        # from an earlier day counts as missing too.
        for i in np.flatnonzero(absent[t - known] & ~(np.isnan(now) & np.isnan(before))):
            symbol = settings.assets[i]
            if dates[t] < merged.get(symbol, END):
                yield Note("missing", f"{symbol} has no price on {dates[t]}.", symbol)
    yield from find_jumps(history, known, watched)
    yield from find_doubts(history, known, reading, watched)


def _moves(history: SeenPrices, first: int) -> tuple[Floats, Floats]:
    """The log returns from bar `first` on, and the same without the actions booked late."""
    prices = history.adjusted[first - 1 :].copy()
    for i in np.flatnonzero(np.isnan(prices[0])):
        past = history.adjusted[:first, i]
        prices[0, i] = np.append(np.nan, past[~np.isnan(past)])[-1]
    moves = np.log(prices[1:] / pd.DataFrame(prices[:-1]).ffill().to_numpy())
    # A late action makes up for an earlier move, which was checked in its time.
    recent = [action for action in history.actions if action.date > history.dates[first - 1]]
    late = [a for a in recent if history.is_late(a) and key_of(a) not in history.declared]
    return moves, moves - np.log(history.factors(late)[first:]) if late else moves


def _moved(history: SeenPrices, bar: int, column: int, move: float) -> str:
    return (
        f"{history.settings.symbols[column]} moved by {np.expm1(move):+.1%} to "
        f"{history.closes[bar, column]:.6g} on {history.dates[bar]}"
    )


def find_jumps(history: SeenPrices, first: int, watched: Flags) -> Iterator[Note]:
    """Find moves beyond the limit, from bar `first` on, that no action explains."""
    moves, own = _moves(history, first)
    is_large = np.minimum(np.abs(moves), np.abs(own)) > np.log1p(history.settings.limits.jump)
    for t, i in np.argwhere(is_large & watched):
        if history.settings.source.accounts_for_splits and not _is_sudden(history, first + t, i):
            continue
        yield Note(
            "jump", f"{_moved(history, first + t, i, moves[t, i])}.", history.settings.symbols[i]
        )


def _is_sudden(history: SeenPrices, bar: int, column: int) -> bool:
    """A wrong price or a missed split passes the limit in one row. A crash often takes days."""
    if not history.rows.dates:
        return True
    start, stop = np.searchsorted(history.rows.dates, history.dates[bar - 1 : bar + 1], "right")
    prices = pd.Series(history.adjusted_rows[:stop, column]).ffill().to_numpy()[start - 1 :]
    return bool((np.abs(np.diff(np.log(prices))) > np.log1p(history.settings.limits.jump)).any())


def find_splits(history: SeenPrices, first: int) -> Iterator[tuple[int, int, Note]]:
    """Find the bar and the asset of each smaller move that looks like a split.

    It is a concern, unless the asset is so volatile that it is only worth a note.
    """
    moves, own = _moves(history, first)
    moves = np.where(np.abs(own) < np.abs(moves), own, moves)
    sizes = np.log([new / old for new, old in _SPLITS])
    is_large = np.abs(moves[:, :-1]) > np.abs(sizes).min() / 2
    is_large &= np.abs(moves[:, :-1]) <= np.log1p(history.settings.limits.jump)
    for t, i in np.argwhere(is_large).tolist():
        move, index = moves[t, i], moves[t, -1]
        # On a day when the whole market moves far, only a stock's move beyond the index's is
        # suspicious.
        gaps = np.minimum(np.abs(sizes + move - index), np.abs(sizes + move))
        gaps = gaps if abs(index) < _SPLIT_TOLERANCE else np.abs(sizes + move - index)
        if gaps.min() < _SPLIT_TOLERANCE:
            new, old = _SPLITS[gaps.argmin()]
            text = f"{_moved(history, first + t, i, move)}, as in a {new}-for-{old} split."
            if _has_moved_as_far(history, first + t, i, move - index):
                advice = (
                    "The step went on, because the asset has lately had other moves of this size. "
                    "If this was a split, declare it with `declare_split` / `paper split`."
                )
                yield first + t, i, Note("volatile", f"{text} {advice}", history.settings.assets[i])
            else:
                yield first + t, i, Note("jump", text, history.settings.assets[i])


def usual_split(ratio: float) -> bool:
    """Whether a ratio is one of small whole numbers, as splits have and spin-offs seldom do."""
    sides = (ratio * old for ratio in (ratio, 1 / ratio) for old in (1, 2, 3, 4))
    return ratio != 1 and any(new >= 1 and abs(new - round(new)) < 1e-3 for new in sides)


def find_restatements(
    history: SeenPrices, actions: list[Action], held: Collection[str]
) -> Iterator[Note]:
    """Find what the source has done to a real holding that may hide a split or a spin-off."""
    settings = history.settings
    if settings.venue == SIMULATED:
        return
    for action in actions:
        symbol, factor = action.symbol, action.value
        if symbol not in held or any(
            history.stands_for(action, x) for x in settings.reorganisations(is_real=True)
        ):
            continue
        if action.kind == ADJUSTMENT:
            text = (
                f"The source divided {symbol}'s old closes by {factor:.6g}, as it does after a "
                "split, a spin-off or a dividend. The account's shares stay as they are."
            )
            if any(
                x.symbol == symbol and was_restated(history, x)
                for x in declared_actions(history)
                if x.kind == SPLIT
            ):
                continue
            if abs(np.log(factor)) > _LARGEST_DIVIDEND:
                yield Note("jump", text, symbol)
            else:
                advice = (
                    "Declare a spin-off; to get dividends in cash, give closes as they were "
                    "traded, with `dividends` / `--dividends`."
                )
                yield Note("restated", f"{text} {advice}", symbol)
        elif (
            action.kind == SPLIT
            and settings.venue == MANUAL
            and key_of(action) not in history.declared
            and not usual_split(factor)
        ):
            text = (
                f"The source reports {name_of(action)}. Such a ratio often stands for a spin-off."
            )
            yield Note("jump", text, symbol)


def _has_moved_as_far(history: SeenPrices, bar: int, asset: int, net: float) -> bool:
    prices = history.adjusted[max(bar - _LATELY - 1, 0) : bar]
    return bool((np.abs(np.diff(np.log(prices[:, asset] / prices[:, -1]))) >= abs(net)).any())


def find_doubts(
    history: SeenPrices, first: int, reading: Reading, watched: Flags
) -> Iterator[Note]:
    """Find the distributions, booked from bar `first` on, whose amounts cannot be trusted."""
    found, last_shares = set(), dict[str, float]()
    for action in history.actions:
        if action.kind not in DISTRIBUTIONS or action.factor == 1:
            continue
        key, share = (action.symbol, action.ex_date), 1 - 1 / action.factor
        doubt = reading.doubts.get(key)
        if action.kind == DIVIDEND:
            times = share / last_shares.get(action.symbol, share)
            last_shares[action.symbol] = share
            if not doubt and _HUNDREDFOLD[0] < times < _HUNDREDFOLD[1]:
                doubt = f"is {times:.0f} times the previous dividend"
        is_new = action.date > history.dates[first - 1] and key_of(action) not in history.declared
        if doubt and is_new and key not in found:
            found.add(key)
            if watched[history.settings.symbols.index(action.symbol)]:
                yield Note("dividend", f"{name_of(action)} {doubt}.", action.symbol)


def check_newcomers(history: SeenPrices, known: int, old_assets: int) -> Iterator[Note]:
    """Name the jumps in the past window of the assets that have just been appended."""
    is_new = np.append(np.arange(len(history.settings.assets)) >= old_assets, False)
    first = max(known - history.settings.at(history.dates[-1]).window(MAIN), 1)
    if not is_new.any():
        return
    for jump in find_jumps(history, first, is_new):
        yield Note("members", f"Check the past prices of a new asset: {jump.text}")
