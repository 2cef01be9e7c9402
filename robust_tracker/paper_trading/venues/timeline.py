"""All that has changed a real book, each on its own date, however late the account heard of it.

A real book changes only by what the broker did or the user declared. Prices that end are no sale,
and restated closes make no shares.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from robust_tracker.data.periods import label_text
from robust_tracker.data.quotes import day_of
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.sources import Action, Reorganisation
from robust_tracker.paper_trading.store.rows import Activity
from robust_tracker.paper_trading.store.schema import (
    ALPACA,
    APPLIED,
    DISTRIBUTIONS,
    FEE,
    MERGER,
    SPLIT,
)
from robust_tracker.paper_trading.store.tables import Store

_FEE_LAG = pd.Timedelta(days=4)  # A broker may charge for Friday's sales after the weekend.


class Item(NamedTuple):
    """`rank` orders a day's items: splits, dividends, mergers and spin-offs, and then fills."""

    date: str
    rank: int
    what: Reorganisation | Action | Activity


class Timeline:
    """The `items` up to `now`, which is the latest day that the account knows to have come.

    `changes` are the splits, mergers and spin-offs among them, and `skipped` those that the broker
    has not applied. `toggled` is one to move from either list to the other, as a trial.
    """

    def __init__(
        self, store: Store, history: SeenPrices, toggled: Reorganisation | None = None
    ) -> None:
        settings = history.settings
        self.activities = _with_fees([x for x in store.activities() if x.shares or x.fee])
        self.now = max([_today(history), *(row.date for row in self.activities)])
        is_applied = {
            (x.date, x.detail["symbol"], x.detail["kind"]): x.detail["is_applied"]
            for x in settings.of_kind(APPLIED)
        }
        self.changes: list[Reorganisation] = []
        self.skipped: list[Reorganisation] = []
        for change in _share_changes(history):
            if settings.opened < change.ex_date <= self.now:
                counts = is_applied.get((change.ex_date, change.symbol, change.kind), True)
                (self.changes if counts != (change == toggled) else self.skipped).append(change)
        items = [Item(x.ex_date, 0 if x.is_split else 2, x) for x in self.changes]
        items += [Item(row.date, 3, row) for row in self.activities]
        if settings.venue != ALPACA:  # That broker reports what it pays.
            items += [Item(x.ex_date, 1, x) for x in _reported(history, *DISTRIBUTIONS)]
        self.items = sorted(items, key=lambda item: item[:2])
        self._splits: dict[str, list[Reorganisation]] = defaultdict(list)
        for change in self.changes:
            if change.is_split:
                self._splits[change.symbol].append(change)

    def ratio(self, symbol: str, since: str, until: str | None = None) -> float:
        """What splits have made of one share of the date `since`, by `until` or else by now."""
        last = until or self.now
        return math.prod(x.ratio for x in self._splits[symbol] if since < x.ex_date <= last)

    def has_merged(self, symbol: str, since: str) -> bool:
        return any(
            (x.kind, x.symbol) == (MERGER, symbol) and x.ex_date > since for x in self.changes
        )


def _today(history: SeenPrices) -> str:
    """An account that is being stepped through the past must not run ahead to the real date."""
    settings, last, today = history.settings, history.dates[-1], day_of(None)
    is_current = (
        today - pd.Timestamp(last)
    ).days <= 365 / settings.periods_per_year + settings.limits.stale_days
    return max(last, history.as_of or (label_text(today) if is_current else last))


def _reported(history: SeenPrices, *kinds: str) -> Iterator[Action]:
    """The booked actions of some kinds, but for those that only stand for a declared spin-off."""
    settings = history.settings
    declared = settings.reorganisations(is_real=True)
    for action in history.actions:
        is_ours = action.ex_date > settings.opened and action.symbol != settings.index
        if (
            action.kind in kinds
            and is_ours
            and not any(history.stands_for(action, x) for x in declared)
        ):
            yield action


def _share_changes(history: SeenPrices) -> list[Reorganisation]:
    """A declared split counts at once, before a step has booked it among the prices."""
    splits = {
        (x.detail["symbol"], x.date): (x.detail["value"], "")
        for x in history.settings.of_kind(SPLIT)
        if x.detail["symbol"] != history.settings.index
    }
    splits |= {(x.symbol, x.ex_date): (x.value, x.date) for x in _reported(history, SPLIT)}
    return [
        Reorganisation(SPLIT, symbol, ex_date, symbol, ratio, known_from=booked)
        for (symbol, ex_date), (ratio, booked) in splits.items()
    ] + history.settings.reorganisations(is_real=True)


def _with_fees(rows: list[Activity]) -> list[Activity]:
    """Spread a broker's fee for a day's trades over that day's sales, or else its purchases."""
    fills: dict[tuple[bool, str], list[Activity]] = defaultdict(list)
    for row in rows:
        if row.shares:
            fills[row.shares < 0, row.date].append(row)
    added: dict[int, float] = defaultdict(float)
    spread = set()
    for fee in (row for row in rows if row.kind == FEE):
        days = pd.date_range(pd.Timestamp(fee.date) - _FEE_LAG, fee.date).strftime("%Y-%m-%d")
        keys = [(is_sale, day) for is_sale in (False, True) for day in days]
        charged = next((fills[key] for key in reversed(keys) if key in fills), [])
        total = sum(row.shares * row.price for row in charged)
        for row in charged:
            added[row.number] += fee.fee * row.shares * row.price / total
            spread.add(fee.number)
    return [
        row._replace(fee=row.fee + added[row.number]) for row in rows if row.number not in spread
    ]
