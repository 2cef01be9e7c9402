"""What one decision returns, and what it passes to the next."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.core.constraints import Constraints
from robust_tracker.core.region import Region
from robust_tracker.core.solver.direct import STATUSES
from robust_tracker.core.solver.newton import ALPHA, BETA, RESIDUAL, VALUE

# After the solver's statuses: weights from a user's own rule, and no trade.
CUSTOM, HELD = len(STATUSES), len(STATUSES) + 1
STATUS_NAMES = (*STATUSES, "custom", "held")

# Numbers, text, arrays and tables of them; empty at the start of a run. Bars and assets stand in
# it by their positions in the market. An array may come back as a list.
State = dict[str, Any]


class ActiveConstraints(NamedTuple):
    """One decision's rules, over all the market's assets."""

    constraints: Constraints
    region: Region
    allowed: Ints  # the assets that may be held
    required: Flags  # those that selection must keep
    index_weights: Floats | None = None  # if a limit or a tilt needs them
    reference: str = ""  # if a limit is relative to them: "published" or "estimated"
    benchmark: Floats | None = None  # those weights without the excluded sectors
    excluded: Flags | None = None  # by name or by sector
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Decision:
    """Target weights for all the market's assets, with the solver's account of them."""

    weights: Floats
    status: int = HELD
    eta: float = math.nan
    duals: Floats = field(default_factory=lambda: np.full(RESIDUAL + 1, np.nan))
    density: Floats | None = None  # the worst case, over the window's periods
    limits: ActiveConstraints | None = None  # that the weights were solved within
    settings: dict[str, Any] | None = None  # that a strategy chose for itself, as plain values

    def __post_init__(self) -> None:
        for array in (self.weights, self.duals, self.density):
            if array is not None:
                array.setflags(write=False)


def figures_of(eta: Any, duals: Floats) -> dict[str, Any]:
    """The diagnostics of one decision, or of a row of `duals` for each."""
    alpha, beta, loss, residual = duals.T[[ALPHA, BETA, VALUE, RESIDUAL]]
    beta = np.where(eta == 0, loss, beta)
    return {"eta": eta, "alpha": alpha, "beta": beta, "worst_case_loss": loss, "residual": residual}


class DecisionBatch(NamedTuple):
    """The decisions that follow one and differ from it only in these."""

    assets: Ints
    weights: Floats  # (decisions, assets)
    duals: Floats
    density: Floats  # summed over the decisions, for the bars that end with the last one's
