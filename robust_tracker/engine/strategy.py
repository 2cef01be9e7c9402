"""What the engine asks of a strategy. `Tracker` is the users' way to provide it."""

import copy
from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

from robust_tracker.arrays import Floats, Ints
from robust_tracker.book.execution import Execution
from robust_tracker.data.periods import label_text
from robust_tracker.data.window import Window
from robust_tracker.engine.decision import Decision, DecisionBatch, State
from robust_tracker.errors import ParameterError, TrackerError
from robust_tracker.nominal.saved import SavedNominal
from robust_tracker.tax.rules import Tax

Progress = Callable[[int, int], None]
AnyStrategy = TypeVar("AnyStrategy", bound="Strategy")
# The modules of users' strategy files have names that start so.
LOADED_MODULES = "_robust_tracker_file_"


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


@runtime_checkable
class WeighsTax(Protocol):
    """A strategy whose orders must cause no wash sale, and keep to a cap on the year's gains."""

    max_gains: float | None
    max_assets: int | None

    def blind_to_tax(self) -> Strategy:
        """Return the same strategy without regard to tax."""


def tax_of(strategy: Strategy, execution: Execution) -> Tax | None:
    """The rules by which a run keeps lots. A strategy that weighs tax cannot do without."""
    return execution.tax or (Tax() if isinstance(strategy, WeighsTax) else None)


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


def independent_copy(strategy: AnyStrategy) -> AnyStrategy:
    """Return a copy that shares nothing with `strategy`, so that no run learns from another."""
    try:
        return copy.deepcopy(strategy)
    except (TypeError, copy.Error, RuntimeError) as error:
        raise ParameterError(
            f"Each run needs its own copy of the strategy, and this {type(strategy).__name__} "
            f"cannot be copied: {error}. Keep open files, locks and connections outside the "
            "strategy and its nominal, or give their class a __deepcopy__."
        ) from error
