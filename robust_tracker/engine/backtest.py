"""A runner in memory, which goes through a market's history."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple, assert_never

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.book.costs import Costs, costs_of
from robust_tracker.book.events import (
    CAPITAL_GAIN,
    DIVIDEND,
    BorrowFee,
    CashInLieu,
    Conversion,
    Delisting,
    Distribution,
    Event,
    Fill,
    Flow,
    recovery,
)
from robust_tracker.book.execution import Execution, check_execution
from robust_tracker.book.fast_forward import run_bars
from robust_tracker.book.ledger import Ledger, from_first_fill, new_records
from robust_tracker.book.sizing import DELISTED
from robust_tracker.data.market import foreign_assets, mixed_currencies
from robust_tracker.data.periods import label_text
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import TradeRestrictions, Window, halted_of
from robust_tracker.engine.decision import HELD, Decision
from robust_tracker.engine.decisions import Decisions
from robust_tracker.engine.funding import Funding
from robust_tracker.engine.runner import BarResult, Runner
from robust_tracker.engine.schedule import decision_bars
from robust_tracker.engine.strategy import Progress, Strategy, WeighsTax, tax_of
from robust_tracker.errors import DataError, DataWarning, RuinWarning, TrackerWarning
from robust_tracker.tax.record import ADJUSTED_CLOSES, record_of

# Each fast path runs only if no setting but those listed for it differs from its default.
# Under the first, the holdings are always the last target, as prices have moved it.
_KEEP_WEIGHTS = {"cash", "fees", "slippage", "conversion_fee"}
_COMPILED = _KEEP_WEIGHTS | {
    *("fixed_fees", "borrow_fee", "per_share_fee", "min_fee", "max_fee", "max_fee_rate"),
    *("whole_shares", "lot_size", "band", "delay", "cash_reserve", "min_order"),
    "cash_placement",  # unless it is "gaps"
}
_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Execution)}
_NO_ROWS = np.zeros((0, 0))


class Run(NamedTuple):
    """What a strategy decided, and what was traded from the bar `first` on."""

    decisions: Decisions
    ledger: Ledger
    first: int


class Backtest(Runner):
    """Keeps a run in arrays. Bars on which nothing needs Python go through the compiled loop."""

    def __init__(
        self,
        strategy: Strategy,
        panel: Panel,
        execution: Execution,
        bars: Ints,
        funding: Funding | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.start, (length, assets) = int(bars[0]), panel.prices.shape
        funding, strategy = funding or Funding(), strategy._for_one_run()
        if tax := tax_of(strategy, execution):
            execution = dataclasses.replace(execution, tax=tax)
        book, self.flows = funding.on(panel, self.start, execution.cash, tax)
        super().__init__(strategy, panel, bars, book, execution.delay, panel.closes)
        self.opening, self.progress = book.copy(), progress
        gains = panel.traded_market.capital_gains if tax else None
        self.capital_gains = None if gains is None else gains.to_numpy()
        market = panel.market
        if mixed := mixed_currencies(market):
            warnings.warn(mixed, DataWarning, stacklevel=5)
        self.costs = costs_of(
            execution, panel.assets, market.periods_per_year, foreign_assets(market)
        )
        self.decisions = Decisions.blank(panel, bars, strategy._saved_nominal())
        self.records = new_records(length - self.start, assets)
        # The row of the decision to trade to at each bar, or −1.
        self.due = np.full(length + self.delay, -1)
        self.next_bar, self.stop, self.next_row, self.is_ruined = self.start, length, 0, False
        chosen = {name for name, x in _DEFAULTS.items() if getattr(execution, name) != x}
        self.is_compiled = chosen <= _COMPILED and not self.costs.fills_gaps
        has_other_cash = self.flows.any() or panel.dividends is not None
        self.is_exact = chosen <= _KEEP_WEIGHTS and not has_other_cash

    def costs_at(self, bar: int) -> Costs:
        return self.costs

    def outside_events(self, bar: int) -> Iterator[Event]:
        if self.panel.dividends is not None and not self.is_opening(bar):
            paid = {DIVIDEND: self.panel.dividends[bar]}
            if self.capital_gains is not None:
                gains = self.capital_gains[bar]
                paid = {DIVIDEND: paid[DIVIDEND] - gains, CAPITAL_GAIN: gains}
            for kind, per_share in paid.items():
                amounts = self.book.shares * per_share
                yield Distribution(amounts.nonzero()[0], amounts[amounts != 0], kind)
        if self.flows[bar]:
            yield Flow(float(self.flows[bar]))

    def is_opening(self, bar: int) -> bool:
        return bar == self.start

    def value_before(self, bar: int) -> float:
        if self.is_opening(bar):
            return self.opening.value(self.closes[bar])
        return float(self.records.value[bar - self.start - 1])

    def latest_target(self, bar: int) -> tuple[int, Floats] | None:
        for row in reversed(range(self.bars.searchsorted(bar, "right"))):
            if self.decisions.statuses[row] != HELD:
                return int(self.bars[row]), self.decisions.weights[row]
        return None

    def decide_if_due(
        self, bar: int, holdings: Floats, restrictions: TradeRestrictions | None = None
    ) -> Decision | None:
        row = self.next_row
        if row == self.bars.size or self.bars[row] != bar:
            return None
        decision, self.next_row = self.decide(bar, holdings, restrictions), row + 1
        self.decisions.record(row, decision)
        if decision.status != HELD:
            self._decide_ahead(row, decision, holdings)
            rows = np.arange(row, self.next_row)
            self.due[self.bars[rows] + self.delay] = rows
        if self.progress is not None:
            self.progress(self.next_row, self.bars.size)
        return decision

    def _decide_ahead(self, row: int, decision: Decision, holdings: Floats) -> None:
        window = Window(self.panel, int(self.bars[row]))
        if self.is_compiled and not halted_of(window, holdings).any():
            stretch = self.bars[row : self.bars.searchsorted(self.stop)], self.is_exact
            if ahead := self.strategy._decide_ahead(window, self.state, decision, *stretch):
                batch, self.state = ahead
                self.decisions.record_batch(row, batch)
                self.next_row += len(batch.weights)

    def record(self, result: BarResult) -> None:
        orders, reasons, income, value, cost = self.records
        row = result.bar - self.start
        if result.orders is not None:
            reasons[row] = result.orders.reasons
        for event in result.events:
            match event:
                case Fill():
                    orders[row, event.assets] += event.shares
                case Delisting():
                    orders[row, event.assets], reasons[row, event.assets] = -event.shares, DELISTED
                case Distribution() | BorrowFee():
                    income[row, event.assets] += event.amounts
                case Flow():
                    self._warn_if_overdrawn(result.bar, event.amount)
                case Conversion() | CashInLieu():
                    raise NotImplementedError("A backtest's prices are adjusted for conversions.")
                case _:
                    assert_never(event)
        value[row], cost[row] = result.value, result.cost
        self.next_bar, self.is_ruined = result.bar + 1, result.value <= 0

    def _warn_if_overdrawn(self, bar: int, flow: float) -> None:
        if flow < 0 and self.book.cash < -0.005 and bar >= self.start + self.delay:
            warnings.warn(
                f"On {label_text(self.panel.market.prices.index[bar])} not enough could be sold to "
                f"pay the withdrawal, and the cash is {self.book.cash:,.2f}. Some holdings have no "
                "price, or are worth less than an order costs. Withdraw less, or on another day.",
                TrackerWarning,
                stacklevel=2,
            )

    def run_until(self, stop: int) -> None:
        """Run the bars before `stop`."""
        self.stop = stop
        while self.next_bar < stop and not self.is_ruined:
            self._go_on()
        self.make_decisions()

    def make_decisions(self) -> Decisions:
        """Make the remaining decisions, and run only the bars that they need.

        After ruin nothing is traded, and the decisions go on.
        """
        while self.next_row < self.bars.searchsorted(self.stop):
            if self.is_ruined:
                self.decide_if_due(int(self.bars[self.next_row]), np.zeros(self.book.shares.size))
            else:
                self._go_on()
        return self.decisions

    def _go_on(self) -> None:
        last = len(self.closes) - 1
        if (end := self._next_plain_bar(min(self.stop, last))) > self.next_bar:
            self._fast_forward(end)
        else:
            # What a rebalance on the last bar would earn is not known, so only its cost would show.
            self.advance(self.next_bar, may_trade=self.next_bar < last)

    def finish(self) -> Run:
        """Run to the last bar."""
        self.run_until(len(self.closes))
        first, panel = self.start + self.delay, self.panel
        if self.is_ruined:
            warnings.warn(
                "The portfolio is ruined at "
                f"{label_text(panel.market.prices.index[self.next_bar - 1])}: its value is "
                f"{self.value_before(self.next_bar):,.2f}, so the run stops there. To limit the "
                "risk, set the constraint long_only or max_gross.",
                RuinWarning,
                stacklevel=5,
            )
            first = min(first, self.next_bar - 1)
        bars = slice(self.start, self.next_bar)
        records, shares = self.records.part(slice(bars.stop - bars.start)), self.opening.shares
        paid_in = self.opening.cash, self.flows[bars], shares if shares.any() else None
        whole = Ledger(records, self.closes[bars], self.costs, panel.haircut, *paid_in)
        if self.book.lots is not None and self.opening.lots is not None:
            opening = self.opening.lots, self.closes[self.start]
            record = record_of(self.book.lots, self.closes[bars.stop - 1], *opening)
            whole = dataclasses.replace(whole, tax=record)
        return Run(self.decisions, from_first_fill(whole, first - self.start), first)

    def _next_plain_bar(self, stop: int) -> int:
        """The first bar from now on that the compiled loop cannot run, or else `stop`."""
        if not self.is_compiled or self.is_opening(self.next_bar):
            return self.next_bar
        if self.next_row < self.bars.size:
            stop = min(stop, int(self.bars[self.next_row]))
        bars = slice(self.next_bar, stop)
        is_plain = self.flows[bars] != 0
        if self.delay and self.strategy._turnover_cap < math.inf:
            is_plain |= self.due[bars] >= 0
        return self.next_bar + int(is_plain.argmax()) if is_plain.any() else stop

    def _fast_forward(self, stop: int) -> None:
        panel, bars = self.panel, slice(self.next_bar, stop)
        done, self.book.cash = run_bars(
            self.records.part(slice(bars.start - self.start, stop - self.start)),
            self.book.shares,
            self.book.cash,
            self.closes[bars.start - 1 : stop],
            _NO_ROWS if panel.dividends is None else panel.dividends[bars],
            panel.tradable[bars],
            panel.delisted[bars],
            recovery(panel.haircut),
            self.due[bars],
            self.decisions.weights,
            self.costs,
        )
        self.next_bar += done
        self.is_ruined = self.value_before(self.next_bar) <= 0


def decide_all(
    strategy: Strategy, panel: Panel, earliest: int = 0, progress: Progress | None = None
) -> Decisions:
    """Make every decision from the bar `earliest` on, without frictions."""
    bars = decision_bars(panel, strategy.rebalance, earliest)
    backtest = Backtest(strategy, panel, check_execution(None), bars, None, progress)
    decisions = backtest.make_decisions()
    decisions.warn_of_excesses()
    return decisions


def run(
    strategy: Strategy,
    panel: Panel,
    execution: Execution,
    earliest: int = 0,
    progress: Progress | None = None,
    funding: Funding | None = None,
) -> Run:
    """Decide and trade from the bar `earliest` up to the last."""
    bars = decision_bars(panel, strategy.rebalance, earliest)
    if len(panel.market) < (needed := bars[0] + execution.delay + 2):
        raise DataError(
            f"{panel.market!r} is too short to backtest: with window={panel.window} and "
            f"delay={execution.delay} it needs {needed} bars. Give more history or a "
            "shorter window."
        )
    done = Backtest(strategy, panel, execution, bars, funding, progress).finish()
    done.decisions.warn_of_excesses()
    if (record := done.ledger.tax) is None:
        return done
    if panel.dividends is None:
        warnings.warn(ADJUSTED_CLOSES, DataWarning, stacklevel=3)
    if isinstance(strategy, WeighsTax):
        taxed = dataclasses.replace(execution, tax=record.tax)
        record = record.with_twin(strategy.blind_to_tax(), taxed, earliest, funding)
    return done._replace(ledger=dataclasses.replace(done.ledger, tax=record))
