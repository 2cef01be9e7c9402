"""Tell a list's new fills from those that the account has, or had before a correction."""

import warnings
from collections import defaultdict
from typing import Any

from robust_tracker.errors import DataError, DataWarning
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.store.rows import Activity
from robust_tracker.paper_trading.store.schema import CORRECTION

_HALF_CENT = 0.005
_FIGURES = ("date", "symbol", "side", "shares", "price")


def figures_of(fill: Activity) -> tuple[Any, ...]:
    """What a list must repeat of a fill. Its fee may be known only later."""
    return fill.date, fill.symbol, fill.shares > 0, round(abs(fill.shares), 6), round(fill.price, 6)


class Repeats:
    """`listed` are the fills of one list. `known` says which of them are not to be booked.

    Each recorded fill answers for one row only, so a list may hold two fills that are alike.
    """

    def __init__(
        self, listed: list[Activity], recorded: list[Activity], settings: AccountSettings
    ) -> None:
        former = [Activity(**entry.detail) for entry in settings.of_kind(CORRECTION)]
        self.known: dict[int, Activity] = {}
        self._claim(listed, recorded)
        self.exact = len(self.known)
        self._claim(listed, former)
        claimed = {fill.number for fill in self.known.values()}
        self._unlisted = [fill for fill in recorded if fill.number not in claimed]
        self._by_name = {fill.name: fill for fill in recorded}
        self._first = min((fill.date for fill in self.known.values()), default=None)

    def _claim(self, listed: list[Activity], versions: list[Activity]) -> None:
        claimed, alike = {fill.number for fill in self.known.values()}, defaultdict(list)
        for version in versions:
            alike[figures_of(version)].append(version)
        # Rows with an id go first, so that one without does not take their fill.
        for row, fill in sorted(enumerate(listed), key=lambda each: not each[1].key):
            for version in [] if row in self.known else alike[figures_of(fill)]:
                is_free = version.number not in claimed and _may_be_one(fill, version)
                is_same_fee = abs(version.fee - fill.fee) <= _HALF_CENT
                if is_same_fee and (is_free or fill.key == version.name):
                    self.known[row] = version
                    claimed.add(version.number)
                    break

    def check_new(self, fill: Activity, place: str) -> None:
        """Refuse a row that looks like a recorded fill with one figure corrected."""
        named = self._by_name.get(fill.key or "")
        if named is not None:
            raise DataError(_looks_corrected(place, named, "other figures or another fee"))
        for old in (old for old in self._unlisted if _may_be_one(fill, old)):
            pairs = zip(_FIGURES, figures_of(fill), figures_of(old), strict=True)
            changed = [name for name, new, recorded in pairs if new != recorded]
            is_same_file = fill.source is not None and old.source == fill.source
            is_growing = self._first is not None and old.source in (fill.source, None)
            if not changed:
                raise DataError(_looks_corrected(place, old, "another fee"))
            if len(changed) > 1 or not (is_same_file or is_growing):
                continue
            text = _looks_corrected(place, old, f"other figures (the {changed[0]})")
            # A file that is written afresh each day may well list a like trade on another.
            is_in_range = is_growing and old.date >= str(self._first)
            if changed[0] in ("side", "shares", "price") or is_in_range:
                raise DataError(text)
            warnings.warn(
                f"{text} It was booked as a separate fill; `undo` takes that back.",
                DataWarning,
                stacklevel=5,
            )


def _may_be_one(listed: Activity, recorded: Activity) -> bool:
    """Two ids of the broker's, or two times of day, show that there were two fills."""
    if listed.key and recorded.key:
        return listed.key == recorded.key
    return not (listed.time and recorded.time) or listed.time == recorded.time


def _looks_corrected(place: str, recorded: Activity, what: str) -> str:
    return (
        f"{place} matches the recorded fill {recorded.name} ({described(recorded)}), but has "
        f"{what}. If the row was corrected, correct that fill too, with `correct_fill` / `paper "
        "correct`. If it is a separate fill, list both in one file, and not under the same fill_id."
    )


def described(fill: Activity) -> str:
    side = "buy" if fill.shares > 0 else "sell"
    return (
        f"{side} {abs(fill.shares):g} {fill.symbol} at {fill.price:g} on {fill.date}, fee "
        f"{fill.fee:g}"
    )
