"""The base class of all strategies, and the one loop that runs them."""

import copy
import dataclasses
import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robust_tracker import checks
from robust_tracker.data.market import Market
from robust_tracker.data.periods import label_text
from robust_tracker.data.universe import Panel, Universe
from robust_tracker.engine.decisions import CUSTOM, Decisions
from robust_tracker.engine.execution import Execution
from robust_tracker.engine.simulate import first_fill, simulate
from robust_tracker.errors import ParameterError, TrackerError
from robust_tracker.strategy.schedule import check_rebalance, decision_bars
from robust_tracker.strategy.window import Step, Window, spread_answer

if TYPE_CHECKING:
    from robust_tracker.engine.portfolio import TrackerPortfolio

Progress = Callable[[int, int], None]


class Run(Protocol):
    """A strategy's state while it goes through one market."""

    def decide(self, step: Step, row: int) -> int:
        """Fill in this row of the decisions, and perhaps more. Return the next row to fill."""
        ...


@dataclass
class Tracker:
    """A rule that chooses weights from a sliding window. Subclasses override `choose_weights`.

    Parameters
    ----------
    window
        The number of returns that each decision sees.
    rebalance
        Decide every so many bars, or on the first bar of each "weekly", "monthly" or
        "quarterly" period.
    universe
        The rules for assets that start late, pause or end.
    """

    window: int = 104
    _: KW_ONLY
    rebalance: int | str = 1
    universe: Universe = Universe()  # noqa: RUF009

    def __post_init__(self) -> None:
        self.window = checks.integer("window", self.window, minimum=1)
        self.rebalance = check_rebalance(self.rebalance)
        self.universe = checks.record("universe", self.universe, Universe)

    def choose_weights(self, window: Window) -> ArrayLike | pd.Series | None:
        """Return weights that sum to one for the columns of `window.asset_returns`.

        A Series may leave assets out. None keeps the holdings as they are.
        """
        raise ParameterError(
            f"{type(self).__name__} has no rule. Use RobustTracker, or subclass Tracker and "
            "override choose_weights."
        )

    def target_weights(self, market: Market, *, progress: Progress | None = None) -> pd.DataFrame:
        """Return a row of weights for each decision bar, the market's last too if one is due.

        `progress` is called with the number of decisions made and their total.
        """
        return decide(self, market, progress=progress).target_weights()

    def diagnostics(self, market: Market) -> pd.DataFrame:
        """Return each decision's status, η, α, β, worst-case loss and residual."""
        return decide(self, market).diagnostics()

    def backtest(
        self,
        market: Market,
        execution: Execution | None = None,
        *,
        progress: Progress | None = None,
    ) -> "TrackerPortfolio":
        """Trade the target weights through vectorbt, from the first decision to the last bar."""
        execution = check_execution(execution)
        return trade(decide(self, market, progress=progress), execution)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some settings changed."""
        changed = copy.copy(self)
        settings = [name for name in vars(self) if not name.startswith("_")]
        for name, value in changes.items():
            setattr(changed, checks.choice("A strategy's setting", name, settings), value)
        changed.__post_init__()
        return changed

    def non_robust(self) -> "Tracker":
        """Return the twin to compare with: here least squares on the same schedule."""
        from robust_tracker.strategy.robust import RobustTracker

        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(Tracker)}
        return RobustTracker(eta=0.0, **shared)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings as a TOML file, which `load_strategy` reads."""
        from robust_tracker.strategy.files import save_strategy

        save_strategy(self, path)

    def _start(self, decisions: Decisions) -> Run:
        return _OwnRule(self, decisions)


class _OwnRule:
    """Asks `choose_weights` at every decision."""

    def __init__(self, strategy: Tracker, decisions: Decisions) -> None:
        self.strategy, self.decisions = strategy, decisions
        self.memory: dict[Any, Any] = {}

    def decide(self, step: Step, row: int) -> int:
        answer = self.strategy.choose_weights(Window(step, self.memory))
        if answer is not None:
            self.decisions.weights[row] = spread_answer(step, answer)
            self.decisions.statuses[row] = CUSTOM
        return row + 1


def check_execution(execution: Any) -> Execution:
    """Return the given settings, or the defaults for None."""
    return checks.record("execution", {} if execution is None else execution, Execution)


def make_panel(strategy: Tracker, market: Market) -> Panel:
    """Check the strategy's settings, which may have been reassigned, and prepare the market."""
    if not isinstance(strategy, Tracker):
        raise ParameterError(f"A strategy must be a Tracker, as RobustTracker(); got {strategy!r}.")
    if not isinstance(market, Market):
        raise ParameterError(
            f"market must be a Market; got {type(market).__name__}. Use Market(prices, index)."
        )
    strategy.__post_init__()
    return Panel(market, strategy.window, strategy.universe)


def decide(
    strategy: Tracker,
    market: Market | Panel,
    *,
    earliest: int = 0,
    progress: Progress | None = None,
) -> Decisions:
    """Make every decision from bar `earliest` on, each from the data up to its own bar.

    The holdings that a decision sees are the earlier targets as prices moved them, whatever the
    execution made of them.
    """
    panel = market if isinstance(market, Panel) else make_panel(strategy, market)
    bars = decision_bars(panel, strategy.rebalance, earliest)
    decisions = Decisions.blank(panel, bars)
    run, row = strategy._start(decisions), 0
    while row < bars.size:
        bar, holdings = int(bars[row]), np.zeros(panel.prices.shape[1])
        if row > 0:
            holdings = panel.drift(decisions.weights[row - 1], bars[row - 1], bar)[0]
        decisions.weights[row] = holdings
        step = Step(panel, bar, holdings)
        try:
            row = run.decide(step, row) if step.eligible.any() else row + 1
        except TrackerError as error:
            when = label_text(panel.market.prices.index[bar])
            error.args = (f"At the decision of {when}: {error}",)
            raise
        if progress is not None:
            progress(row, bars.size)
    return decisions


def trade(decisions: Decisions, execution: Execution) -> "TrackerPortfolio":
    """Turn decisions into a portfolio."""
    ledger = simulate(decisions, execution)
    # vectorbt takes seconds to import, and target weights do not need it.
    from robust_tracker.engine.portfolio import build_portfolio

    first = first_fill(decisions, execution)
    return build_portfolio(decisions.panel.market, first, ledger, decisions)
