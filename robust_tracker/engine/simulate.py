"""Trade a strategy's decisions through a whole market."""

import warnings

import numpy as np

from robust_tracker.data.periods import label_text
from robust_tracker.engine.decisions import HELD, Decisions
from robust_tracker.engine.execution import Execution
from robust_tracker.engine.ledger import Entries, Ledger, costs_of, new_entries, run_bars
from robust_tracker.errors import DataError, RuinWarning


def first_fill(decisions: Decisions, execution: Execution) -> int:
    """The bar at which the backtest starts."""
    return int(decisions.bars[0]) + execution.delay


def simulate(decisions: Decisions, execution: Execution) -> Ledger:
    """Run from the first fill to the last bar, on which nothing is rebalanced, or to ruin."""
    panel, market, first = decisions.panel, decisions.panel.market, first_fill(decisions, execution)
    length, assets = len(market) - first, market.prices.shape[1]
    if length < 2:
        raise DataError(
            f"{market!r} is too short to backtest: with window={panel.window} and "
            f"delay={execution.delay} it needs {first + 2} bars. Give more history or a shorter "
            "window."
        )
    fills = decisions.bars - decisions.bars[0]
    trades = np.flatnonzero((fills < length - 1) & (decisions.statuses != HELD))
    due = np.full(length, -1)
    due[fills[trades]] = trades
    costs = costs_of(execution, list(market.prices.columns), market.periods_per_year)
    entries, prices = new_entries(length, assets), panel.prices[first:]
    reached, _ = run_bars(
        entries,
        np.zeros(assets),
        execution.cash,
        prices[0],
        prices,
        panel.quoted[first:],
        panel.closing[first:],
        panel.haircut,
        due,
        decisions.weights,
        costs,
    )
    if entries.value[reached - 1] <= 0:
        warnings.warn(
            f"The portfolio is ruined at {label_text(market.prices.index[first + reached - 1])}: "
            f"its value is {entries.value[reached - 1]:,.2f}, so the run stops there. "
            "long_only or max_gross limits the risk.",
            RuinWarning,
            stacklevel=3,
        )
    entries = Entries(*(column[:reached] for column in entries))  # type: ignore[arg-type]
    return Ledger(entries, prices[:reached], costs, panel.haircut, execution.cash)
