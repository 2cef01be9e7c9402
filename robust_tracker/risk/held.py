"""What a finished run really held."""

from typing import TYPE_CHECKING

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.ledger import Ledger, new_entries, run_bars
from robust_tracker.book.planner import DELISTED, Costs
from robust_tracker.engine.decision import HELD
from robust_tracker.engine.loop import Run
from robust_tracker.errors import ParameterError

if TYPE_CHECKING:
    from robust_tracker.portfolio.tracker import TrackerPortfolio

_DUST = 1e-12  # a weight that is only rounding


def run_of(portfolio: "TrackerPortfolio") -> Run:
    """The run behind a portfolio."""
    if portfolio._decisions is None:
        raise ParameterError("This portfolio has no decisions. Make it with a strategy's backtest.")
    first = portfolio.market.prices.index.get_indexer(portfolio.wrapper.index[:1])[0]
    return Run(portfolio._decisions, portfolio._ledger, int(first))


def shares_of(ledger: Ledger) -> Floats:
    """The shares after each bar's trades."""
    return ledger.entries.orders.cumsum(axis=0) + (
        0.0 if ledger.opening is None else ledger.opening
    )


def held_at_decisions(run: Run) -> dict[int, Floats]:
    """The weights after the trades of each decision's bar, up to any ruin.

    While a delayed entry is on its way, the target stands for them.
    """
    decisions, ledger, first = run
    shares, values, held = shares_of(ledger), ledger.entries.value.copy(), {}
    shares[-1], values[-1] = _after_last_fill(run, shares[-1])
    for bar, target in zip(decisions.bars.tolist(), decisions.weights, strict=True):
        row = bar - first
        if row < 0:
            held[bar] = target
        elif row < len(values) and values[row] > 0:
            weights = shares[row] * np.nan_to_num(ledger.prices[row]) / values[row]
            held[bar] = np.where(np.abs(weights) > _DUST, weights, 0.0)
    return held


def _after_last_fill(run: Run, shares: Floats) -> tuple[Floats, float]:
    """A backtest does not trade on its last bar. Its forecast must be as if more bars followed."""
    decisions, ledger, first = run
    entries, last = ledger.entries, first + len(ledger.prices) - 1
    delay, value = first - int(decisions.bars[0]), float(entries.value[-1])
    due = np.flatnonzero((decisions.bars == last - delay) & (decisions.statuses != HELD))
    has_traded = ((entries.orders[-1] != 0) & (entries.reasons[-1] != DELISTED)).any()
    if has_traded or not due.size or value <= 0:
        return shares, value
    shares, prices, bar = shares.copy(), ledger.prices[-1:].copy(), new_entries(1, shares.size)
    bar.value[0] = value  # The bar has been run, so its borrow fees are paid.
    cash = value - float(np.nansum(shares * prices[0]))
    quoted = decisions.panel.tradable[last : last + 1].copy()
    closing, costs = np.zeros_like(quoted), _last_costs(ledger.costs, shares.size)
    run_bars(
        bar, shares, cash, prices[0], prices, quoted, closing, 0.0, due, decisions.weights, costs
    )
    return shares, float(bar.value[0])


def _last_costs(costs: Costs, assets: int) -> Costs:
    """A paper account's rates have a row for each bar, and the first release saved no lots."""
    rates = ("fees", "slippage", "fixed_fees", "borrow_fee")
    last = {name: np.atleast_2d(getattr(costs, name))[-1].copy() for name in rates}
    lots = costs.lots if costs.lots.size else np.full(assets, float(costs.whole_shares))
    return Costs(**{**costs._asdict(), **last, "lots": lots})
