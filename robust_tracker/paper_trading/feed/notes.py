"""Keep a step's notes few enough to be read."""

from collections import defaultdict
from collections.abc import Collection

from robust_tracker.paper_trading.feed.members import named
from robust_tracker.paper_trading.store.rows import Note
from robust_tracker.paper_trading.store.schema import ADJUSTMENT, CAPITAL_GAIN, DIVIDEND

_ROUTINE = (DIVIDEND, CAPITAL_GAIN, ADJUSTMENT)
_NOT_HELD = "The step went on, because the account neither holds nor buys them."
# What stands for several notes of one kind.
_SUMMARIES = {
    DIVIDEND: "Booked dividends of {}.",
    CAPITAL_GAIN: "Booked capital gains of {}.",
    ADJUSTMENT: "The source re-adjusted {}, as happens after a dividend or a split. The account "
    "multiplies their shares by the same factors, so its value does not change.",
    "restated": "The source restated the old closes of {}, as it does after a dividend or a "
    "spin-off. The account's shares stay as they are. To get dividends in cash, give closes as "
    "they were traded, with `dividends` / `--dividends`.",
    "revision": "The source revised prices of {}. The account keeps the prices that it first saw.",
    "other missing": "The prices of {} have stopped. " + _NOT_HELD,
    "other jump": "The prices of {} made unusual moves. " + _NOT_HELD,
    "other dividend": "The dividends of {} are doubtful. " + _NOT_HELD,
}
_MOST_OF_A_KIND = 2


def summed_up(notes: list[Note], held: Collection[str]) -> list[Note]:
    """Drop routine news of stocks that are not `held`, and give one note for many of a kind."""
    kept = [x for x in notes if x.kind not in _ROUTINE or not x.symbol or x.symbol in held]
    symbols: dict[str, list[str]] = defaultdict(list)
    for note in kept:
        if note.symbol and note.kind in _SUMMARIES:
            symbols[note.kind].append(note.symbol)
    many = {kind: sorted(set(x)) for kind, x in symbols.items() if len(x) > _MOST_OF_A_KIND}
    summaries = [Note(kind, _SUMMARIES[kind].format(named(x))) for kind, x in many.items()]
    return [note for note in kept if not (note.symbol and note.kind in many)] + summaries
