"""The runner of one strategy in one book, which goes on from what is stored."""

import bisect
import contextlib
import hashlib
import itertools
import json
import math
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.costs import Costs
from robust_tracker.book.events import Event
from robust_tracker.book.flows import idle_cash_note
from robust_tracker.book.planner import Orders, Planner
from robust_tracker.data.universe import Panel, Universe
from robust_tracker.data.window import TradeRestrictions
from robust_tracker.engine.decision import STATUS_NAMES, Decision, figures_of
from robust_tracker.engine.runner import BarResult, Runner
from robust_tracker.engine.schedule import decision_bars
from robust_tracker.errors import TrackerError, TrackerWarning
from robust_tracker.paper_trading.book import StoredBook
from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.settings import AccountSettings, fingerprints
from robust_tracker.paper_trading.store import states
from robust_tracker.paper_trading.store.rows import Note
from robust_tracker.paper_trading.store.schema import MAIN, REBALANCE, STRATEGY
from robust_tracker.paper_trading.store.tables import END
from robust_tracker.risk.forecast import Forecaster
from robust_tracker.strategy.base import Tracker, make_panel
from robust_tracker.strategy.files import from_settings

# The books share a panel where they can, and with it what a nominal has fitted on it.
Panels = dict[tuple[int, Universe], Panel]


def without_advice() -> warnings.catch_warnings:
    """For the twin, whose settings the user neither chose nor can change."""
    return warnings.catch_warnings(action="ignore", category=TrackerWarning)


