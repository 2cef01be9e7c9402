"""The decision step, folded over a market's history."""

from typing import TYPE_CHECKING, Any, NamedTuple

from robust_tracker.arrays import Floats
from robust_tracker.book.execution import Execution, check_execution
from robust_tracker.book.ledger import Ledger
from robust_tracker.data.market import Market
from robust_tracker.data.periods import label_text
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window, halted_of
from robust_tracker.engine.account import Account
from robust_tracker.engine.decision import CUSTOM, HELD, Decision, State
from robust_tracker.engine.decisions import Decisions
from robust_tracker.engine.schedule import decision_bars
from robust_tracker.errors import DataError, TrackerError
from robust_tracker.strategy.advice import check_excesses
from robust_tracker.strategy.base import Progress, Tracker, make_panel

if TYPE_CHECKING:
    from robust_tracker.portfolio.tracker import TrackerPortfolio

_FRICTIONLESS = Execution()


class Run(NamedTuple):
    """What a strategy decided, and what was traded from the bar `first` on."""

    decisions: Decisions
    ledger: Ledger
    first: int

    def portfolio(self) -> "TrackerPortfolio":
        """Run the orders through vectorbt, which takes seconds to import."""
        from robust_tracker.portfolio.tracker import build_portfolio

        return build_portfolio(self.decisions.panel.market, self.first, self.ledger, self.decisions)


def step(
    strategy: Tracker, window: Window, holdings: Floats, state: State
) -> tuple[Decision, State]:
    """Make one decision, if any asset is eligible. An error names its date."""
    if not window.columns.size:
        return Decision(holdings), state
    try:
        return strategy.decide(window, holdings, state)
    except TrackerError as error:
        error.args = (f"At the decision of {label_text(window.date)}: {error}",)
        raise


def fold(
    strategy: Tracker,
    panel: Panel,
    execution: Execution = _FRICTIONLESS,
    earliest: int = 0,
    progress: Progress | None = None,
) -> tuple[Account, State]:
    """Make every decision from bar `earliest` on, from the data and the holdings at its bar."""
    strategy, bars = strategy._for_one_run(), decision_bars(panel, strategy.rebalance, earliest)
    decisions = Decisions.blank(panel, bars, strategy._saved_nominal())
    account, row = Account(decisions, execution, strategy._turnover_cap), 0
    is_exact, state = account.is_exact, State()
    while row < bars.size:
        window, end = Window(panel, int(bars[row])), row + 1
        holdings = account.holdings(window.bar)
        decision, state = step(strategy, window, holdings, state)
        decisions.record(row, decision)
        if decision.status != HELD and not halted_of(window, holdings).any():
            ahead = strategy._decide_ahead(window, state, decision, bars[row:], is_exact)
            if ahead is not None:
                batch, state = ahead
                decisions.record_batch(row, batch)
                end += len(batch.weights)
        account.submit(slice(row, end))
        row = end
        if progress is not None:
            progress(row, bars.size)
    solved = decisions.statuses < CUSTOM
    years = (bars[-1] - bars[0]) / panel.market.periods_per_year
    check_excesses(decisions.weights if solved.all() else decisions.weights[solved], years)
    return account, state


def run(
    strategy: Tracker,
    panel: Panel,
    execution: Execution,
    earliest: int = 0,
    progress: Progress | None = None,
) -> Run:
    """Decide and trade up to the last bar."""
    account, _ = fold(strategy, panel, execution, earliest, progress)
    if len(panel.market) < account.first + 2:
        raise DataError(
            f"{panel.market!r} is too short to backtest: with window={panel.window} and "
            f"delay={execution.delay} it needs {account.first + 2} bars. Give more history or a "
            "shorter window."
        )
    return Run(account.decisions, account.close(), account.first)


def decide_all(strategy: Tracker, market: Market, progress: Progress | None = None) -> Decisions:
    """The fold without frictions."""
    return fold(strategy, make_panel(strategy, market), progress=progress)[0].decisions


def backtest(
    strategy: Tracker, market: Market, execution: Any, progress: Progress | None = None
) -> "TrackerPortfolio":
    """See `Tracker.backtest`."""
    execution = check_execution(execution)
    return run(strategy, make_panel(strategy, market), execution, 0, progress).portfolio()
