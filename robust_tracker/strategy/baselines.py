"""Simple strategies that a tracker should beat."""

from dataclasses import dataclass, field

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.engine.decisions import Decisions
from robust_tracker.errors import ParameterError
from robust_tracker.strategy.base import Run, Tracker
from robust_tracker.strategy.robust import RobustTracker
from robust_tracker.strategy.window import Step, Window


@dataclass
class EqualWeight(Tracker):
    """The same weight in every eligible asset, restored at each rebalance."""

    def choose_weights(self, window: Window) -> Floats:
        assets = len(window.holdings)
        return np.full(assets, 1.0 / assets)


@dataclass
class BuyAndHold(Tracker):
    """Buy the first portfolio of `strategy`, on this one's window, and never trade again."""

    strategy: Tracker = field(default_factory=RobustTracker, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.strategy, Tracker):
            raise ParameterError(f"strategy must be a Tracker; got {self.strategy!r}.")

    def _start(self, decisions: Decisions) -> Run:
        entry = self.strategy.replace(window=self.window, universe=self.universe)
        return _FirstOnly(entry, decisions)


class _FirstOnly:
    def __init__(self, strategy: Tracker, decisions: Decisions) -> None:
        self.strategy, self.decisions = strategy, decisions

    def decide(self, step: Step, row: int) -> int:
        if row == 0:
            first = Decisions.blank(step.panel, self.decisions.bars[:1])
            self.strategy._start(first).decide(step, 0)
            for name in ("weights", "statuses", "etas", "duals"):
                getattr(self.decisions, name)[0] = getattr(first, name)[0]
        return row + 1
