"""What a finished run really held."""

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.book import Book, Quotes, worth
from robust_tracker.book.planner import Planner
from robust_tracker.book.sizing import DELISTED
from robust_tracker.engine.backtest import Run
from robust_tracker.engine.decision import HELD

_DUST = 1e-12  # a weight that is only rounding


def held_at_decisions(run: Run) -> dict[int, Floats]:
    """The weights after the trades of each decision's bar, up to any ruin.

    While a delayed entry is on its way, the target stands for them.
    """
    decisions, ledger, first = run
    shares, values, held = ledger.shares(), ledger.records.value.copy(), {}
    shares[-1], values[-1] = _after_last_fill(run, shares[-1])
    for bar, target in zip(decisions.bars.tolist(), decisions.weights, strict=True):
        row = bar - first
        if row < 0:
            held[bar] = target
        elif row < len(values) and values[row] > 0:
            weights = worth(shares[row], np.nan_to_num(ledger.prices[row])) / values[row]
            held[bar] = np.where(np.abs(weights) > _DUST, weights, 0.0)
    return held


def _after_last_fill(run: Run, shares: Floats) -> tuple[Floats, float]:
    """A backtest does not trade on its last bar. Its forecast must be as if more bars followed."""
    decisions, ledger, first = run
    records, last = ledger.records, first + len(ledger.prices) - 1
    delay, value = first - int(decisions.bars[0]), float(records.value[-1])
    due = np.flatnonzero((decisions.bars == last - delay) & (decisions.statuses != HELD))
    has_traded = ((records.orders[-1] != 0) & (records.reasons[-1] != DELISTED)).any()
    if has_traded or not due.size or value <= 0:
        return shares, value
    quotes = Quotes(ledger.prices[-1].copy(), decisions.panel.tradable[last])
    book = Book(shares.copy(), value - float(worth(shares, quotes.prices).sum()))
    planner = Planner(book, quotes, ledger.costs.latest())
    orders = planner.plan_orders(decisions.weights[due[0]]).shares
    return shares + orders, value - float(planner.costs_of(orders).sum())
