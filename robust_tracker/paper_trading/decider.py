"""One strategy's decisions in one book, which go on from the stored state."""

import bisect
import hashlib
import json
import warnings
from pathlib import Path

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.data.universe import Panel, Universe
from robust_tracker.data.window import TradeRestrictions, Window
from robust_tracker.engine.decision import Decision, State
from robust_tracker.engine.loop import step
from robust_tracker.engine.schedule import decision_bars
from robust_tracker.errors import TrackerWarning
from robust_tracker.paper_trading import states, tables
from robust_tracker.paper_trading.book import Book
from robust_tracker.paper_trading.schema import MAIN
from robust_tracker.paper_trading.settings import fingerprints
from robust_tracker.paper_trading.tables import Note
from robust_tracker.strategy.base import make_panel
from robust_tracker.strategy.files import from_settings

# The books share a panel where they can, and with it what a nominal has fitted on it.
Panels = dict[tuple[int, Universe], Panel]


def without_advice() -> warnings.catch_warnings:
    """For the twin, whose settings the user neither chose nor can change."""
    return warnings.catch_warnings(action="ignore", category=TrackerWarning)


class Decider:
    """Decides for the strategy that counts at `bar`. A new one starts with an empty state."""

    def __init__(self, book: Book, folder: Path, bar: int, panels: Panels) -> None:
        history = book.history
        settings = history.settings.at(history.dates[bar])
        stored, key = (
            settings.strategies[book.name],
            (settings.window(book.name), settings.universe(book.name)),
        )
        self.book, self.strategy = book, from_settings(stored, folder)
        if key not in panels:
            panels[key] = make_panel(self.strategy, history.market)
        self.panel = panels[key]
        first = max(bisect.bisect_left(history.dates, settings.since), settings.first_bar)
        self.bars = decision_bars(self.panel, self.strategy.rebalance, first)
        self.notes: list[Note] = []
        # A state holds only for the code that made it, and a user's may name symbols.
        made_by = [fingerprints([stored], folder), settings.source.renamed]
        self.code = hashlib.sha256(json.dumps(made_by).encode()).hexdigest()[:16]
        self.ball, self.is_plain = self.strategy._saved_nominal(), True
        self._fresh = states.snapshot(self.strategy)
        self._state: State = {}
        self.last: int | None = None

    def decide(self, bar: int, holdings: Floats) -> None:
        """Make and record the decision of a bar, if one is due."""
        if bar not in self.bars:
            return
        if self.last is None and bar > self.bars[0]:
            self._restore(self.bars[self.bars < bar].tolist())
        self.book.record(self._step(bar, holdings))
        self.last = bar

    def _step(self, bar: int, holdings: Floats) -> Decision:
        terms = None
        if bar == self.bars[0] and holdings.any():
            # The strategy did not choose these holdings, and keeps those that are worth keeping.
            costs = self.book.settings.costs(self.book.history.dates[bar])
            rate, fixed = (costs.fees + costs.slippage).mean(), costs.fixed_fees.mean()
            no_ban = np.zeros(holdings.size, dtype=bool)
            terms = TradeRestrictions(
                no_ban, no_ban, float(rate), float(fixed / self.book.value_before(bar))
            )
        window = Window(self.panel, bar, restrictions=terms)
        decision, self._state = step(self.strategy, window, holdings, self._state)
        return decision

    def save(self) -> None:
        """Store the state after the last decision, or say why the next step will replay."""
        if self.last is None:
            return
        book, text = self.book, None
        try:
            if self._fresh is None or states.snapshot(self.strategy) != self._fresh:
                self.is_plain = False
                raise states.NotPlain("what it keeps on its own objects")
            text = states.encode(self._state)
        except states.NotPlain as what:
            whose = "strategy" if book.name == MAIN else "twin"
            sentence = (
                f"The {whose}'s memory cannot be stored as plain data ({what}), so each rebalance "
                "will replay all earlier decisions. Numbers, text, lists, dicts, arrays and Series "
                "in window.memory or a nominal's state are stored."
            )
            self.notes.append(Note("replay", sentence))
        row = (book.name, book.history.dates[self.last], self.code, text)
        tables.insert(book.db, "states", [row])

    def _restore(self, earlier: list[int]) -> None:
        book, date = self.book, self.book.history.dates[earlier[-1]]
        query = "SELECT state FROM states WHERE book = ? AND date = ? AND code = ?"
        (text,) = book.db.execute(query, (book.name, date, self.code)).fetchone() or (None,)
        if text is not None:
            self._state = states.decode(text)
            return
        for bar in earlier:
            decision = self._step(bar, book.held_at(bar))
        stored = book.target(date)
        gap = 0.0 if stored is None else np.abs(stored - decision.weights).max()
        if book.name == MAIN and gap > 1e-6:
            sentence = (
                f"The strategy no longer repeats its decision of {date}: a weight differs by "
                f"{gap:.2g}. Its code or its data has changed, or it is random. Past fills stand."
            )
            self.notes.append(Note("replay", sentence))
