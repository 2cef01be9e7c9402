"""The robust tracker's settings."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.core.constraints import Constraints
from robust_tracker.core.solver import make_settings
from robust_tracker.engine.decisions import Decisions
from robust_tracker.errors import ParameterError
from robust_tracker.nominal.base import Nominal
from robust_tracker.nominal.named import resolve_nominal
from robust_tracker.strategy.base import Run, Tracker
from robust_tracker.strategy.optimiser import Optimiser
from robust_tracker.strategy.radius import check_eta
from robust_tracker.strategy.window import Window

SELECTIONS = ("swaps", "stepwise")


@dataclass
class RobustTracker(Tracker):
    """Solve Theorem 3.1 on the sliding window at each rebalance. The defaults are the paper's.

    Parameters
    ----------
    window, rebalance, universe
        See `Tracker`.
    lam
        The divergence's λ; 0 gives Kullback-Leibler.
    eta
        The ball's radius η; 0 gives the non-robust tracker. "95%" calibrates it to that
        confidence level, and "auto" picks it by past out-of-sample loss.
    loss
        "quadratic", "downside" (the paper's smoothed ℓ₁) or "shortfall" (smoothed ℓ₂).
    eps
        The smoothing width ε of the last two, in units of return.
    nominal
        The ball's centre: "empirical", "factor", "normal", "student-t", or a `Nominal`.
    constraints
        Rules on the weights.
    max_assets
        Hold at most this many assets.
    reselect
        Choose those assets again at the first rebalance after this many bars.
    selection
        "swaps" (greedy entry, then swaps) or "stepwise" (the paper's forward regression).
    swap_threshold
        Keep a chosen asset unless swapping it lowers the modelled squared error by this share.
    """

    _: KW_ONLY
    lam: float = 0.2
    eta: float | str = 0.005
    loss: str = "quadratic"
    eps: float = 0.01
    nominal: str | Nominal = "empirical"
    constraints: Constraints = Constraints()  # noqa: RUF009
    max_assets: int | None = None
    reselect: int = 26
    selection: str = "swaps"
    swap_threshold: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.eta = check_eta(self.eta)
        _, self.eps, self.lam, _ = make_settings(self.loss, self.eps, self.lam, 0.0)
        nominal = resolve_nominal(self.nominal)
        if isinstance(self.nominal, Mapping):
            self.nominal = nominal
        given: Any = {} if self.constraints is None else self.constraints
        self.constraints = checks.record("constraints", given, Constraints)
        if self.max_assets is not None:
            self.max_assets = checks.integer("max_assets", self.max_assets, minimum=1)
        self.reselect = checks.integer("reselect", self.reselect, minimum=1)
        checks.choice("selection", self.selection, SELECTIONS)
        self.swap_threshold = checks.number(
            "swap_threshold", self.swap_threshold, minimum=0, below=1
        )
        if self.selection == "stepwise" and self.swap_threshold > 0:
            raise ParameterError('swap_threshold needs selection="swaps". Remove one of the two.')

    def non_robust(self) -> Self:
        """Return the same strategy with η = 0."""
        return self.replace(eta=0.0)

    def choose_weights(self, window: Window) -> Floats | None:
        """Return the robust weights, for a subclass that wants to adjust them."""
        step = window._step
        if Optimiser not in window.memory:
            window.memory[Optimiser] = Optimiser(self, Decisions.blank(step.panel, np.array([0])))
        weights = window.memory[Optimiser].solve(step, 0)
        return None if weights is None else weights[step.eligible] / step.free_share

    def _start(self, decisions: Decisions) -> Run:
        if type(self).choose_weights is RobustTracker.choose_weights:
            return Optimiser(self, decisions)
        return super()._start(decisions)