class StoredRunner(Runner):
    """Runs the strategy that counts at `bar`. A new strategy starts with an empty state.

    `newest` is the date of the source's last bar. Orders before it only catch up.
    """

    def __init__(
        self, stored: StoredBook, folder: Path, bar: int, panels: Panels, newest: str
    ) -> None:
        history, name = stored.history, stored.name
        self.stored, self.store, self.dates, self.newest = (
            stored,
            stored.store,
            history.dates,
            newest,
        )
        settings = history.settings.at(self.dates[bar])
        strategy = self._strategy_of(settings, folder)
        if (key := (settings.window(name), settings.universe(name))) not in panels:
            panels[key] = make_panel(strategy, history.market)
        first = max(bisect.bisect_left(self.dates, settings.since), settings.first_bar)
        bars = decision_bars(panels[key], strategy.rebalance, first)
        asked = np.searchsorted(self.dates, [x.date for x in settings.of_kind(REBALANCE)] or [""])
        bars = np.union1d(bars, asked[(asked > bars[0]) & (asked < len(self.dates))])
        delay = settings.delay(name)
        super().__init__(strategy, panels[key], bars, stored.book, delay, history.marks)
        self.notes: list[Note] = []
        # A stored state is dropped if the strategy's code has changed, or if a symbol was renamed,
        # because a user's state may hold symbols.
        made_by = [fingerprints([settings.strategies[name]], folder), settings.source.renamed]
        self._code = hashlib.sha256(json.dumps(made_by).encode()).hexdigest()[:16]
        self._nominal, self._fresh = strategy._saved_nominal(), states.snapshot(strategy)
        self._last_decision: int | None = None

    @classmethod
    def run(
        cls, book: StoredBook, folder: Path, newest: str, panels: Panels, until: str = END
    ) -> list[Note]:
        """Run a book's bars up to `until`. Return notes, and excesses of turnover."""
        dates, first, notes = [x for x in book.history.dates if x <= until], book.next_bar, []
        changes = {bisect.bisect_left(dates, x.date) for x in book.settings.of_kind(STRATEGY)}
        starts = sorted(bar for bar in {first, *changes} if first <= bar < len(dates))
        for start, stop in itertools.pairwise([*starts, len(dates)]):
            if book.value <= 0 or book.is_closed:
                break
            runner = cls(book, folder, start, panels, newest)
            for bar in range(start, stop):
                if runner.advance(bar).value <= 0 or book.is_closed:
                    break
            runner.snapshot()
            notes += runner.notes
        return notes

    def _strategy_of(self, settings: AccountSettings, folder: Path) -> Tracker:
        return from_settings(settings.strategies[self.stored.name], folder)

    def _is_closing(self, bar: int) -> bool:
        return self.dates[bar] >= self.stored.settings.closing

    def advance(self, bar: int, *, may_trade: bool = True) -> BarResult:
        self.stored.follow_tax(self.dates[bar])
        return super().advance(bar, may_trade=may_trade)

    def costs_at(self, bar: int) -> Costs:
        return self.stored.settings.costs(self.dates[bar])

    def outside_events(self, bar: int) -> Iterable[Event]:
        return self.stored.events(bar)

    def is_opening(self, bar: int) -> bool:
        return bar == self.stored.settings.first_bar

    def value_before(self, bar: int) -> float:
        found = self.store.balance(self.stored.name, self.dates[bar - 1])
        return found[2] if found else self.stored.settings.opening.value

    def latest_target(self, bar: int) -> tuple[int, Floats] | None:
        until = self.dates[bar] if bar >= 0 else ""
        found = self.store.latest_target(self.stored.name, until, self.stored.assets)
        return found and (bisect.bisect_left(self.dates, found[0]), found[1])

    def decide_if_due(
        self, bar: int, holdings: Floats, restrictions: TradeRestrictions | None = None
    ) -> Decision | None:
        if bar not in self.bars or self._is_closing(bar):
            return None
        if self._last_decision is None and bar > self.bars[0]:
            self._resume(self.bars[self.bars < bar].tolist())
        decision, self._last_decision = self.decide(bar, holdings, restrictions), bar
        # At η = 0, α is infinite, which an SQL dump cannot spell.
        figures = [float(x) for x in figures_of(decision.eta, decision.duals).values()]
        figures = [math.nan if x == math.inf else x for x in figures]
        key, assets = (self.stored.name, self.dates[bar]), self.stored.assets
        self.store.add("decisions", [(*key, STATUS_NAMES[decision.status], *figures)])
        if decision.settings is not None:
            self.store.add("choices", [(*key, states.encode(decision.settings))])
        held = np.flatnonzero(decision.weights)
        self.store.add("targets", ((*key, assets[i], decision.weights[i]) for i in held))
        return decision

    def plan(self, bar: int, planner: Planner, decision: Decision | None) -> Orders | None:
        if not self._is_closing(bar):
            return super().plan(bar, planner, decision)
        sales = np.where(planner.quotes.tradable, -planner.book.shares, 0.0)
        return planner.no_orders()._replace(shares=sales, only_place_flow=True)

    def record(self, result: BarResult) -> None:
        (bar, _, planner, orders, _), date = result, self.dates[result.bar]
        was_invested = bool(self.stored.date) and planner.book.shares.any()
        self.stored.write(result, date < self.newest)
        shares, limit = (orders or planner.no_orders()).shares, self.stored.settings.limits
        if was_invested and orders and not orders.only_place_flow and limit.turnover is not None:
            turnover = (np.abs(shares) @ planner.prices - abs(planner.flow)) / planner.value
            if turnover > limit.turnover:
                text = f"The rebalance of {date} trades {turnover:.1%} of the account's value"
                self.notes.append(
                    Note("turnover", f"{text} (the limit is {100 * limit.turnover:g}%).")
                )
        if was_invested:
            self.notes += [Note("cash", f"{date}: {x}") for x in idle_cash_note(planner, orders)]
        cash = planner.cash_after(shares) if planner.flow < 0 else 0.0
        if cash < -0.005 and bar >= self.bars[0] + self.delay:
            text = (
                f"{date}: Not enough could be sold to pay the withdrawal, and the cash is "
                f"{cash:,.2f}. Deposit the missing amount, or wait for the next rebalance."
            )
            self.notes.append(Note("cash", text))

    def flow_refusal(self, bar: int, flow: float, value: float) -> Exception:
        return AccountError(
            f"On {self.dates[bar]} the account is worth {value:,.2f}, and cannot take a cash flow "
            f"of {flow:,.2f}. Take the deposit or withdrawal back with `undo`, or enter the "
            "opposite amount for the same date."
        )

    def snapshot(self) -> None:
        """Store the state after the last decision, and the forecasts of the new decisions."""
        if (last := self._last_decision) is None:
            return
        name, text = self.stored.name, None
        is_plain = self._fresh is not None and states.snapshot(self.strategy) == self._fresh
        try:
            if not is_plain:
                raise states.NotPlain("it keeps state in attributes of its own")
            text = states.encode(self.state)
        except states.NotPlain as what:
            sentence = (
                f"The {'strategy' if name == MAIN else 'twin'}'s memory cannot be stored in the "
                f"account ({what}), so each rebalance will replay all earlier decisions, which is "
                "slower. To avoid that, keep only numbers, text, lists, dicts, arrays and Series, "
                "and keep them in window.memory or in the nominal's state."
            )
            self.notes.append(Note("replay", sentence))
        self.store.add("states", [(name, self.dates[last], self._code, text)])
        if name == MAIN and self.stored.value > 0:
            try:
                self._add_forecasts(self.bars[self.bars <= last].tolist(), is_plain)
            except TrackerError as error:  # It must hold up no trade.
                self.notes.append(
                    Note("forecast", f"The tracking error cannot be forecast. {error}")
                )

    def _resume(self, earlier: list[int]) -> None:
        """Take up the stored state or, without one, rebuild it from the earlier decisions."""
        name, date = self.stored.name, self.dates[earlier[-1]]
        if (text := self.store.state(name, date, self._code)) is not None:
            self.state = states.decode(text)
            return
        for bar in earlier:
            self.book = self.stored.book_at(bar)
            if self.stored.book.lots is not None:
                self.book.lots = self.stored.stored_lots(
                    self.dates[bar], with_trades=self.delay > 0
                )
            decision = self.decide(
                bar, self.book.weights(self.closes[bar], self.costs_at(bar).reserve)
            )
        self.book, target = self.stored.book, self._target_at(earlier[-1])
        gap = 0.0 if target is None else np.abs(target - decision.weights).max()
        if name == MAIN and gap > 1e-6:
            sentence = (
                f"The strategy no longer repeats its decision of {date}: a weight differs by "
                f"{gap:.2g}. The strategy's code or data has changed, or the strategy is random. "
                "The account's past trades stay as they are."
            )
            self.notes.append(Note("replay", sentence))

    def _target_at(self, bar: int) -> Floats | None:
        latest = self.latest_target(bar)
        return latest[1] if latest and latest[0] == bar else None

    def _add_forecasts(self, bars: list[int], is_plain: bool) -> None:
        """Forecast the decisions that have none yet, so that a status need run no model."""
        found, state = self.store.forecast_state(self.dates[bars[0]]), None
        if found and (stored := states.decode(found[1]))["code"] == self._code:
            state, bars = stored["state"], bars[bisect.bisect(bars, self.dates.index(found[0])) :]
        forecaster = Forecaster(self.panel, self._nominal, state)
        for bar, held in self._held_after(bars):
            self.store.add_forecast(self.dates[bar], *forecaster.step(bar, held)[:2])
        # The forecaster updates its state about once a week, so there is mostly nothing to store.
        if is_plain and forecaster.state["bar"] in bars:
            with contextlib.suppress(states.NotPlain):
                text = states.encode({"code": self._code, "state": forecaster.state})
                self.store.save_forecast_state(self.dates[bars[-1]], text)

    def _held_after(self, bars: list[int]) -> Iterator[tuple[int, Floats]]:
        """The weights after each bar's trades, or the target while the first ones are delayed."""
        for bar in bars:
            held = self.stored.book_at(bar, after_trades=True).weights(self.closes[bar])
            is_waiting = bar < self.bars[0] + self.delay and not held.any()
            yield (
                bar,
                target if is_waiting and (target := self._target_at(bar)) is not None else held,
            )
