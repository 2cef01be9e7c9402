"""A backtest's shares and cash, which follow the decisions as they are made."""

import math
import warnings

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.execution import Execution
from robust_tracker.book.ledger import (
    Entries,
    Ledger,
    costs_of,
    new_entries,
    run_bars,
    weights_of,
)
from robust_tracker.book.planner import within_turnover
from robust_tracker.data.periods import label_text
from robust_tracker.engine.decision import HELD
from robust_tracker.engine.decisions import Decisions
from robust_tracker.errors import RuinWarning


class Account:
    """Runs from the first fill to the last bar, on which nothing is rebalanced, or to ruin."""

    def __init__(self, decisions: Decisions, execution: Execution, max_turnover: float) -> None:
        self.decisions, self.execution, self.panel = decisions, execution, decisions.panel
        self.first = int(decisions.bars[0]) + execution.delay
        length, assets = self.panel.prices.shape
        self.costs = costs_of(execution, self.panel.assets, self.panel.market.periods_per_year)
        self.entries = new_entries(max(length - self.first, 0), assets)
        self.shares, self.cash = np.zeros(assets), execution.cash
        self.reached = 0  # the bars that have been run
        self.due = np.full(length, -1)  # the row to trade to, at each bar from the first fill
        self.max_turnover = max_turnover if execution.delay else math.inf

    @property
    def is_exact(self) -> bool:
        """Whether the holdings are always the last target, as prices have moved it."""
        costs = self.costs
        is_rough = costs.band or costs.whole_shares or costs.min_order or costs.reserve
        return not (
            is_rough or self.execution.delay or costs.fixed_fees.any() or costs.borrow_fee.any()
        )

    def submit(self, rows: slice) -> None:
        """Place the orders of some decisions."""
        if self.decisions.statuses[rows.start] == HELD:
            return
        fills = self.decisions.bars[rows] - self.decisions.bars[0]
        self.due[fills] = np.arange(rows.start, rows.stop)
        self.due[max(len(self.entries.value) - 1, 0) :] = -1

    def holdings(self, bar: int) -> Floats:
        """The weights at `bar`, after the fills of all earlier decisions."""
        if bar < self.first + (not self.execution.delay):
            return np.zeros(self.shares.size)
        self._advance(bar - self.first + 1)
        return self._weights()

    def close(self) -> Ledger:
        """Run the remaining bars."""
        self._advance(len(self.entries.value))
        if self._value <= 0:
            when = label_text(self.panel.market.prices.index[self.first + self.reached - 1])
            warnings.warn(
                f"The portfolio is ruined at {when}: its value is {self._value:,.2f}, so the run "
                "stops there. long_only or max_gross limits the risk.",
                RuinWarning,
                stacklevel=5,
            )
        entries = Entries._make(column[: self.reached] for column in self.entries)
        prices = self.panel.prices[self.first :][: self.reached]
        return Ledger(entries, prices, self.costs, self.panel.haircut, self.execution.cash)

    @property
    def _value(self) -> float:
        return float(self.entries.value[self.reached - 1]) if self.reached else self.cash

    def _weights(self) -> Floats:
        prices = self.panel.prices[self.first + self.reached - 1]
        return weights_of(self.shares, prices, self._value, self.costs)

    def _advance(self, stop: int) -> None:
        """A bar whose fill depends on the holdings is first run without it, and then again."""
        targets, is_capped = self.decisions.weights, self.max_turnover < math.inf
        for place in range(self.reached, stop) if is_capped else ():
            if self.due[place] < 0:
                continue
            target, self.due[place] = targets[self.due[place]], -1
            self._run(self.reached, place + 1, targets)
            held, eligible = self._weights(), self.panel.eligible[self.first + place]
            target, self.due[place] = within_turnover(target, held, eligible, self.max_turnover), 0
            self._run(place, place + 1, target[None])
        self._run(self.reached if self.execution.delay else max(self.reached - 1, 0), stop, targets)

    def _run(self, start: int, stop: int, targets: Floats) -> None:
        if start >= stop or self._value <= 0:
            return
        panel, bars = self.panel, slice(self.first + start, self.first + stop)
        done, self.cash = run_bars(
            Entries._make(column[start:stop] for column in self.entries),
            self.shares,
            self.cash,
            panel.prices[bars.start - 1],
            panel.prices[bars],
            panel.tradable[bars],
            panel.delisted[bars],
            panel.haircut,
            self.due[start:stop],
            targets,
            self.costs,
        )
        self.reached = start + done
