"""What the engine asks of a strategy. `Tracker` is the users' way to provide it."""

from collections.abc import Callable
from typing import Any, Protocol, Self

from robust_tracker.arrays import Floats, Ints
from robust_tracker.data.periods import label_text
from robust_tracker.data.window import Window
from robust_tracker.engine.decision import Decision, DecisionBatch, State
from robust_tracker.errors import TrackerError
from robust_tracker.nominal.saved import SavedNominal

Progress = Callable[[int, int], None]


class Strategy(Protocol):
    """The members with an underscore are no part of the public interface."""

    rebalance: Any

    def decide(self, window: Window, holdings: Floats, state: State) -> tuple[Decision, State]:
        """Make one decision."""

    def _decide_ahead(
        self, window: Window, state: State, decision: Decision, bars: Ints, is_exact: bool
    ) -> tuple[DecisionBatch, State] | None:
        """A fast path: the decisions at some of the `bars` that follow `decision`'s, the first.

        With `is_exact`, the holdings will be the targets as prices move them.
        """

    @property
    def _turnover_cap(self) -> float:
        """What a delayed fill must still respect, after prices have moved."""

    def _for_one_run(self) -> Self:
        """Return the strategy with its own copy of whatever could remember an earlier run."""

    def _saved_nominal(self) -> SavedNominal:
        """The centre and the shape of the ball, for the run's forecast."""


def step(
    strategy: Strategy, window: Window, holdings: Floats, state: State
) -> tuple[Decision, State]:
    """Make one decision, if any asset is eligible. An error names its date."""
    if not window.columns.size:
        return Decision(holdings), state
    try:
        return strategy.decide(window, holdings, state)
    except TrackerError as error:
        error.args = (f"At the decision of {label_text(window.date)}: {error}",)
        raise
